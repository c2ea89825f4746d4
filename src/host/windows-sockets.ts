// The two kinds of connection that only Windows has, both over ssh2's transports.
import type { ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { KeysignError } from '../errors.js';
import { KEY_FILE_LIMIT } from '../limits.js';
import { readFileWithin } from './files.js';

interface Transport {
  getStream(done: (error: Error | null, stream: Duplex) => void): void;
}

function streamOf(transport: Transport): Promise<Duplex> {
  return new Promise((resolve, reject) =>
    transport.getStream((error, stream) => (error ? reject(error) : resolve(stream))),
  );
}

/** A Cygwin socket is a file that gives a TCP port of this machine, and a secret to say there. `over` ends the handshake. */
export async function connectToCygwin(file: string, over: AbortSignal): Promise<Duplex> {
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

/** ssh2 starts a program of its own for each request, which passes it to Pageant's window. */
export async function connectToPageant(): Promise<Duplex> {
  const { PageantAgent } = await import('ssh2/lib/agent.js');
  const stream: Duplex & { proc?: ChildProcess } = await streamOf(new PageantAgent());
  const write = stream._write.bind(stream);
  stream._write = (...request) => {
    try {
      write(...request);
    } catch (error) {
      stream.destroy(error as Error);
    }
    // ssh2 lets a broken pipe to that program end the process, and does not notice if it ends without an answer.
    stream.proc?.stdin?.on('error', () => {});
    stream.proc?.on('close', () => setImmediate(() => stream.destroy()));
  };
  return stream;
}
