// Connections to GnuPG's daemons, which are started if they are not running.
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { percentUnescape } from '../encoding/escape.js';
import { hasCode, KeysignError, systemReason } from '../errors.js';
import { AssuanClient, type AssuanReply, type Inquire, type Preparations } from '../host/assuan.js';
import type { Context } from '../host/context.js';
import { QUICK, type Wait, withDeadline } from '../host/deadline.js';
import { statIfVisible } from '../host/files/reading.js';
import { Spare } from '../host/spare.js';
import { gnupgProgram, gpgconfHint } from './installation.js';
import { fromMsysPath } from './msys.js';
import { openSocket } from './socket.js';
import { runGnupg } from './tools.js';

export type DaemonName = 'gpg-agent' | 'keyboxd';
interface Asking extends Preparations {
  /** The session's options go first, unless the connection has had them. */
  readonly inSession?: boolean;
  readonly inquire?: Inquire;
  readonly wait?: Omit<Wait, 'on'>;
}
export type AskDaemon = (command: string, options?: Asking) => Promise<AssuanReply>;
type Work<T> = (ask: AskDaemon) => Promise<T>;

const SOCKET_NAMES: Readonly<Record<DaemonName, string>> = { 'gpg-agent': 'agent-socket', keyboxd: 'keyboxd-socket' };

function quickly(context: Context, home: string, name: DaemonName): Omit<Wait, 'on'> {
  return { seconds: QUICK, hint: gpgconfHint(context, home, 'to restart it', `--kill ${name}`) };
}

async function open(context: Context, home: string, name: DaemonName, path: string): Promise<Socket> {
  const attempt = new AbortController();
  try {
    return await withDeadline(context, { on: name, ...quickly(context, home, name) }, () =>
      openSocket(path, context.env, attempt.signal),
    );
  } catch (error) {
    attempt.abort();
    throw error;
  }
}

/** Turns a failure to connect into null, but rethrows a timeout: a daemon that hangs is not absent. */
function nullIfAbsent(error: unknown): null {
  if (hasCode(error, 'timeout')) throw error;
  return null;
}

/**
 * Finds a daemon's socket and connects if it runs, without starting it. `path` is empty if this GnuPG has no such
 * daemon.
 */
async function locate(
  context: Context,
  home: string,
  name: DaemonName,
): Promise<{ path: string; socket: Socket | null }> {
  // Most sockets are in the home itself, and finding one there saves starting gpgconf.
  const inHome = join(home, `S.${name}`);
  const socket = await open(context, home, name, inHome).catch(nullIfAbsent);
  if (socket) return { path: inHome, socket };
  // Inside keysign's agent, next try the path that gpgconf gave last time.
  const last = context.resident?.cell('GnuPG socket', [home, name], () => ({ path: '' }));
  const again = last?.path ? await open(context, home, name, last.path).catch(nullIfAbsent) : null;
  if (last && again) return { path: last.path, socket: again };
  const path = await socketPath(context, home, SOCKET_NAMES[name]);
  if (last) last.path = path;
  return { path, socket: path ? await open(context, home, name, path).catch(nullIfAbsent) : null };
}

async function reach(context: Context, home: string, name: DaemonName): Promise<{ path: string; socket: Socket }> {
  const { path, socket } = await locate(context, home, name);
  if (socket) return { path, socket };
  await runGnupg(context, home, 'gpgconf', ['--launch', name]);
  const launched = await open(context, home, name, path).catch((error: unknown) => {
    throw new KeysignError(
      'agent',
      `cannot reach ${name} at ${path}: ${error instanceof KeysignError ? error.message : systemReason(error)}`,
      gpgconfHint(context, home, 'to see why it does not start', `--launch ${name}`),
    );
  });
  return { path, socket: launched };
}

/** Empty for a name that gpgconf does not know. */
export async function socketPath(context: Context, home: string, name: string): Promise<string> {
  // In the whole list each value is escaped, so none can be misread.
  const lines = (await runGnupg(context, home, 'gpgconf', ['--list-dirs'])).toString().split(/\r?\n/);
  // gpgconf lists the home after the sockets.
  if (!lines.some((line) => line.startsWith('homedir:')))
    throw new KeysignError('agent', "gpgconf's list of GnuPG's directories is cut short");
  const value = lines.find((line) => line.startsWith(`${name}:`))?.slice(name.length + 1) ?? '';
  const path = percentUnescape(Buffer.from(value)).toString();
  if (context.platform !== 'win32') return path;
  return fromMsysPath(path, await gnupgProgram(context, home, 'gpgconf'));
}

/** Reads the daemon's greeting while closing, because it would otherwise see the connection reset. */
function hangUp(socket: Socket | null): void {
  socket?.resume().end().unref();
}

/** Whether gpg-agent runs. This does not start it. */
export async function isAgentRunning(context: Context, home: string): Promise<boolean> {
  const { socket } = await locate(context, home, 'gpg-agent');
  hangUp(socket);
  return socket !== null;
}

/** Whether keyboxd runs, or the installed GnuPG could start it. */
export async function hasKeyboxd(context: Context, home: string): Promise<boolean> {
  const { path, socket } = await locate(context, home, 'keyboxd');
  hangUp(socket);
  return path !== '';
}

interface Connection<Note> {
  readonly socket: Socket;
  readonly client: AssuanClient;
  /** The socket's path, and its `stampOf` at the time of connecting. */
  readonly path: string;
  readonly stamp: string | null;
  readonly openedAt: number;
  hasSession: boolean;
  /** What the call that left this connection behind wants the next call to know. */
  note: Note | null;
}

