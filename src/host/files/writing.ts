// Writing one file. Files that other commands may change at the same time go through transaction.ts.
import {
  appendFileSync,
  closeSync,
  fchmodSync,
  fchownSync,
  fstatSync,
  fsyncSync,
  linkSync,
  mkdirSync,
  openSync,
  realpathSync,
  renameSync,
  rmSync,
  type Stats,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import { entryAt } from './links.js';
import { isVisibleFile, statIfThere } from './reading.js';

export function cannotWrite(path: string, error: unknown): KeysignError {
  return new KeysignError('io', `cannot write ${path}: ${systemReason(error)}`);
}

/** Higher descriptors may be this process's own files. */
const DESCRIPTOR = /^\/(?:dev|proc\/self)\/fd\/(\d)$/;

/** The descriptor that a path such as /dev/stdout names; null for any other path. */
export function descriptorNamedBy(path: string): number | null {
  const [, fd] = DESCRIPTOR.exec(path.replace('/dev/stdout', '/dev/fd/1').replace('/dev/stderr', '/dev/fd/2')) ?? [];
  return fd ? Number(fd) : null;
}

/**
 * That descriptor, if a shell has opened it on a file. It is written to as it is, since replacing or reopening the file
 * would lose what else goes there.
 */
export function redirectionAt(path: string): number | null {
  const fd = descriptorNamedBy(path);
  return fd !== null && statIfThere(path)?.isFile() ? fd : null;
}

/** The file that is replaced in order to write to a path. Null for a device, a pipe or a redirection. */
export function replacedBy(path: string): string | null {
  if (redirectionAt(path) !== null) return null;
  const existing = statIfThere(path);
  try {
    // Node's other realpath would shorten `link/..` before it has followed the link.
    return !existing ? path : existing.isFile() ? realpathSync.native(path) : null;
  } catch (error) {
    throw cannotWrite(path, error);
  }
}

/** A random hidden name. The caller must still create the file exclusively. */
export function temporaryName(directory: string): string {
  return join(directory, `.keysign-${Math.random().toString(36).slice(2)}.tmp`);
}

/** Readers see the old content or the new, never a part. Each chunk is written before the next is asked for. */
export function writeFileAtomically(
  path: string,
  data: Uint8Array | string | Iterable<Uint8Array>,
  mode?: number,
): void {
  const replaced = replacedBy(path);
  const temporary = replaced && temporaryName(dirname(replaced));
  const chunks = typeof data === 'string' || data instanceof Uint8Array ? [data] : data;
  try {
    const redirection = redirectionAt(path);
    const fd =
      redirection ??
      openSync(temporary ?? path, temporary ? 'wx' : 'w', mode ?? (statIfThere(path)?.mode ?? 0o666) & 0o777);
    try {
      for (const chunk of chunks) writeFileSync(fd, chunk);
    } finally {
      if (redirection === null) closeSync(fd);
    }
    if (temporary) renameSync(temporary, replaced);
  } catch (error) {
    if (temporary && systemCode(error) !== 'EEXIST' && isVisibleFile(temporary)) rmSync(temporary);
    throw error instanceof KeysignError ? error : cannotWrite(path, error);
  }
}

function alreadyThere(path: string): KeysignError {
  return new KeysignError('io', `${path} already exists, and was left alone`, 'choose another name');
}

/** A link that leads nowhere counts as existing too. */
export function refuseExisting(path: string): void {
  if (entryAt(path)) throw alreadyThere(path);
}

/**
 * Makes a file and flushes it, or leaves none. `access` is a mode, or a file whose mode and owner it is to have. It
 * throws the system's own error, which is EEXIST if the name is taken.
 */
export function writeNewFile(path: string, data: Uint8Array | string, access: number | Stats): void {
  const fd = openSync(path, 'wx', typeof access === 'number' ? access : 0o600);
  try {
    try {
      if (typeof access !== 'number') {
        if (fstatSync(fd).uid === 0) fchownSync(fd, access.uid, access.gid);
        fchmodSync(fd, access.mode);
      }
      writeFileSync(fd, data);
      fsyncSync(fd);
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    rmSync(path, { force: true });
    throw error;
  }
}

/** Gives a finished file a name that must be free. The caller removes `staged` afterwards, if it is still there. */
export function publishNewFile(staged: string, path: string): void {
  try {
    linkSync(staged, path);
  } catch (error) {
    refuseExisting(path);
    // On a file system without hard links, such as FAT, the check above is the only guard against replacing a file.
    if (!['EPERM', 'ENOTSUP', 'ENOSYS', 'EISDIR'].includes(systemCode(error) ?? '')) throw error;
    renameSync(staged, path);
  }
}

/** Makes a new file, and the directories above it. It never replaces one, and a failure leaves none. */
export function createFile(path: string, data: string, mode: number, directoryMode = 0o700): void {
  try {
    mkdirSync(dirname(path), { recursive: true, mode: directoryMode });
    writeNewFile(path, data, mode);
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
