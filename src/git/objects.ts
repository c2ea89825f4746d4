// Commits and tags as they are stored. Replace refs and grafts would let git show other objects and other parents
// than those that were pushed, so both are turned off here.
import { EMPTY } from '../encoding/bytes.js';
import { KeysignError } from '../errors.js';
import { type Child, childEnvironment, gatherOutput, startChild } from '../host/child.js';
import type { ChildResult, Context } from '../host/context.js';
import { Recorder } from '../host/payload.js';
import { KIB, OBJECT_LIMIT } from '../limits.js';
import type { Lookup } from './lookup.js';
import { gitEnvironment } from './run.js';

export interface GitObject {
  readonly id: string;
  readonly type: string;
  /** Null when it is larger than the limit. */
  readonly data: Buffer | null;
  /** What followed the name on the line that asked for it. */
  readonly rest: string;
}

const BATCH = '--batch=%(objectname) %(objecttype) %(objectsize) %(rest)';

export function isObjectId(text: string): boolean {
  return /^([0-9a-f]{40}|[0-9a-f]{64})$/.test(text);
}

/** With `mayFetch`, a partial clone gets what it lacks from its remote, for which git needs the user's environment. */
function startGit(context: Context, args: readonly string[], mayFetch = false): Promise<Child> {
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

function gitFailed(command: string | undefined, status: number | null, stderr: string): KeysignError {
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
function succeeds(child: Child, command: string): Promise<void> {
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

function asLines(lines: readonly string[]): string {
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

/** Turns the output of `git cat-file --batch` into objects. A name that git does not know becomes the type `missing`. */
export class BatchParser {
  #pending: Buffer[] = [];
  #size = 0;
  /** How many bytes must be there before it is worth looking again. */
  #needed = 1;
  #skipping = 0;

  get isBetweenObjects(): boolean {
    return this.#size === 0 && this.#skipping === 0;
  }

  push(chunk: Buffer): GitObject[] {
    const skipped = Math.min(this.#skipping, chunk.length);
    this.#skipping -= skipped;
    this.#pending.push(chunk.subarray(skipped));
    this.#size += chunk.length - skipped;
    if (this.#size < this.#needed) return [];

    const data = this.#pending.length === 1 ? (this.#pending[0] ?? EMPTY) : Buffer.concat(this.#pending);
    const objects: GitObject[] = [];
    let start = 0;
    this.#needed = 0;
    for (let end = data.indexOf(0x0a); end >= 0; end = data.indexOf(0x0a, start)) {
      const line = data.toString('utf8', start, end);
      const [, id = line, type = 'missing', size, rest = ''] = /^([0-9a-f]+) ([a-z]+) (\d+) (.*)$/.exec(line) ?? [];
      const next = size === undefined ? end + 1 : end + 2 + Number(size);
      const isWanted = size !== undefined && Number(size) <= OBJECT_LIMIT.bytes;
      if (isWanted && next > data.length) {
        this.#needed = next - start;
        break;
      }
      objects.push({ id, type, data: isWanted ? data.subarray(end + 1, next - 1) : null, rest });
      this.#skipping = Math.max(0, next - data.length);
      start = Math.min(next, data.length);
    }
    this.#pending = start < data.length ? [data.subarray(start)] : [];
    this.#size = data.length - start;
    return objects;
  }
}

/** The commits that `git rev-list` names, in batches. If either git process fails, this throws before it ends. */
export async function* streamCommits(
  context: Context,
  args: readonly string[],
  input: readonly string[] = [],
): AsyncGenerator<GitObject[]> {
  const [lister, reader] = await Promise.all([
    startGit(context, ['rev-list', ...args]),
    startGit(context, ['cat-file', '--buffer', BATCH]),
  ]);
  try {
    const [listed, read] = [succeeds(lister, 'rev-list'), succeeds(reader, 'cat-file')];
    let unanswered = 0;
    lister.process.stdin.end(asLines(input));
    lister.process.stdout.pipe(reader.process.stdin);
    lister.process.stdout.on('data', (chunk: Buffer) => {
      for (let at = chunk.indexOf(0x0a); at >= 0; at = chunk.indexOf(0x0a, at + 1)) unanswered++;
    });
    const parser = new BatchParser();
    for await (const chunk of reader.process.stdout) {
      const commits = parser.push(chunk);
      const stray = commits.find(({ type }) => type !== 'commit');
      if (stray)
        throw new KeysignError(
          'io',
          `git rev-list gave "${stray.id.slice(0, 80)}", which is not a commit that git can read`,
        );
      unanswered -= commits.length;
      yield commits;
    }
    await read;
    // A reader that has gone would leave the lister blocked on its pipe.
    lister.process.stdout.resume();
    await listed;
    if (unanswered !== 0 || !parser.isBetweenObjects)
      throw new KeysignError('io', 'git cat-file ended before it had given every commit');
  } finally {
    lister.stop();
    reader.stop();
  }
}

/** Single objects by name, from one git process that starts at the first question. */
export class ObjectReader {
  readonly #context: Context;
  readonly #mayFetch: boolean;
  readonly #waiting = new Map<number, { resolve(object: GitObject): void; reject(error: unknown): void }>();
  readonly #unsent: string[] = [];
  #child: Promise<Child> | undefined;
  #failure: unknown;
  #asked = 0;

  constructor(context: Context, mayFetch = false) {
    this.#context = context;
    this.#mayFetch = mayFetch;
  }

  /** One that, if it `mayFetch`, has git fetch what a partial clone lacks. */
  static async for({ context, settings }: Lookup, { mayFetch }: { mayFetch: boolean }): Promise<ObjectReader> {
    const isPartial = (name: string): boolean => /^(remote\..*\.promisor|extensions\.partialclone)$/.test(name);
    return new ObjectReader(context, mayFetch && (await settings.names()).some(isPartial));
  }

  async #start(): Promise<Child> {
    const child = await startGit(this.#context, ['cat-file', BATCH], this.#mayFetch);
    const parser = new BatchParser();
    let answered = 0;
    child.process.stdout.on('data', (chunk: Buffer) => {
      for (const object of parser.push(chunk)) {
        this.#waiting.get(answered)?.resolve(object);
        this.#waiting.delete(answered++);
      }
    });
    succeeds(child, 'cat-file').then(this.#fail, this.#fail);
    return child;
  }

  readonly #fail = (error: unknown): void => {
    this.#failure = error ?? new KeysignError('io', 'git cat-file ended before it had answered');
    for (const { reject } of this.#waiting.values()) reject(this.#failure);
  };

  /** Questions that are asked together go in one write. */
  async #send(): Promise<void> {
    try {
      this.#child ??= this.#start();
      const { stdin } = (await this.#child).process;
      stdin.write(asLines(this.#unsent.splice(0)));
    } catch (error) {
      this.#fail(error);
    }
  }

  #ask(name: string): Promise<GitObject> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure);
      this.#waiting.set(this.#asked++, { resolve, reject });
      if (this.#unsent.push(name) === 1) void this.#send();
    });
  }

  /** Null when git knows no such object. */
  async find(name: string): Promise<GitObject | null> {
    if (/\s/.test(name)) return null;
    const object = await this.#ask(name);
    return object.type === 'missing' ? null : object;
  }

  async read(id: string): Promise<GitObject> {
    const object = await this.find(id);
    if (object) return object;
    const hints = this.#mayFetch
      ? ['to fetch all that this partial clone lacks, run: git fetch --refetch --no-filter']
      : [];
    throw new KeysignError('io', `the object ${id} is missing`, ...hints);
  }

  /** The id and type that each name stands for, or null. No content is read. */
  async identify(names: readonly string[]): Promise<(Pick<GitObject, 'id' | 'type'> | null)[]> {
    const args = ['cat-file', '--buffer', '--batch-check=%(objectname) %(objecttype)'];
    const { status, stdout, stderr } = await gitOutput(this.#context, args, asLines(names), this.#mayFetch);
    const lines = stdout.toString().split('\n').slice(0, -1);
    if (status !== 0 || lines.length !== names.length) throw gitFailed('cat-file', status, stderr);
    return lines.map((line) => {
      const [id = '', type = 'missing'] = line.split(' ');
      return type === 'missing' ? null : { id, type };
    });
  }

  async close(): Promise<void> {
    (await this.#child)?.stop();
  }
}
