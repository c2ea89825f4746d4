// Connects to an ssh-agent: a socket or a named pipe, and on Windows also Pageant or a Cygwin socket.
import type { Duplex } from 'node:stream';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';

/** The value that means Pageant where a socket's path is expected. */
export const PAGEANT = 'pageant';
const NAMED_PIPE = /^[\\/]{2}[.?][\\/]pipe[\\/]/i;

export function cannotReach(path: string, error: unknown): KeysignError {
  const reason =
    error instanceof KeysignError || (error instanceof Error && !systemCode(error))
      ? error.message
      : systemReason(error);
  return new KeysignError('agent', `cannot reach the ssh-agent at ${path}: ${reason}`);
}

async function open(context: Context, path: string, over: AbortSignal): Promise<Duplex> {
  if (context.platform !== 'win32' || NAMED_PIPE.test(path)) return (await import('node:net')).connect({ path });
  const { connectToCygwin, connectToPageant } = await import('../../host/windows/sockets.js');
  return path === PAGEANT ? connectToPageant() : connectToCygwin(resolvePath(context, path), over);
}

/** `over` ends the connection, and the attempt at one. */
export async function connectToAgent(context: Context, path: string, over: AbortSignal): Promise<Duplex> {
  const stream = await open(context, path, over).catch((error: unknown) => {
    throw cannotReach(path, error);
  });
  if (over.aborted) stream.destroy();
  else over.addEventListener('abort', () => stream.destroy());
  return stream;
}
