// The kinds of connection that only Windows has. The SSH agents are reached over ssh2's transports.
import type { ChildProcess } from 'node:child_process';
import { connect, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { KeysignError } from '../../errors.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import { readFileWithin } from '../files/reading.js';

const CREDENTIALS_SIZE = 12;

interface StreamOpener {
  getStream(done: (error: Error | null, stream: Duplex) => void): void;
}

function streamOf(transport: StreamOpener): Promise<Duplex> {
  return new Promise((resolve, reject) =>
    transport.getStream((error, stream) => (error ? reject(error) : resolve(stream))),
  );
}

/** A Cygwin socket is a file that holds a local TCP port and a secret to send there. `over` aborts the handshake. */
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

/** Exactly so many bytes. What has come after them stays in the socket. */
function take(socket: Socket, size: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const fail = (): void => reject(new KeysignError('agent', "it does not answer as Cygwin's sockets do"));
    function attempt(): void {
      const bytes: Buffer | null = socket.read(size);
      if (bytes?.length !== size) return;
      socket.off('readable', attempt).off('error', reject).off('close', fail);
      resolve(bytes);
    }
    socket.on('readable', attempt).on('error', reject).on('close', fail);
  });
}

/**
 * A Cygwin socket whose server speaks first, as GnuPG's daemons do. ssh2's transport waits for ever if the greeting
 * arrives along with the end of the handshake. `file` is the socket's content, and `over` ends the connection.
 */
export async function connectToCygwinGreeter(file: Buffer, over: AbortSignal): Promise<Socket> {
  const [, port, words] = /^!<socket >(\d+) s ([0-9A-F]{8}(?:-[0-9A-F]{8}){3})/i.exec(file.toString()) ?? [];
  if (!words || Number(port) >= 2 ** 16) throw new KeysignError('agent', 'the file of its socket is damaged');
  const secret = Buffer.from(words.replaceAll('-', ''), 'hex').swap32();
  const socket = connect({ host: '127.0.0.1', port: Number(port), signal: over }).on('error', () => {});
  socket.write(secret);
  // Whoever has got the port of a daemon that is gone must not be sent a passphrase by mistake.
  if (!(await take(socket, secret.length)).equals(secret)) {
    socket.destroy();
    throw new KeysignError('agent', 'another program has its port');
  }
  // Each side gives its process, user and group. GnuPG goes by the secret alone.
  socket.write(Buffer.alloc(CREDENTIALS_SIZE));
  await take(socket, CREDENTIALS_SIZE);
  return socket;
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
