// Starts other programs, always by an absolute path and without keysign's secrets. No argument is read as shell code.

import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import type { Readable, Writable } from 'node:stream';
import { looksLikePrivateKey } from '../../encoding/text.js';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import { MIB } from '../../limits.js';
import { type ChildResult, type Context, type Environment, STDERR, STDIN } from '../context.js';
import { Recorder } from '../payload.js';
import { cloudOfVariable } from './cloud-variables.js';
import { commandFor, isSecretVariable } from './programs.js';

/** Set for ssh-keygen and gpg, so that a keysign installed under one of those names does not start itself without end. */
export const DELEGATED = 'KEYSIGN_DELEGATED';

export interface Child {
  readonly process: ChildProcessWithoutNullStreams;
  /** Settles when it has ended and its output is complete; rejects if it could not start. */
  readonly closed: Promise<number | null>;
  /** Ends it, if it still runs, and lets go of its pipes. */
  stop(): void;
}

/**
 * The environment without keysign's secrets, for a child that the user has chosen to reach a key, a passphrase or a
 * remote. It keeps cloud credentials, since a PKCS#11 module, an askpass program or a git credential helper may need
 * them.
 */
export function childEnvironment(context: Context): Environment {
  const isSecret = ([name, value = '']: [string, string | undefined]): boolean =>
    isSecretVariable(context, name) || looksLikePrivateKey(value) || value.includes('pin-value=');
  return Object.fromEntries(Object.entries(context.env).filter((entry) => !isSecret(entry)));
}

/** The default environment for a child: `childEnvironment` without cloud credentials. */
export function bareEnvironment(context: Context): Environment {
  return Object.fromEntries(Object.entries(childEnvironment(context)).filter(([name]) => !cloudOfVariable(name)));
}

const NOT_FOUND = { code: 'ENOENT' };

function cannotRun(program: string, error: unknown, ...hints: string[]): KeysignError {
  return new KeysignError('io', `cannot run ${program}: ${systemReason(error)}`, ...hints);
}

/** Node reports some failures to start as an event, and throws others, such as a damaged .exe. */
function orCannotRun<T>(program: string, start: () => T): T {
  try {
    return start();
  } catch (error) {
    throw systemCode(error) ? cannotRun(program, error) : error;
  }
}

export async function startChild(
  context: Context,
  program: string,
  args: readonly string[],
  env: Environment = bareEnvironment(context),
): Promise<Child> {
  const { spawn } = await import('node:child_process');
  const command = commandFor(context, program, args, env);
  if (!command) throw cannotRun(program, NOT_FOUND);
  const child = orCannotRun(program, () =>
    spawn(command.file, command.args, { ...command.options, signal: context.signal }),
  );
  // A child that stops reading says why through its exit status.
  child.stdin.on('error', () => {});
  const closed = new Promise<number | null>((resolve, reject) => {
    child.on('close', resolve);
    child.on('error', (error) => {
      reject(context.signal?.reason ?? cannotRun(program, error));
    });
  });
  closed.catch(() => {});
  function stop(): void {
    // Without a pid it never started, and there is nothing to signal.
    if (child.pid !== undefined) child.kill();
    for (const stream of [child.stdin, child.stdout, child.stderr]) stream.destroy();
  }
  return { process: child, closed, stop };
}

/** Gathers a child's output until it ends. */
export async function gatherOutput(child: Child): Promise<ChildResult> {
  const [stdout, stderr] = [new Recorder(Infinity), new Recorder(MIB)];
  child.process.stdout.on('data', (chunk: Buffer) => stdout.update(chunk));
  child.process.stderr.on('data', (chunk: Buffer) => stderr.update(chunk));
  const status = await child.closed;
  return { status, stdout: stdout.bytes(), stderr: stderr.bytes().toString().trim() };
}

/** Runs a program that takes no input. */
export async function runChild(
  context: Context,
  program: string,
  args: readonly string[],
  env?: Environment,
): Promise<ChildResult> {
  const child = await startChild(context, program, args, env);
  child.process.stdin.end();
  return gatherOutput(child);
}

/** Copies the input to a child's stdin. Write errors are ignored: the child's exit status says why it stopped reading. */
async function pour(input: AsyncIterable<Uint8Array>, pipe: Writable): Promise<void> {
  pipe.on('error', () => {});
  for await (const chunk of input) {
    if (await new Promise((done) => pipe.write(chunk, done))) break;
    // The next read may block, so signals and the child's end get their turn first.
    await new Promise(setImmediate);
    if (pipe.destroyed) break;
  }
  pipe.end();
}

interface InPlace {
  readonly env: Environment;
  readonly descriptors: readonly number[];
  readonly hint: string;
  /** In place of stdin. */
  readonly input?: AsyncIterable<Uint8Array> | undefined;
  /** This descriptor of the program's is a pipe, which `listen` reads to its end. If that fails, the program is ended. */
  readonly listener?: { readonly fd: number; listen(output: AsyncIterable<Uint8Array>): Promise<void> } | undefined;
}

/** Runs a program on this process's own stdin, stdout, stderr and `descriptors`, and returns its exit code. */
export async function runInPlace(
  context: Context,
  program: string,
  args: readonly string[],
  { env, descriptors, hint, input, listener }: InPlace,
): Promise<number> {
  const { spawn } = await import('node:child_process');
  const command = commandFor(context, program, args, env);
  if (!command) throw cannotRun(program, NOT_FOUND, hint);
  const stdio = Array.from({ length: Math.max(STDERR, listener?.fd ?? 0, ...descriptors) + 1 }, (_, fd) =>
    (fd === STDIN && input) || fd === listener?.fd ? 'pipe' : fd <= STDERR || descriptors.includes(fd) ? fd : 'ignore',
  );
  // A signal to keysign is meant for the program that runs in its place, so that is ended first.
  return context.shield(
    (interrupted) =>
      new Promise((resolve, reject) => {
        const child = orCannotRun(program, () => spawn(command.file, command.args, { ...command.options, stdio }));
        interrupted.addEventListener('abort', () => child.kill());
        function fail(error: unknown): void {
          child.kill();
          reject(error);
        }
        if (input && child.stdin) pour(input, child.stdin).catch(fail);
        const listening = listener?.listen(child.stdio[listener.fd] as Readable).catch(fail);
        child.on('error', (error) => reject(cannotRun(program, error, hint)));
        child.on('close', async (status, signal) => {
          await listening;
          if (status === null) reject(new KeysignError('io', `${program} was ended by ${signal}`));
          else resolve(status);
        });
      }),
  );
}
