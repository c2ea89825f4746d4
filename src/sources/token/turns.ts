// Lets one user's keysign processes take turns at tokens. SoftHSM, for one, rewrites its token file at each login, and
// a process that reads it just then finds no token.
import { closeSync, constants, openSync } from 'node:fs';
import { createServer } from 'node:net';
import { digestOf } from '../../crypto/digest.js';
import { systemCode } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { QUICK } from '../../host/deadline.js';
import { homeDirectory } from '../../host/files/paths.js';

/**
 * A lock, which the system frees however its holder ends; `held` if another process has it; null if there is no such
 * lock.
 */
type Attempt = { close(): void } | 'held' | null;

/** macOS's flag that takes a flock(2) as it opens. Node passes it on, and has no name for it. */
const O_EXLOCK = 0x20;

/** A lock on the home directory itself leaves no file behind. */
function lockDirectory(path: string): Attempt {
  try {
    const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK | O_EXLOCK);
    return { close: () => closeSync(fd) };
  } catch (error) {
    return systemCode(error) === 'EAGAIN' ? 'held' : null;
  }
}

async function takeName(path: string): Promise<Attempt> {
  const server = createServer((socket) => socket.destroy());
  const error = await new Promise((resolve) =>
    server.on('error', resolve).listen({ path, exclusive: true }, () => resolve(null)),
  );
  return systemCode(error) === 'EADDRINUSE' ? 'held' : error ? null : server;
}

async function attempt(context: Context): Promise<Attempt> {
  const home = homeDirectory(context) ?? '';
  if (context.platform === 'darwin') return lockDirectory(home);
  // On Linux, an abstract socket's name, which leaves no file behind.
  return context.platform === 'linux' ? takeName(`\0keysign-tokens-${digestOf('sha256', home).toString('hex')}`) : null;
}

async function takeTurn(context: Context): Promise<Exclude<Attempt, 'held'>> {
  // The holder may be waiting for a touch on another token, so after a while this goes on without the lock.
  for (const end = Date.now() + QUICK * 1000; Date.now() < end; ) {
    context.signal?.throwIfAborted();
    const lock = await attempt(context);
    if (lock !== 'held') return lock;
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
  return null;
}

export async function inTurn<T>(context: Context, work: () => Promise<T>): Promise<T> {
  const lock = await takeTurn(context);
  try {
    return await work();
  } finally {
    lock?.close();
  }
}
