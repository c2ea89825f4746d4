// Connections to GnuPG's daemons, which are started if they are not running.
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { KeysignError, systemReason } from '../errors.js';
import { AssuanClient, type AssuanReply, type Inquire } from '../host/assuan.js';
import type { Context } from '../host/context.js';
import { QUICK, type Wait, withDeadline } from '../host/deadline.js';
import { readFileWithin, statOrNull } from '../host/files.js';
import { SECRET_LIMIT } from '../limits.js';
import { runGnupg } from './tools.js';

export type DaemonName = 'gpg-agent' | 'keyboxd';
export type Ask = (command: string, options?: { inquire?: Inquire; wait?: Omit<Wait, 'on'> }) => Promise<AssuanReply>;

/** Where a socket cannot be, GnuPG leaves a file: another socket's path, or on Windows a local port and a password. */
function open(path: string): Promise<Socket> {
  const stand = statOrNull(path)?.isFile() ? readFileWithin(path, SECRET_LIMIT) : null;
  const redirected = stand && /^%Assuan%\nsocket=(.*)/.exec(stand.toString())?.[1];
  const port = stand && !redirected ? Number.parseInt(stand.toString('latin1'), 10) : 0;
  return new Promise((resolve, reject) => {
    const socket = connect(port > 0 && port < 65536 ? { host: '127.0.0.1', port } : { path: redirected || path }, () =>
      resolve(socket),
    ).on('error', reject);
    if (stand && port > 0) socket.write(stand.subarray(-16));
  });
}

async function reach(context: Context, home: string, name: DaemonName): Promise<Socket> {
  // Most sockets are in the home itself, and finding one there saves starting gpgconf.
  const inHome = await open(join(home, `S.${name}`)).catch(() => null);
  if (inHome) return inHome;
  const path = await socketPath(context, home, name === 'gpg-agent' ? 'agent-socket' : 'keyboxd-socket');
  const running = await open(path).catch(() => null);
  if (running) return running;
  await runGnupg(context, home, 'gpgconf', ['--launch', name]);
  return open(path).catch((error: unknown) => {
    throw new KeysignError(
      'agent',
      `cannot reach ${name} at ${path}: ${systemReason(error)}`,
      `to see why it does not start, run: gpgconf --launch ${name}`,
    );
  });
}

export async function socketPath(context: Context, home: string, name: string): Promise<string> {
  return (await runGnupg(context, home, 'gpgconf', ['--list-dirs', name])).toString().trim();
}

async function answers(path: string): Promise<boolean> {
  const socket = await open(path).catch(() => null);
  // Its greeting is taken, or it would see the connection reset.
  socket?.resume().end().unref();
  return socket !== null;
}

/** It starts nothing. */
export async function isAgentRunning(context: Context, home: string): Promise<boolean> {
  return (await answers(join(home, 'S.gpg-agent'))) || answers(await socketPath(context, home, 'agent-socket'));
}

/** Whether one runs, or the installed GnuPG could start one. */
export async function hasKeyboxd(context: Context, home: string): Promise<boolean> {
  return (await answers(join(home, 'S.keyboxd'))) || (await socketPath(context, home, 'keyboxd-socket')) !== '';
}

export async function withDaemon<T>(
  context: Context,
  home: string,
  name: DaemonName,
  work: (ask: Ask) => Promise<T>,
): Promise<T> {
  const socket = await reach(context, home, name);
  const client = new AssuanClient(socket, (line) => socket.write(line), name);
  const quick = { seconds: QUICK, hint: `to restart it, run: gpgconf --kill ${name}` };
  try {
    await withDeadline(context, { on: name, ...quick }, () => client.reply());
    return await work((command, { inquire, wait = quick } = {}) =>
      withDeadline(context, { on: name, ...wait }, () => client.request(command, inquire)),
    );
  } finally {
    socket.destroy();
  }
}
