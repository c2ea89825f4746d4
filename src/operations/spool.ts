// Bytes that are held back on disk, in a file with no name: nobody can open them, and Ctrl-C leaves nothing behind.
import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readSync, realpathSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import type { Context } from '../host/context.js';
import { cannotRead, statIfThere } from '../host/files.js';
import type { Sink } from '../host/payload.js';
import { cannotWrite } from '../host/writing.js';
import { KIB } from '../limits.js';

const CHUNK_SIZE = 256 * KIB;

function temporaryName(directory: string): string {
  return join(directory, `.keysign-${randomBytes(8).toString('hex')}.tmp`);
}

/** The file that is replaced in order to write to a path. Null for a device or a pipe, which is simply written to. */
function replacedBy(path: string): string | null {
  const existing = statIfThere(path);
  return !existing ? path : existing.isFile() ? realpathSync.native(path) : null;
}

export class Spool implements Sink {
  readonly #fd: number;
  /** For errors. */
  readonly #subject: string;

  /** It is made beside the file that it is for, if there is one, and else among the temporary files. */
  constructor({ env }: Context, target: string | null = null) {
    const replaced = target && replacedBy(target);
    const directory = replaced ? dirname(replaced) : env.TMPDIR || tmpdir();
    const path = temporaryName(directory);
    this.#subject = replaced ?? `a temporary file in ${directory}`;
    try {
      this.#fd = openSync(path, 'wx+', 0o600);
      rmSync(path);
    } catch (error) {
      throw cannotWrite(this.#subject, error);
    }
  }

  update(chunk: Uint8Array): void {
    try {
      writeFileSync(this.#fd, chunk);
    } catch (error) {
      throw cannotWrite(this.#subject, error);
    }
  }

  /** From its start. A chunk is valid only until the next. */
  *chunks(): Generator<Buffer> {
    const buffer = Buffer.allocUnsafeSlow(CHUNK_SIZE);
    for (let position = 0, length = 0; ; position += length) {
      try {
        length = readSync(this.#fd, buffer, { position });
      } catch (error) {
        throw cannotRead(this.#subject, error);
      }
      if (length === 0) return;
      yield buffer.subarray(0, length);
    }
  }

  #copyTo(path: string, flag: string, mode?: number): void {
    const fd = openSync(path, flag, mode);
    try {
      for (const chunk of this.chunks()) writeFileSync(fd, chunk);
    } finally {
      closeSync(fd);
    }
  }

  /** Readers of the path see its old content or all of this, never a part. */
  saveAs(path: string): void {
    const replaced = replacedBy(path);
    const temporary = replaced && temporaryName(dirname(replaced));
    try {
      this.#copyTo(temporary ?? path, temporary ? 'wx' : 'w', (statIfThere(path)?.mode ?? 0o666) & 0o777);
      if (temporary) renameSync(temporary, replaced);
    } catch (error) {
      if (temporary) rmSync(temporary, { force: true });
      throw cannotWrite(path, error);
    }
  }

  close(): void {
    closeSync(this.#fd);
  }
}
