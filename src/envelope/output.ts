// Writes a stream to stdout, or to a file that appears whole or not at all.
import { closeSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { systemCode } from '../errors.js';
import { type Context, STDOUT } from '../host/context.js';
import { cannotWrite, redirectionAt, replacedBy, temporaryName } from '../host/files/writing.js';

type Chunks = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

async function fill(fd: number, chunks: Chunks, interrupted?: AbortSignal): Promise<void> {
  try {
    for await (const chunk of chunks) {
      writeFileSync(fd, chunk);
      // A signal is noticed only between the event loop's turns.
      await setImmediate();
      interrupted?.throwIfAborted();
    }
  } finally {
    closeSync(fd);
  }
}

async function replace(path: string, chunks: Chunks, mode: number, interrupted: AbortSignal): Promise<void> {
  const temporary = temporaryName(dirname(path));
  const fd = openSync(temporary, 'wx', mode);
  try {
    await fill(fd, chunks, interrupted);
    renameSync(temporary, path);
  } finally {
    rmSync(temporary, { force: true });
  }
}

/** Ctrl-C waits for the next chunk, and then removes the unfinished file. So `chunks` must never wait for a pipe. */
export async function writeOutput(context: Context, path: string | null, chunks: Chunks, mode = 0o666): Promise<void> {
  const redirection = path === null ? null : redirectionAt(path);
  if (path === null || redirection !== null) {
    for await (const chunk of chunks) context.streams.write(redirection ?? STDOUT, chunk);
    return;
  }
  const replaced = replacedBy(path);
  try {
    if (replaced) await context.shield((interrupted) => replace(replaced, chunks, mode, interrupted), ['SIGQUIT']);
    else await fill(openSync(path, 'w'), chunks);
  } catch (error) {
    throw /^E[A-Z]+$/.test(systemCode(error) ?? '') ? cannotWrite(path, error) : error;
  }
}
