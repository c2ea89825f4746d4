// Runs one call from the native front (native/front.c) with the caller's context. Output is buffered until the call
// ends, so that at any moment the call can still be handed back: the front then runs it again in a process of its own.
import { statSync } from 'node:fs';
import type { Socket } from 'node:net';
import { abortable } from '../host/abort.js';
import { type Context, type Resident, STDERR, STDIN, STDOUT } from '../host/context.js';
import { statIfThere } from '../host/files/reading.js';
import { localOffset } from '../host/local-time.js';
import { terminalName } from '../host/prompt/terminal-name.js';
import { MIB } from '../limits.js';
import { type Conditions, parseConditions } from './conditions.js';
import { encodeFrame, FRAME, MAX_FRAME } from './frames.js';
import type { Memo } from './memo.js';

/** A larger file would keep the other callers waiting. */
const MAX_FILE = 4 * MIB;

/** What the agent provides to every call. */
export interface Services {
  readonly own: Context;
  /** Gives the exit code, or null for a call that is not the agent's to serve. */
  readonly run: (context: Context) => Promise<number | null>;
  readonly git: Resident['git'];
  readonly remembered: Context['remembered'];
  readonly memo: Memo;
  /** The agent's own mount namespace. */
  readonly mounts: string;
}

export interface Call {
  giveInput(data: Buffer): void;
  /** True if it was answered, false if it was handed back. */
  readonly ended: Promise<boolean>;
}

export interface CallRequest extends Pick<Context, 'cwd' | 'args' | 'env'> {
  readonly inode: string;
  readonly mounts: string;
  readonly terminalOf: number;
  readonly conditions: Conditions | null;
}

export function parseRequest(body: Buffer): CallRequest {
  const [cwd = '', inode = '', mounts = '', pid, count, ...args] = body.toString().split('\0').slice(0, -1);
  const entries = args.splice(Number(count));
  const env: Record<string, string> = {};
  for (const entry of entries) {
    const split = entry.indexOf('=');
    if (split > 0) env[entry.slice(0, split)] ??= entry.slice(split + 1);
  }
  const conditions = parseConditions(entries[0]?.startsWith('=') ? entries[0].slice(1) : undefined);
  return { cwd, inode, mounts, terminalOf: Number(pid), args, env, conditions };
}

const OWN_TO_A_PROCESS = /^\/+(dev|proc)\/(?!shm\/)/;

/**
 * Whether the agent can open the path in the caller's place. Descriptors, devices and pipes mean something else here
 * than to the caller, and opening one may block. A path that the agent cannot examine may be open to the caller.
 */
function isOrdinary(path: string): boolean {
  if (OWN_TO_A_PROCESS.test(path)) return false;
  try {
    const stats = statIfThere(path);
    return !stats || stats.isDirectory() || stats.isSocket() || (stats.isFile() && stats.size <= MAX_FILE);
  } catch {
    return false;
  }
}

interface Write {
  readonly fd: number;
  readonly parts: Buffer[];
}

/**
 * Whether this is one of git's calls that send a payload. git closes stdin after it, so reading it all delays no error.
 */
function takesInput(args: readonly string[]): boolean {
  if (args[0] === '-Y') return args[1] === 'verify';
  if (args.at(-3) === '--verify') return args.at(-1) === '-';
  return args.length === 3 && args[0] === '--status-fd=2' && args[1] === '-bsau';
}

export function startCall(socket: Socket, request: CallRequest, services: Services): Call {
  const { own, run, git, remembered, memo } = services;
  const { cwd, inode, mounts, terminalOf, args, env, conditions } = request;
  const controller = new AbortController();
  const { signal } = controller;
  const send = (type: number, data?: Buffer | string): unknown =>
    signal.aborted || socket.write(encodeFrame(type, data));
  const writes: Write[] = [];
  let input: Promise<Buffer> | undefined;
  let giveInput: ((data: Buffer) => void) | undefined;
  let inputTaken = false;
  let isDone = false;

  // The signal stays set, so the answer is thrown away even if something catches this error.
  function handBack(): never {
    controller.abort(new Error('the call must run directly'));
    throw signal.reason;
  }

  function askForInput(): Promise<Buffer> {
    input ??= new Promise<Buffer>((resolve) => {
      giveInput = resolve;
      send(FRAME.input);
    });
    return input;
  }

  async function* read(fd: number): AsyncGenerator<Uint8Array> {
    if (fd !== STDIN) handBack();
    if (inputTaken) return;
    inputTaken = true;
    yield await abortable(askForInput(), signal);
  }

  function write(fd: number, data: Uint8Array | string): void {
    if (fd !== STDOUT && fd !== STDERR) handBack();
    const last = writes.at(-1);
    if (last?.fd === fd) last.parts.push(Buffer.from(data));
    else writes.push({ fd, parts: [Buffer.from(data)] });
  }

  const terminal = {
    write: (text: string) => void send(FRAME.terminal, text),
    name: () => terminalName(own.platform, terminalOf),
    askHidden: handBack,
    ask: handBack,
  };
  // A cached value may keep a reference to the clock, so the clock gets no variables but the time zone's.
  const clock = { now: own.clock.now, utcOffset: localOffset({ TZ: env.TZ, TZDIR: env.TZDIR }, own.platform) };
  const vetted = new Set<string>();
  const vet = (path: string): void => void (vetted.has(path) || (isOrdinary(path) ? vetted.add(path) : handBack()));
  const made = new Map<string, unknown>();
  function once<T>(name: string, make: () => T): T {
    if (!made.has(name)) made.set(name, make());
    return made.get(name) as T;
  }
  const context: Context = {
    args,
    env,
    cwd,
    platform: own.platform,
    self: own.self,
    streams: { read, write, isTerminal: () => false },
    clock,
    terminal: () => (terminalOf ? terminal : null),
    mayPrompt: true,
    secretVariables: new Set(),
    signal,
    shield: (work) => work(signal),
    remembered,
    resident: { handBack, git, vet, once, ...memo.forCall(clock), umask: conditions?.umask },
  };

  async function answer(): Promise<Buffer> {
    // Paths must name the same files here as they do for the caller.
    if (mounts !== services.mounts || String(statSync(cwd, { bigint: true }).ino) !== inode) handBack();
    const status = (await run(context)) ?? handBack();
    const result = Buffer.concat([
      Buffer.of(status),
      ...writes.map(({ fd, parts }) => encodeFrame(fd, Buffer.concat(parts))),
    ]);
    return signal.aborted || result.length > MAX_FRAME ? handBack() : result;
  }

  // No heartbeats while the front is reading its stdin, because it does not read the socket then.
  const heartbeat = setInterval(() => giveInput || send(FRAME.heartbeat), 1000);
  socket.on('close', () => isDone || controller.abort(new Error('the caller has gone')));
  // Ask for stdin early, so that the front reads it while the agent reads the files.
  if (takesInput(args)) askForInput();
  const ended = answer()
    .catch(() => null)
    .then((result) => {
      isDone = true;
      clearInterval(heartbeat);
      socket.end(result ? encodeFrame(FRAME.result, result) : encodeFrame(FRAME.direct));
      return result !== null;
    });
  return {
    ended,
    giveInput(data) {
      giveInput?.(data);
      giveInput = undefined;
    },
  };
}
