// The context of this process. It uses plain descriptors: setting up `process.stdout` costs more than a signature.
import { fstatSync, readlinkSync, writeSync } from 'node:fs';
import { asBuffer } from '../encoding/bytes.js';
import { KeysignError, systemCode, systemReason } from '../errors.js';
import { type Context, STDIN, type Terminal } from './context.js';
import { NOT_UTF8, pause, readDescriptor, statIfThere } from './files/reading.js';
import { localOffset } from './local-time.js';
import { openTerminal } from './prompt/terminal.js';

const DESCRIPTOR_NAMES = ['stdin', 'stdout', 'stderr'];

function descriptorName(fd: number): string {
  return DESCRIPTOR_NAMES[fd] ?? `file descriptor ${fd}`;
}

function write(fd: number, data: Uint8Array | string): void {
  let rest = asBuffer(data);
  while (rest.length > 0) {
    try {
      rest = rest.subarray(writeSync(fd, rest));
    } catch (error) {
      if (systemCode(error) !== 'EAGAIN') {
        throw new KeysignError(
          systemCode(error) === 'EPIPE' ? 'closed-pipe' : 'io',
          `cannot write to ${descriptorName(fd)}: ${systemReason(error)}`,
        );
      }
      // The caller left the pipe non-blocking and it is full: sleep until its reader catches up.
      pause(2);
    }
  }
}

function pipeId(fd: number): number | null {
  try {
    const stats = fstatSync(fd);
    return stats.isFIFO() ? stats.ino : null;
  } catch {
    return null;
  }
}

function read(fd: number): AsyncIterable<Uint8Array> {
  // A number that the caller did not pass may be one of Node's own pipes, and a read from that would never end.
  const id = fd > 2 ? pipeId(fd) : null;
  if (id && id === pipeId(fd + 1)) throw new KeysignError('io', `cannot read ${descriptorName(fd)}: it is not open`);
  return readDescriptor(fd, descriptorName(fd));
}

/**
 * Reads a stdin that the native front feeds. If the front died, that would look like the end of the data, so the front
 * confirms the true end with a byte on `endPipe`.
 */
function fedByFront(endPipe: number): Context['streams']['read'] {
  return async function* (fd) {
    yield* read(fd);
    if (fd !== STDIN) return;
    for await (const _ of read(endPipe)) return;
    throw new KeysignError('io', "the input was cut short, because keysign's front was killed");
  };
}

function isTerminal(fd: number): boolean {
  return fstatSync(fd).isCharacterDevice() && process.getBuiltinModule('node:tty').isatty(fd);
}

/**
 * For a working directory that has been removed, or whose name is not UTF-8. On Linux this leads to it all the same, also
 * in a child. Elsewhere it leads nowhere, so that absolute paths still work and whatever needs the directory fails.
 */
const NAMELESS_DIRECTORY = '/proc/self/cwd';

function workingDirectory(): string {
  try {
    const name = process.cwd();
    return name.includes(NOT_UTF8) && statIfThere(name)?.ino !== statIfThere('.')?.ino ? NAMELESS_DIRECTORY : name;
  } catch {
    return NAMELESS_DIRECTORY;
  }
}

const INTERRUPTS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

async function shield<T>(
  work: (interrupted: AbortSignal) => Promise<T>,
  further: readonly NodeJS.Signals[] = [],
): Promise<T> {
  const held = [...INTERRUPTS, ...further];
  const controller = new AbortController();
  let received: NodeJS.Signals | undefined;
  function hold(signal: NodeJS.Signals): void {
    received = signal;
    controller.abort(new KeysignError('cancelled', 'interrupted'));
  }
  for (const signal of held) process.on(signal, hold);
  try {
    return await work(controller.signal);
  } finally {
    for (const signal of held) process.off(signal, hold);
    // Raise the signal again, unless another listener has received it already.
    if (received && process.listenerCount(received) === 0) process.kill(process.pid, received);
  }
}

function useAllCores(): void {
  process.env.UV_THREADPOOL_SIZE ??= String(process.getBuiltinModule('node:os').availableParallelism());
}

/** `script` is the path of bin/keysign.js. */
export function processContext(script: string): Context {
  let terminal: Terminal | null | undefined;
  const endPipe = process.env.KEYSIGN_INPUT_END;
  if (endPipe) delete process.env.KEYSIGN_INPUT_END;
  return {
    args: process.argv.slice(2),
    env: process.env,
    cwd: workingDirectory(),
    platform: process.platform,
    self: [process.execPath, script],
    shield,
    useAllCores,
    streams: { read: endPipe ? fedByFront(Number(endPipe)) : read, write, isTerminal },
    clock: {
      now: () => Math.floor(Date.now() / 1000),
      utcOffset: localOffset(process.env, process.platform),
    },
    terminal() {
      terminal ??= openTerminal(process.platform, process.pid);
      return terminal;
    },
    mayPrompt: true,
    secretVariables: new Set(),
  };
}

/** The channel to the parent, in a helper that keysign has started. Null in any other process. */
export function parentChannel(): (Pick<NodeJS.Process, 'on'> & Required<Pick<NodeJS.Process, 'send'>>) | null {
  return process.send ? { on: process.on.bind(process), send: process.send.bind(process) } : null;
}

export function ownUid(): number | undefined {
  return process.geteuid?.();
}

/** Empty where the system has no such thing. */
export function mountNamespace(): string {
  try {
    return readlinkSync('/proc/self/ns/mnt');
  } catch {
    return '';
  }
}

/** The script's path before its links are followed. */
export function scriptAsNamed(): string {
  return process.argv[1] ?? '';
}
