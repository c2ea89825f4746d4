// Making and changing files.
import {
  appendFileSync,
  chmodSync,
  chownSync,
  lstatSync,
  mkdirSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { KeysignError, systemCode, systemReason } from '../errors.js';
import type { Limit } from '../limits.js';
import { isVisibleFile, pause, readFileWithin, statIfVisible } from './files.js';

export function cannotWrite(path: string, error: unknown): KeysignError {
  return new KeysignError('io', `cannot write ${path}: ${systemReason(error)}`);
}

/** Readers see the old content or the new, never a part. A device or a pipe is simply written to. */
export function writeFileAtomically(path: string, data: Uint8Array | string, mode?: number): void {
  const existing = statIfVisible(path);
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
    if (temporary && systemCode(error) !== 'EEXIST' && isVisibleFile(temporary)) rmSync(temporary);
    throw cannotWrite(path, error);
  }
}

function alreadyThere(path: string): KeysignError {
  return new KeysignError('io', `${path} already exists, and was left alone`, 'choose another name');
}

/** A link that leads nowhere counts as existing too. */
export function refuseExisting(path: string): void {
  if (statIfVisible(dirname(path))?.isDirectory() && lstatSync(path, { throwIfNoEntry: false }))
    throw alreadyThere(path);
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
  const target = statIfVisible(path) ? realpathSync(path) : path;
  const lock = lockOf(target);
  // The new text is at no moment open to more readers than the old.
  const mode = ((statIfVisible(target)?.mode ?? 0o666) & 0o777) | 0o200;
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
  const existing = statIfVisible(target);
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
