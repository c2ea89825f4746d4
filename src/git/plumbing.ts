// Runs git's plumbing commands on the history as it is stored. Replace refs and grafts would let git show other objects
// and parents than those that were pushed, so both are turned off here.
import { KeysignError } from '../errors.js';
import { type Child, childEnvironment, gatherOutput, startChild } from '../host/children/child.js';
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
    // Some editors set this for every git command, and a hook inherits it. `:(top)` would then match nothing.
    GIT_LITERAL_PATHSPECS: '0',
    // With this, `rev-list --progress` always ends by saying how many commits it has listed.
    GIT_PROGRESS_DELAY: '0',
  };
  return startChild(
    context,
    'git',
    ['-c', 'core.useReplaceRefs=false', '-c', 'advice.graftFileDeprecated=false', ...args],
    env,
  );
}

export function gitFailed(command: string | undefined, status: number | null, stderr: string): KeysignError {
  const lines = stderr.split(/[\r\n]/);
  const reason = lines.find((line) => /^(fatal|error): /.test(line)) ?? lines[0];
  return new KeysignError(
    'io',
    `git ${command} ${status === null ? 'was killed' : 'failed'}${reason ? `: ${reason.replace(/^\w+: /, '')}` : ''}`,
    ...(reason?.includes('not a git repository')
      ? ['run this in a repository; for a file, run: keysign verify FILE']
      : []),
  );
}

export function cutShort(command: string | undefined): KeysignError {
  return new KeysignError('io', `the output of git ${command} is cut short`);
}

/** Waits for the command, and rejects unless it succeeds. Resolves to what it has printed on stderr. */
export function succeeds(child: Child, command: string): Promise<string> {
  const errors = new Recorder(256 * KIB);
  child.process.stderr.on('data', (chunk: Buffer) => errors.update(chunk));
  const outcome = child.closed.then((status) => {
    const stderr = errors.bytes().toString();
    if (status !== 0) throw gitFailed(command, status, stderr);
    return stderr;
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

/**
 * A git command's lines of output. Null for exit code 1 with no error message, which is how some commands answer "no".
 */
export async function gitLines(
  context: Context,
  args: readonly string[],
  input: readonly string[] = [],
): Promise<string[] | null> {
  const { status, stdout, stderr } = await gitOutput(context, args, asLines(input));
  if (status === 1 && !/^(fatal|error): /m.test(stderr)) return null;
  if (status !== 0) throw gitFailed(args[0], status, stderr);
  const lines = stdout.toString().split('\n');
  if (lines.pop() !== '') throw cutShort(args[0]);
  return lines;
}

/** Like `gitLines`, for a command whose exit code 1 is an error. */
export async function gitList(context: Context, args: readonly string[], input?: readonly string[]): Promise<string[]> {
  const lines = await gitLines(context, args, input);
  if (!lines) throw gitFailed(args[0], 1, '');
  return lines;
}

/** Like `gitList`, for a command that prints one line. */
export async function gitLine(context: Context, args: readonly string[], input?: readonly string[]): Promise<string> {
  const [line] = await gitList(context, args, input);
  if (line === undefined) throw cutShort(args[0]);
  return line;
}

/**
 * The lines of `git rev-parse`. An extra option that prints `true` or `false` comes last, to show that none is missing.
 */
export async function revParse(context: Context, args: readonly string[]): Promise<string[]> {
  const lines = await gitList(context, ['rev-parse', ...args, '--is-bare-repository', '--']);
  const end = lines.findLastIndex((line) => line === 'true' || line === 'false');
  if (end < 0) throw cutShort('rev-parse');
  return lines.slice(0, end);
}
