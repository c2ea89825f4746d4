// Holds bytes in an unlinked temporary file: nobody else can open it, and Ctrl-C leaves nothing behind.
import { closeSync, openSync, readSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname } from 'node:path';
import type { Context } from '../host/context.js';
import { cannotRead } from '../host/files/reading.js';
import { cannotWrite, replacedBy, temporaryName } from '../host/files/writing.js';
import type { Sink } from '../host/payload.js';
import { KIB } from '../limits.js';

const CHUNK_SIZE = 256 * KIB;

export class Spool implements Sink {
  readonly #fd: number;
  /** What error messages call the file. */
  readonly #subject: string;

  /** The temporary file goes beside `target`, the file that the bytes are meant for, or else into TMPDIR. */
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

  /** Reads everything back. Each chunk reuses the memory of the one before. */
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

  close(): void {
    closeSync(this.#fd);
  }
}
