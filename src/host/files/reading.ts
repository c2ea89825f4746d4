// Reading files. Null and false mean "there is no such file". Where that cannot be found out, these functions throw.
import { isUtf8 } from 'node:buffer';
import { closeSync, fstatSync, openSync, readdirSync, readSync, type Stats, statSync } from 'node:fs';
import { basename, dirname, sep } from 'node:path';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import { KIB, type Limit, overLimit } from '../../limits.js';

const CHUNK_SIZE = 256 * KIB;
const MAX_NAME_BYTES = 255;

/** What Node puts in the place of bytes that are not UTF-8, in a name, an argument or a variable. */
export const NOT_UTF8 = '\ufffd';

export function cannotRead(subject: string, error: unknown): KeysignError {
  return Object.assign(new KeysignError('io', `cannot read ${subject}: ${systemReason(error)}`), { cause: error });
}

/** Whether a read failed because the file does not exist. */
export function wasMissing(error: unknown): boolean {
  return error instanceof KeysignError && systemCode(error.cause) === 'ENOENT';
}

function statOrNull(path: string): Stats | null {
  try {
    return statSync(path, { throwIfNoEntry: false }) ?? null;
  } catch (error) {
    const isNoName = systemCode(error) === 'ENAMETOOLONG' && Buffer.byteLength(basename(path)) > MAX_NAME_BYTES;
    if (isNoName || systemCode(error) === 'ENOTDIR') return null;
    throw cannotRead(path, error);
  }
}

/** Whether a part of the path is Node's lossy spelling of an existing name that is not UTF-8. */
function hasUndecodableName(path: string): boolean {
  if (!path.includes(NOT_UTF8)) return false;
  const parts = path.split(sep);
  return parts.some((part, index) => {
    const directory = dirname(parts.slice(0, index + 1).join(sep));
    if (!part.includes(NOT_UTF8) || !statOrNull(directory)?.isDirectory()) return false;
    try {
      return readdirSync(directory, 'buffer').some((name) => !isUtf8(name) && name.toString() === part);
    } catch (error) {
      throw cannotRead(directory, error);
    }
  });
}

/** What is at a path, following links; null if nothing is. */
export function statIfThere(path: string): Stats | null {
  if (!hasUndecodableName(path)) return statOrNull(path);
  throw new KeysignError('io', `cannot read ${path}: its name is not UTF-8`, 'rename it, or name it through a link');
}

/**
 * Whether a directory is another user's, and may not be entered. Under sudo or a daemon, HOME is often such a one,
 * and nothing in it was ever meant for this user.
 */
export function isClosedToUser(home: string, user: number | undefined): boolean {
  const isDenied = (path: string): boolean => {
    try {
      statIfThere(path);
      return false;
    } catch (error) {
      if (error instanceof KeysignError && systemCode(error.cause) === 'EACCES') return true;
      throw error;
    }
  };
  return isDenied(`${home}/.`) && (isDenied(home) || statIfThere(home)?.uid !== user);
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

/** Like `isFile`, but false if the path cannot be examined. The cautions of `statIfVisible` apply. */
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

/**
 * How many bytes a file that was just opened must give. A pipe promises none, a file in /sys gives less than its size,
 * and a descriptor's name in /dev may continue where another reader has stopped.
 */
function promisedSize(fd: number, path: string, subject: string): number {
  try {
    const stats = fstatSync(fd);
    return stats.isFile() && !/^\/(sys\/|dev\/(fd\/|stdin$))/.test(path) ? stats.size : 0;
  } catch (error) {
    throw cannotRead(subject, error);
  }
}

function cutShort(subject: string, length: number, size: number): KeysignError {
  return new KeysignError('io', `cannot read ${subject}: it ended after ${length} of its ${size} bytes`);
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
      const size = promisedSize(fd, path, subject);
      let total = 0;
      for await (const chunk of readDescriptor(fd, subject)) {
        total += chunk.length;
        yield chunk;
      }
      if (total < size) throw cutShort(subject, total, size);
    } finally {
      closeSync(fd);
    }
  })();
}

/** A whole file. The limit also holds for pipes and devices, which have no size to check beforehand. */
export function readFileWithin(path: string, limit: Limit, subject: string = path): Buffer {
  const fd = open(path, subject);
  try {
    const size = promisedSize(fd, path, subject);
    // Zero-filled, so that the unused part of the buffer holds no earlier secret.
    let [buffer, total] = [Buffer.alloc(size > limit.bytes ? 0 : Math.max(size + 1, 4 * KIB)), 0];
    while (Math.max(size, total) <= limit.bytes) {
      if (total === buffer.length) buffer = Buffer.concat([buffer], Math.min(2 * total, limit.bytes + 1));
      const length = readSync(fd, buffer, total, buffer.length - total, null);
      if (length === 0 && total < size) throw cutShort(subject, total, size);
      if (length === 0) return buffer.subarray(0, total);
      total += length;
    }
  } catch (error) {
    throw error instanceof KeysignError ? error : cannotRead(subject, error);
  } finally {
    closeSync(fd);
  }
  throw overLimit(subject, limit);
}

/** Blocks this thread. */
export function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}
