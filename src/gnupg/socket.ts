// Opens a daemon's socket. Where a real socket is impossible, GnuPG leaves a file that says where to connect instead.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { Environment } from '../host/context.js';
import { readFileWithin, statIfVisible } from '../host/files/reading.js';
import { SECRET_LIMIT } from '../limits.js';

const NONCE_SIZE = 16;
/** In a redirection, as libassuan reads it. One that is not set stands for nothing. */
const VARIABLE = /\$\{([^}]*)\}/g;

/** Gpg4win's file is a port of this machine, a line break, and a nonce to send there. */
function portAndNonce(file: Buffer): { port: number; nonce: Buffer } | null {
  const port = Number(/^(\d+)\n$/.exec(file.subarray(0, -NONCE_SIZE).toString('latin1'))?.[1]);
  return port > 0 && port < 2 ** 16 ? { port, nonce: file.subarray(-NONCE_SIZE) } : null;
}

/** `signal` ends the connection, and the attempt at one. */
export async function openSocket(path: string, env: Environment, signal: AbortSignal): Promise<Socket> {
  const file = statIfVisible(path)?.isFile() ? readFileWithin(path, SECRET_LIMIT) : Buffer.alloc(0);
  if (file.toString().startsWith('!<socket >'))
    return (await import('../host/windows/sockets.js')).connectToCygwinGreeter(file, signal);
  const local = portAndNonce(file);
  const redirected = /^%Assuan%\nsocket=(.*)/
    .exec(file.toString())?.[1]
    ?.replace(VARIABLE, (_, name: string) => env[name] ?? '');
  const place = local ? { host: '127.0.0.1', port: local.port } : { path: redirected || path };
  // A later error shows as the end of the daemon's answer.
  const socket = connect({ ...place, signal }).on('error', () => {});
  await once(socket, 'connect');
  if (local) socket.write(local.nonce);
  return socket;
}
