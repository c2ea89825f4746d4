// Other programs, always started without a shell and without keysign's secrets.

import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { looksLikePrivateKey } from '../encoding/text.js';
import { KeysignError, systemReason } from '../errors.js';
import { MIB } from '../limits.js';
import { type ChildResult, type Context, type Environment, STDERR } from './context.js';
import { Recorder } from './payload.js';

/** Set for ssh-keygen and gpg, so that a keysign installed under one of those names does not start itself without end. */
export const DELEGATED = 'KEYSIGN_DELEGATED';

export interface Child {
  readonly process: ChildProcessWithoutNullStreams;
  /** Settles when it has ended and its output is complete; rejects if it could not start. */
  readonly closed: Promise<number | null>;
  /** Ends it, if it still runs, and lets go of its pipes. */
  stop(): void;
}

export function childEnvironment(context: Context): Environment {
  const isSecret = ([name, value = '']: [string, string | undefined]): boolean =>
    /^(KEYSIGN_\w*PASSPHRASE|TPM2OPENSSL_PARENT_AUTH)$/.test(name) ||
    context.secretVariables.has(name) ||
    looksLikePrivateKey(value) ||
    value.includes('pin-value=');
  return Object.fromEntries(Object.entries(context.env).filter((entry) => !isSecret(entry)));
}

export async function startChild(
  context: Context,
  program: string,
  args: readonly string[],
  env: Environment = childEnvironment(context),
): Promise<Child> {
  const { spawn } = await import('node:child_process');
  const child = spawn(program, args, { cwd: context.cwd, env, windowsHide: true, signal: context.signal });
  // A child that stops reading says why through its exit status.
  child.stdin.on('error', () => {});
  const closed = new Promise<number | null>((resolve, reject) => {
    child.on('close', resolve);
    child.on('error', (error) => {
      reject(context.signal?.reason ?? new KeysignError('io', `cannot run ${program}: ${systemReason(error)}`));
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
export async function runChild(context: Context, program: string, args: readonly string[]): Promise<ChildResult> {
  const child = await startChild(context, program, args);
  child.process.stdin.end();
  return gatherOutput(child);
}

/** Runs a program on this process's own stdin, stdout, stderr and `descriptors`, and returns its exit code. */
export async function runInPlace(
  context: Context,
  program: string,
  args: readonly string[],
  { env, descriptors, hint }: { env: Environment; descriptors: readonly number[]; hint: string },
): Promise<number> {
  const { spawn } = await import('node:child_process');
  const stdio = Array.from({ length: Math.max(STDERR, ...descriptors) + 1 }, (_, fd) =>
    fd <= STDERR || descriptors.includes(fd) ? fd : 'ignore',
  );
  // Whoever ends this process means the program that stands in its place.
  return context.shield(
    (interrupted) =>
      new Promise((resolve, reject) => {
        const child = spawn(program, args, { cwd: context.cwd, env, stdio, windowsHide: true });
        interrupted.addEventListener('abort', () => child.kill());
        child.on('error', (error) =>
          reject(new KeysignError('io', `cannot run ${program}: ${systemReason(error)}`, hint)),
        );
        child.on('close', (status, signal) =>
          status === null ? reject(new KeysignError('io', `${program} was ended by ${signal}`)) : resolve(status),
        );
      }),
  );
}
