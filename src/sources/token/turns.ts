// Lets one user's keysign processes take turns at tokens. SoftHSM, for one, rewrites its token file at each login, and
// a process that reads it just then finds no token.
import { createServer, type Server } from 'node:net';
import { digestOf } from '../../crypto/algorithms.js';
import { systemCode } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { QUICK } from '../../host/deadline.js';
import { homeDirectory } from '../../host/paths.js';

/** The lock is a socket's name that has no file, so the system frees it however its holder ends. Only Linux has those. */
async function takeTurn(context: Context): Promise<Server | null> {
  if (context.platform !== 'linux') return null;
  const name = `\0keysign-tokens-${digestOf('sha256', homeDirectory(context) ?? '').toString('hex')}`;
  // The holder may be waiting for a touch on another token, so the wait has an end.
  for (const end = Date.now() + QUICK * 1000; Date.now() < end; ) {
    context.signal?.throwIfAborted();
    const server = createServer((socket) => socket.destroy());
    const error = await new Promise((resolve) =>
      server.on('error', resolve).listen({ path: name, exclusive: true }, () => resolve(null)),
    );
    if (systemCode(error) !== 'EADDRINUSE') return error ? null : server;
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
