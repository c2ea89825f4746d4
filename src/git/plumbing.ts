// git's commands on a history as it is stored. Replace refs and grafts would let git show other objects and other parents
// than those that were pushed, so both are turned off here.
import { KeysignError } from '../errors.js';
import { type Child, childEnvironment, gatherOutput, startChild } from '../host/child.js';
import type { ChildResult, Context } from '../host/context.js';
import { Recorder } from '../host/payload.js';
import { KIB } from '../limits.js';
import { gitEnvironment } from './run.js';

/** With `mayFetch`, a partial clone gets what it lacks from its remote, for which git needs the user's environment. */
export function startGit(context: Context, args: readonly string[], mayFetch = false): Promise<Child> {
  const nullDevice = context.platform === 'win32' ? 'NUL' : '/dev/null';
  const env = {
    ...(mayFetch ? childEnvironment(context) : { ...gitEnvironment(context), GIT_NO_LAZY_FETCH: '1' }),
    GIT_NO_REPLACE_OBJECTS: '1',
    GIT_GRAFT_FILE: nullDevice,
    GIT_FLUSH: '0',
  };
  return startChild(
    context,
    'git',
    ['-c', 'core.useReplaceRefs=false', '-c', 'advice.graftFileDeprecated=false', ...args],
    env,
  );
}

export function gitFailed(command: string | undefined, status: number | null, stderr: string): KeysignError {
  const reason = stderr.split('\n').find((line) => /^(fatal|error): /.test(line)) ?? stderr.split('\n', 1)[0];
  return new KeysignError(
    'io',
    `git ${command} ${status === null ? 'was killed' : 'failed'}${reason ? `: ${reason.replace(/^\w+: /, '')}` : ''}`,
    ...(reason?.includes('not a git repository')
      ? ['run this in a repository; for a file, run: keysign verify FILE']
      : []),
  );
}

/** Rejects unless the command succeeds. */
export function succeeds(child: Child, command: string): Promise<void> {
  const errors = new Recorder(256 * KIB);
  child.process.stderr.on('data', (chunk: Buffer) => errors.update(chunk));
  const outcome = child.closed.then((status) => {
    if (status !== 0) throw gitFailed(command, status, errors.bytes().toString());
  });
  outcome.catch(() => {});
  return outcome;
}

export async function gitOutput(
  context: Context,
  args: readonly string[],
  input: Buffer | string,
  mayFetch = false,
): Promise<ChildResult> {
  const child = await startGit(context, args, mayFetch);
  child.process.stdin.end(input);
  return gatherOutput(child);
}

export function asLines(lines: readonly string[]): string {
  return lines.map((line) => `${line}\n`).join('');
}

/** A git command's lines. Exit code 1, by which some commands say no, gives null. */
export async function gitLines(
  context: Context,
  args: readonly string[],
  input: readonly string[] = [],
): Promise<string[] | null> {
  const { status, stdout, stderr } = await gitOutput(context, args, asLines(input));
  if (status === 1) return null;
  if (status !== 0) throw gitFailed(args[0], status, stderr);
  return stdout.toString().split('\n').filter(Boolean);
}

/** The same for a command that never says no. */
export async function gitList(context: Context, args: readonly string[], input?: readonly string[]): Promise<string[]> {
  const lines = await gitLines(context, args, input);
  if (!lines) throw gitFailed(args[0], 1, '');
  return lines;
}

/** The same for a list of any length, in batches of at least `count` lines but for the last. */
export async function* streamLines(
  context: Context,
  args: readonly string[],
  input: readonly string[],
  count: number,
): AsyncGenerator<string[]> {
  const child = await startGit(context, args);
  try {
    const ended = succeeds(child, args[0] ?? '');
    child.process.stdin.end(asLines(input));
    let [lines, rest] = [[] as string[], ''];
    for await (const chunk of child.process.stdout.setEncoding('utf8')) {
      const found = `${rest}${chunk}`.split('\n');
      rest = found.pop() ?? '';
      for (const line of found) lines.push(line);
      if (lines.length < count) continue;
      yield lines;
      lines = [];
    }
    await ended;
    if (lines.length > 0) yield lines;
  } finally {
    child.stop();
  }
}

export async function isAncestor(context: Context, ancestor: string, commit: string): Promise<boolean> {
  return ancestor === commit || (await gitLines(context, ['merge-base', '--is-ancestor', ancestor, commit])) !== null;
}
