// Reading files. Null and false mean "there is no such file". Where that cannot be found out, these functions throw.
import { closeSync, fstatSync, openSync, readSync, type Stats, statSync } from 'node:fs';
import { KeysignError, systemCode, systemReason } from '../errors.js';
import { KIB, type Limit, overLimit } from '../limits.js';

const CHUNK_SIZE = 256 * KIB;

export function cannotRead(subject: string, error: unknown): KeysignError {
  return Object.assign(new KeysignError('io', `cannot read ${subject}: ${systemReason(error)}`), { cause: error });
}

/** Whether a reading failed for want of the file. */
export function wasMissing(error: unknown): boolean {
  return error instanceof KeysignError && systemCode(error.cause) === 'ENOENT';
}

/** What is at a path, following links; null if nothing is. */
export function statIfThere(path: string): Stats | null {
  try {
    return statSync(path, { throwIfNoEntry: false }) ?? null;
  } catch (error) {
    if (systemCode(error) === 'ENOTDIR') return null;
    throw cannotRead(path, error);
  }
}

/** Pipes and devices count as files. */
export function isFile(path: string): boolean {
  return statIfThere(path)?.isDirectory() === false;
}

/**
 * Null also where the path cannot be examined. It is only for a search that goes on to the next place, and for a word
 * that may not be a path at all. Never use it for settings, trust or input.
 */
export function statIfVisible(path: string): Stats | null {
  try {
    return statIfThere(path);
  } catch {
    return null;
  }
}

/** Under the same terms as `statIfVisible`. */
export function isVisibleFile(path: string): boolean {
  return statIfVisible(path)?.isDirectory() === false;
}

function open(path: string, subject: string): number {
  try {
    return openSync(path, 'r');
  } catch (error) {
    throw cannotRead(subject, error);
  }
}

/** Streams a descriptor through one buffer, so a chunk is valid only until the next. */
export async function* readDescriptor(fd: number, subject: string): AsyncGenerator<Uint8Array> {
  // Most of what is read is a signature or a commit.
  let buffer = Buffer.allocUnsafeSlow(4 * KIB);
  for (;;) {
    let length: number;
    try {
      length = readSync(fd, buffer);
    } catch (error) {
      // Windows reports the end of a pipe as an error.
      if (systemCode(error) === 'EOF') return;
      if (systemCode(error) !== 'EAGAIN') throw cannotRead(subject, error);
      await new Promise((resolve) => setTimeout(resolve, 2));
      continue;
    }
    if (length === 0) return;
    yield buffer.subarray(0, length);
    if (length === buffer.length && length < CHUNK_SIZE) buffer = Buffer.allocUnsafeSlow(CHUNK_SIZE);
  }
}

/** Streams a file. One that is missing fails now, before anyone is asked for a passphrase. */
export function streamFile(path: string, subject: string = path): AsyncIterable<Uint8Array> {
  try {
    if (statSync(path).isDirectory()) throw { code: 'EISDIR' };
  } catch (error) {
    throw cannotRead(subject, error);
  }
  return (async function* () {
    const fd = open(path, subject);
    try {
      yield* readDescriptor(fd, subject);
    } finally {
      closeSync(fd);
    }
  })();
}

/** A whole file. The limit also holds for pipes and devices, which have no size to check beforehand. */
export function readFileWithin(path: string, limit: Limit, subject: string = path): Buffer {
  const fd = open(path, subject);
  try {
    // A small file takes one buffer, and no look at its size. What it leaves unused must hold no earlier secret.
    let [buffer, total] = [Buffer.alloc(4 * KIB), 0];
    while (total <= limit.bytes) {
      if (total === buffer.length) {
        const { size } = fstatSync(fd);
        if (size > limit.bytes) break;
        const larger = Buffer.allocUnsafeSlow(size >= total ? size + 1 : Math.min(2 * total, limit.bytes + 1));
        buffer.copy(larger);
        buffer = larger;
      }
      const length = readSync(fd, buffer, total, buffer.length - total, null);
      if (length === 0) return buffer.subarray(0, total);
      total += length;
    }
  } catch (error) {
    throw cannotRead(subject, error);
  } finally {
    closeSync(fd);
  }
  throw overLimit(subject, limit);
}

/** Blocks this thread. */
export function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}
