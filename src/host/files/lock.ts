// Lock files. Whoever makes the file holds the lock. keysign writes into it which process it is, so that a lock whose
// holder was killed can be told from one that is in use.
import { randomUUID } from 'node:crypto';
import { readFileSync, readlinkSync, rmSync } from 'node:fs';
import { hostname, uptime } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { KeysignError, systemCode } from '../../errors.js';
import { KIB } from '../../limits.js';
import { entryAt } from './links.js';
import { writeNewFile } from './writing.js';

/** How long to wait for one holder, in milliseconds. git holds its locks only for a moment. */
const PATIENCE = { forKeysign: 15_000, forOthers: 1500 };
const POLL_INTERVAL = 15;

interface LockHolder {
  readonly host: string;
  /** These two are Linux's. They are empty on other systems, and null where Linux does not tell them. */
  readonly boot: string | null;
  readonly pidNamespace: string | null;
  readonly pid: number;
  /** Tells this lock from every other that was ever taken. */
  readonly keysignLock: string;
}

function thisProcess(platform: NodeJS.Platform): LockHolder {
  function fromLinux(read: () => string): string | null {
    try {
      return platform === 'linux' ? read().trim() : '';
    } catch {
      return null;
    }
  }
  return {
    host: hostname(),
    boot: fromLinux(() => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8')),
    pidNamespace: fromLinux(() => readlinkSync('/proc/self/ns/pid')),
    pid: process.pid,
    keysignLock: randomUUID(),
  };
}

/** Null unless the lock can be read, and is keysign's. */
function holderOf(lock: string): LockHolder | null {
  try {
    const entry = entryAt(lock);
    const holder = entry?.isFile() && entry.size < KIB ? JSON.parse(readFileSync(lock, 'utf8')) : null;
    return holder?.keysignLock && Number.isInteger(holder.pid) && holder.pid > 0 ? holder : null;
  } catch {
    return null;
  }
}

/** Whether the holder has certainly ended. A process on another machine or in another container cannot be checked. */
function hasEnded(holder: LockHolder, lock: string, self: LockHolder): boolean {
  if (holder.host !== self.host || holder.boot === null || self.boot === null) return false;
  if (holder.boot !== self.boot) return (entryAt(lock)?.mtimeMs ?? Infinity) < Date.now() - uptime() * 1000;
  if (self.pidNamespace === null || holder.pidNamespace !== self.pidNamespace) return false;
  try {
    process.kill(holder.pid, 0);
    return false;
  } catch (error) {
    return systemCode(error) === 'ESRCH';
  }
}

/** Takes the lock if it is free, or if its holder has ended. It throws the system's error if it cannot make the file. */
function tryLock(lock: string, self: LockHolder): boolean {
  try {
    writeNewFile(lock, `${JSON.stringify(self)}\n`, 0o666);
    return true;
  } catch (error) {
    if (systemCode(error) !== 'EEXIST') throw error;
  }
  // Several may find the same abandoned lock, and the slowest must not remove the one that the fastest has taken since.
  // So removing it takes a lock of its own, and a second look.
  const holder = holderOf(lock);
  const removalLock = `${lock}.lock`;
  if (!holder || !hasEnded(holder, lock, self) || !tryLock(removalLock, self)) return false;
  try {
    if (holderOf(lock)?.keysignLock === holder.keysignLock) rmSync(lock);
  } finally {
    rmSync(removalLock, { force: true });
  }
  return tryLock(lock, self);
}

/**
 * Takes the lock, and gives up only if one holder keeps it too long. `subject` is the file that it guards. To release
 * the lock, remove its file.
 */
export async function takeLock(
  lock: string,
  subject: string,
  platform: NodeJS.Platform,
  interrupted: AbortSignal,
): Promise<void> {
  const self = thisProcess(platform);
  let last = { id: '', since: 0 };
  while (!tryLock(lock, self)) {
    const holder = holderOf(lock);
    const id = holder?.keysignLock ?? `made at ${entryAt(lock)?.ctimeMs}`;
    if (id !== last.id) last = { id, since: performance.now() };
    if (performance.now() - last.since > (holder ? PATIENCE.forKeysign : PATIENCE.forOthers))
      throw new KeysignError(
        'io',
        `${subject} is being changed by another program${holder ? `: process ${holder.pid} on ${holder.host}` : ''}`,
        `try again; if none is running, remove ${lock}`,
      );
    await sleep(POLL_INTERVAL);
    interrupted.throwIfAborted();
  }
}
