import {
  appendFileSync,
  chmodSync,
  chownSync,
  closeSync,
  fstatSync,
  lstatSync,
  mkdirSync,
  openSync,
  readSync,
  realpathSync,
  renameSync,
  rmSync,
  type Stats,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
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

export function cannotWrite(path: string, error: unknown): KeysignError {
  return new KeysignError('io', `cannot write ${path}: ${systemReason(error)}`);
}

/** What is at a path, following links; null when nothing can be seen there. */
export function statOrNull(path: string): Stats | null {
  try {
    return statSync(path, { throwIfNoEntry: false }) ?? null;
  } catch {
    return null;
  }
}

/** The same, where a file that is hidden must not pass for one that is absent. */
export function statIfThere(path: string): Stats | null {
  try {
    return statSync(path, { throwIfNoEntry: false }) ?? null;
  } catch (error) {
    if (systemCode(error) === 'ENOTDIR') return null;
    throw cannotRead(path, error);
  }
}

export function isFile(path: string): boolean {
  return statOrNull(path)?.isDirectory() === false;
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

/** Readers see the old content or the new, never a part. A device or a pipe is simply written to. */
export function writeFileAtomically(path: string, data: Uint8Array | string, mode?: number): void {
  const existing = statOrNull(path);
  let temporary: string | undefined;
  try {
    if (existing && !existing.isFile()) {
      writeFileSync(path, data);
      return;
    }
    const target = existing ? realpathSync(path) : path;
    temporary = join(dirname(target), `.keysign-${Math.random().toString(36).slice(2)}.tmp`);
    writeFileSync(temporary, data, { flag: 'wx', mode: mode ?? (existing ? existing.mode & 0o777 : 0o666) });
    renameSync(temporary, target);
  } catch (error) {
    if (temporary && systemCode(error) !== 'EEXIST' && isFile(temporary)) rmSync(temporary);
    throw cannotWrite(path, error);
  }
}

/** Blocks this thread. */
export function pause(milliseconds: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

function alreadyThere(path: string): KeysignError {
  return new KeysignError('io', `${path} already exists, and was left alone`, 'choose another name');
}

/** A link that leads nowhere counts as existing too. */
export function refuseExisting(path: string): void {
  if (statOrNull(dirname(path))?.isDirectory() && lstatSync(path, { throwIfNoEntry: false })) throw alreadyThere(path);
}

/** Makes a new file, and the directories above it. It never replaces one. */
export function createFile(path: string, data: string, mode: number, directoryMode = 0o700): void {
  try {
    mkdirSync(dirname(path), { recursive: true, mode: directoryMode });
    writeFileSync(path, data, { flag: 'wx', mode, flush: true });
  } catch (error) {
    throw systemCode(error) === 'EEXIST' ? alreadyThere(path) : cannotWrite(path, error);
  }
}

export function appendToFile(path: string, data: Uint8Array): void {
  try {
    appendFileSync(path, data);
  } catch (error) {
    throw cannotWrite(path, error);
  }
}

/** The new content of a file; null to leave it. */
export type FileChange = (data: Buffer) => Buffer | string | null;

const hiddenLock = (target: string): string => join(dirname(target), `.${basename(target)}.lock`);

/** A file whose lock is held. The lock is a file too, which gets the new content and then takes its place. */
interface Locked {
  readonly path: string;
  readonly target: string;
  readonly lock: string;
}

function takeLock(path: string, lockOf: (target: string) => string): Locked {
  const target = statOrNull(path) ? realpathSync(path) : path;
  const lock = lockOf(target);
  // The new text is at no moment open to more readers than the old.
  const mode = ((statOrNull(target)?.mode ?? 0o666) & 0o777) | 0o200;
  try {
    mkdirSync(dirname(target), { recursive: true });
    for (let waits = 0; ; waits++) {
      try {
        writeFileSync(lock, '', { flag: 'wx', mode });
        return { path, target, lock };
      } catch (error) {
        if (systemCode(error) !== 'EEXIST' || waits === 100) throw error;
        pause(10);
      }
    }
  } catch (error) {
    if (systemCode(error) !== 'EEXIST') throw cannotWrite(path, error);
    throw new KeysignError(
      'io',
      `${path} is being changed by another program`,
      `try again; if none is running, remove ${lock}`,
    );
  }
}

/** A file that is replaced, with what it held; null if it is new. */
export interface Replaced {
  readonly path: string;
  readonly before: Buffer | null;
}

/** Writes the new content into the lock. Null if there is none. */
function prepare({ path, target, lock }: Locked, limit: Limit, change: FileChange): Replaced | null {
  const existing = statOrNull(target);
  const before = existing && readFileWithin(target, limit);
  const content = change(before ?? Buffer.alloc(0));
  if (content === null) return null;
  writeFileSync(lock, content, { flush: true });
  if (existing) chmodSync(lock, existing.mode);
  if (existing && statSync(lock).uid === 0) chownSync(lock, existing.uid, existing.gid);
  return { path, before };
}

/** Takes back what `editFiles` has done. */
export function restoreFiles(replaced: readonly Replaced[], limit: Limit): void {
  for (const { path, before } of replaced) {
    if (before) editFile(path, limit, () => before);
    else rmSync(path, { force: true });
  }
}

/**
 * Reads, changes and replaces files, or makes them, while others who would do the same are kept out. None is replaced
 * before all are written, and a failure leaves all as they were. The owner and mode stay, so that a server can still
 * read what an admin has edited.
 */
export function editFiles(
  changes: ReadonlyMap<string, FileChange>,
  limit: Limit,
  lockOf: (target: string) => string = hiddenLock,
): Replaced[] {
  const held = new Set<Locked>();
  const done: Replaced[] = [];
  let current = '';
  try {
    // In one order, so that two commands cannot each wait for the other.
    const ready = [...changes]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([path, change]) => {
        current = path;
        const locked = takeLock(path, lockOf);
        held.add(locked);
        return { locked, replaced: prepare(locked, limit, change) };
      });
    for (const { locked, replaced } of ready) {
      if (!replaced) continue;
      current = locked.path;
      renameSync(locked.lock, locked.target);
      held.delete(locked);
      done.push(replaced);
    }
    return done;
  } catch (error) {
    restoreFiles(done, limit);
    throw error instanceof KeysignError ? error : cannotWrite(current, error);
  } finally {
    for (const { lock } of held) rmSync(lock, { force: true });
  }
}

/** The same for one file. Says whether it has changed. */
export function editFile(path: string, limit: Limit, change: FileChange, lockOf?: (target: string) => string): boolean {
  return editFiles(new Map([[path, change]]), limit, lockOf).length > 0;
}