/** How long calls may share a connection. A daemon that is told to exit waits for its clients, so they must let go. */
const MAX_SHARED_MS = 1000;

/** Changes when another daemon takes over the socket. Null for a redirection file, which may lead anywhere. */
function stampOf(path: string): string | null {
  const stats = statIfVisible(path);
  return stats?.isSocket() ? `${stats.dev} ${stats.ino} ${stats.ctimeMs}` : null;
}

/** A client of one GnuPG daemon. It reuses its connection within a call, and inside keysign's agent between calls. */
export class Daemon<Note = never> {
  readonly #context: Context;
  readonly #home: string;
  readonly #name: DaemonName;
  readonly #session: readonly string[];
  readonly #spare = new Spare<Connection<Note>>();
  /** Inside keysign's agent, the connection that an earlier call has left. */
  readonly #betweenCalls: Spare<Connection<Note>> | undefined;

  /**
   * `session` is the list of OPTION commands that this caller sends. If it is given, calls may share a connection. An
   * option cannot be unset, so only calls with the same list do.
   */
  constructor(context: Context, home: string, name: DaemonName, session?: readonly string[]) {
    this.#context = context;
    this.#home = home;
    this.#name = name;
    this.#session = session ?? [];
    this.#betweenCalls =
      session &&
      context.resident?.cell('GnuPG connection', [home, name, ...session], () => new Spare<Connection<Note>>());
  }

  #wait(wait: Omit<Wait, 'on'> = quickly(this.#context, this.#home, this.#name)): Wait {
    return { on: this.#name, ...wait };
  }

  async #connect({ mayRetry = true } = {}): Promise<Connection<Note>> {
    const { path, socket } = await reach(this.#context, this.#home, this.#name);
    const client = new AssuanClient(socket, (line) => socket.write(line), this.#name);
    const stamp = this.#betweenCalls ? stampOf(path) : null;
    try {
      // Its greeting.
      await withDeadline(this.#context, this.#wait(), () => client.reply());
    } catch (error) {
      socket.destroy();
      // A daemon that is exiting lets a client wait and then hangs up. The second attempt starts a new one.
      if (mayRetry && hasCode(error, 'agent')) return this.#connect({ mayRetry: false });
      throw error;
    }
    return { socket, client, path, stamp, openedAt: performance.now(), hasSession: false, note: null };
  }

  async #ask(connection: Connection<Note>, command: string, asking: Asking = {}): Promise<AssuanReply> {
    const { inSession, needs, inquire, wait } = asking;
    const { client } = connection;
    const after = [...(inSession && !connection.hasSession ? this.#session : []), ...(asking.after ?? [])];
    if (inSession) connection.hasSession = true;
    if (after.length === 0 && !needs)
      return withDeadline(this.#context, this.#wait(wait), () => client.request(command, inquire));
    // The command may wait for a person. Its preparations never do, so they show soon if the daemon hangs.
    const finish = await withDeadline(this.#context, this.#wait(), () => client.prepare(command, { after, needs }));
    return withDeadline(this.#context, this.#wait(wait), () => finish(inquire));
  }

  /** `keepIn` says where to keep the connection once the work has succeeded. Otherwise it is closed. */
  async #runOn<T>(
    connection: Connection<Note>,
    work: Work<T>,
    keepIn: () => Spare<Connection<Note>> | undefined,
  ): Promise<T> {
    let spare: Spare<Connection<Note>> | undefined;
    try {
      const result = await work((command, asking) => this.#ask(connection, command, asking));
      // On Windows, the emulated socket cannot always stay open without keeping the process alive.
      if (this.#context.platform !== 'win32') spare = keepIn();
      return result;
    } finally {
      if (spare) spare.leave(connection);
      else connection.socket.destroy();
    }
  }

  /** The connection that the last call has left, unless another daemon has taken the place since. */
  #takeOver(): Connection<Note> | null {
    const left = this.#betweenCalls?.take();
    if (left?.stamp && left.stamp === stampOf(left.path)) return left;
    left?.socket.destroy();
    return null;
  }

  /** The previous call's note, if it `fits`. The next `run` then uses that call's connection, which may be dead. */
  resume(fits: (note: Note) => boolean): Note | null {
    const note = this.#betweenCalls?.peek()?.note;
    const left = note && fits(note) ? this.#takeOver() : null;
    if (left) this.#spare.leave(left);
    return left?.note ?? null;
  }

  /**
   * For work that changes nothing in the session and may be repeated. The connection is kept for the next piece of
   * work.
   */
  async query<T>(work: Work<T>): Promise<T> {
    const keepIn = (): Spare<Connection<Note>> => this.#spare;
    const left = this.#takeOver();
    try {
      if (left) return await this.#runOn(left, work, keepIn);
    } catch (error) {
      // The daemon may have ended since that call.
      if (!hasCode(error, 'agent')) throw error;
    }
    return this.#runOn(this.#spare.take() ?? (await this.#connect()), work, keepIn);
  }

  /** If `note` gives a value after the work, the connection is left for the next call along with that: see `resume`. */
  async run<T>(work: Work<T>, note = (): Note | null => null): Promise<T> {
    const connection = this.#spare.take() ?? (await this.#connect());
    return this.#runOn(connection, work, () => {
      connection.note = note();
      const isYoung = performance.now() - connection.openedAt < MAX_SHARED_MS;
      return connection.note && isYoung ? this.#betweenCalls : undefined;
    });
  }
}
