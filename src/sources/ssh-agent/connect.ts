// The way to an ssh-agent: a socket or a named pipe, and on Windows also Pageant or a Cygwin socket, both through ssh2.
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { readFileWithin } from '../../host/files.js';
import { resolvePath } from '../../host/paths.js';
import { KEY_FILE_LIMIT } from '../../limits.js';

/** Stands in place of a path. */
export const PAGEANT = 'pageant';
const NAMED_PIPE = /^[\\/]{2}[.?][\\/]pipe[\\/]/i;

interface Transport {
  getStream(done: (error: Error | null, stream: Duplex) => void): void;
}

export function cannotReach(path: string, error: unknown): KeysignError {
  const reason =
    error instanceof KeysignError || (error instanceof Error && !systemCode(error))
      ? error.message
      : systemReason(error);
  return new KeysignError('agent', `cannot reach the ssh-agent at ${path}: ${reason}`);
}

function streamOf(transport: Transport): Promise<Duplex> {
  return new Promise((resolve, reject) =>
    transport.getStream((error, stream) => (error ? reject(error) : resolve(stream))),
  );
}

/** A Cygwin socket is a file that gives a TCP port of this machine, and a secret to say there. */
async function throughCygwin(file: string, over: AbortSignal): Promise<Duplex> {
  const { CygwinAgent } = await import('ssh2/lib/agent.js');
  const { subscribe, unsubscribe } = await import('node:diagnostics_channel');
  // For a file that it cannot read, ssh2 would start `cygpath`, and look for that in the working directory.
  const port = Number(/^!<socket >(\d+) /.exec(readFileWithin(file, KEY_FILE_LIMIT, 'it').toString())?.[1]);
  if (!(port > 0 && port < 2 ** 16)) throw new KeysignError('agent', 'it is neither a pipe nor a socket of Git Bash');

  // ssh2 cannot be told to give a handshake up, and the socket of one that hangs would keep the process alive.
  const opened: Socket[] = [];
  const note = (message: unknown): unknown => opened.push((message as { socket: Socket }).socket);
  function giveUp(): void {
    for (const socket of opened) if (socket.remotePort === port) socket.destroy();
  }
  subscribe('net.client.socket', note);
  over.addEventListener('abort', giveUp);
  try {
    return await streamOf(new CygwinAgent(file));
  } finally {
    unsubscribe('net.client.socket', note);
    over.removeEventListener('abort', giveUp);
  }
}

async function open(context: Context, path: string, over: AbortSignal): Promise<Duplex> {
  if (context.platform !== 'win32' || NAMED_PIPE.test(path)) return (await import('node:net')).connect({ path });
  if (path !== PAGEANT) return throughCygwin(resolvePath(context, path), over);
  const { PageantAgent } = await import('ssh2/lib/agent.js');
  return streamOf(new PageantAgent());
}

/** The connection lasts until `over` is aborted. */
export async function connectToAgent(context: Context, path: string, over: AbortSignal): Promise<Duplex> {
  const stream = await open(context, path, over).catch((error: unknown) => {
    throw cannotReach(path, error);
  });
  if (over.aborted) stream.destroy();
  else over.addEventListener('abort', () => stream.destroy());
  return stream;
}
