// Commits, tags and trees as they are stored, through `git cat-file`.
import type { Readable } from 'node:stream';
import { EMPTY } from '../encoding/bytes.js';
import { KeysignError } from '../errors.js';
import type { Child } from '../host/children/child.js';
import type { Context } from '../host/context.js';
import { OBJECT_LIMIT } from '../limits.js';
import type { Lookup } from './lookup.js';
import { asLines, cutShort, gitFailed, gitOutput, startGit, succeeds } from './plumbing.js';
import { startListing } from './rev-list.js';

export interface GitObject {
  readonly id: string;
  readonly type: string;
  /** Null when it is larger than the limit. */
  readonly data: Buffer | null;
  /** git's `%(rest)`: whatever followed the object's name on the input line. */
  readonly rest: string;
}

const HEADER = '%(objectname) %(objecttype) %(objectsize) %(rest)';

export function isObjectId(text: string): boolean {
  return /^([0-9a-f]{40}|[0-9a-f]{64})$/.test(text);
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
      const header = /^([0-9a-f]+) ([a-z]+) (\d+) (.*)$/.exec(line);
      const size = header?.[3];
      const next = size === undefined ? end + 1 : end + 2 + Number(size);
      const isWanted = size !== undefined && Number(size) <= OBJECT_LIMIT.bytes;
      if (isWanted && next > data.length) {
        this.#needed = next - start;
        break;
      }
      objects.push({
        id: header?.[1] ?? line,
        type: header?.[2] ?? 'missing',
        data: isWanted ? data.subarray(end + 1, next - 1) : null,
        rest: header?.[4] ?? '',
      });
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
    startListing(context, args, input),
    startGit(context, ['cat-file', '--buffer', `--batch=${HEADER}`]),
  ]);
  try {
    const read = succeeds(reader, 'cat-file');
    let count = 0;
    lister.output.pipe(reader.process.stdin);
    const parser = new BatchParser();
    for await (const chunk of reader.process.stdout) {
      const commits = parser.push(chunk);
      const stray = commits.find(({ type }) => type !== 'commit');
      if (stray)
        throw new KeysignError(
          'io',
          `git rev-list gave "${stray.id.slice(0, 80)}", which is not a commit that git can read`,
        );
      count += commits.length;
      yield commits;
    }
    await read;
    // If cat-file has exited early, rev-list would block on its pipe unless that is drained.
    lister.output.resume();
    await lister.confirm(count);
    if (!parser.isBetweenObjects) throw cutShort('cat-file');
  } finally {
    lister.stop();
    reader.stop();
  }
}

/** Names that were asked for together, and the answers that have come so far. */
interface PendingRead {
  readonly names: readonly string[];
  readonly answers: GitObject[];
  resolve(answers: GitObject[]): void;
  reject(error: unknown): void;
}

/** git reads one name per line, up to the first space. Any other text would put requests and answers out of step. */
function isOneWord(name: string): boolean {
  return /^\S+$/.test(name);
}

/** A running `git cat-file`, which answers one request after another. */
interface Batch {
  readonly child: Child;
  readonly ended: Promise<unknown>;
  ask(names: readonly string[]): void;
}

/** git's exit code for an option that it does not know. */
const USAGE_STATUS = 129;

/** Discards one line of output. Use it only when no further output can have arrived. */
function skipLine(output: Readable): Promise<void> {
  return new Promise((resolve) => {
    output.on('data', function skip(chunk: Buffer): void {
      if (!chunk.includes(0x0a)) return;
      output.off('data', skip);
      resolve();
    });
  });
}

/**
 * Uses `--batch-command`, which flushes only on request, if git is 2.36 or later. `--batch` makes three writes per
 * object.
 */
async function startBatch(context: Context, mayFetch: boolean): Promise<Batch> {
  const child = await startGit(context, ['cat-file', '--buffer', `--batch-command=${HEADER}`], mayFetch);
  const { stdin, stdout } = child.process;
  const ended = succeeds(child, 'cat-file');
  const ask = (names: readonly string[]): void =>
    void stdin.write(asLines([...names.map((name) => `contents ${name}`), 'flush']));
  // A probe for the option. No object has this name, so the answer is one short line.
  ask(['..']);
  if ((await Promise.race([skipLine(stdout), child.closed])) !== USAGE_STATUS) return { child, ended, ask };
  const older = await startGit(context, ['cat-file', `--batch=${HEADER}`], mayFetch);
  return {
    child: older,
    ended: succeeds(older, 'cat-file'),
    ask: (names) => void older.process.stdin.write(asLines(names)),
  };
}

/** Reads objects by name through one git process, which starts at the first request. */
export class ObjectReader {
  readonly #context: Context;
  readonly #mayFetch: boolean;
  /** By number, in the order in which they were asked. */
  readonly #waiting = new Map<number, PendingRead>();
  readonly #unsent: PendingRead[] = [];
  #batch: Promise<Batch> | undefined;
  #failure: unknown;
  #asked = 0;

  constructor(context: Context, mayFetch = false) {
    this.#context = context;
    this.#mayFetch = mayFetch;
  }

  /** With `mayFetch`, in a partial clone, the reader lets git fetch missing objects from the remote. */
  static async for({ context, settings }: Lookup, { mayFetch }: { mayFetch: boolean }): Promise<ObjectReader> {
    const isPartial = (name: string): boolean => /^(remote\..*\.promisor|extensions\.partialclone)$/.test(name);
    return new ObjectReader(context, mayFetch && (await settings.names()).some(isPartial));
  }

  async #start(): Promise<Batch> {
    const batch = await startBatch(this.#context, this.#mayFetch);
    const parser = new BatchParser();
    let answered = 0;
    batch.child.process.stdout.on('data', (chunk: Buffer) => {
      for (const object of parser.push(chunk)) {
        const question = this.#waiting.get(answered);
        if (!question || question.answers.push(object) < question.names.length) continue;
        question.resolve(question.answers);
        this.#waiting.delete(answered++);
      }
    });
    batch.ended.then(() => this.#fail(cutShort('cat-file')), this.#fail);
    return batch;
  }

  readonly #fail = (error: unknown): void => {
    this.#failure = error;
    for (const { reject } of this.#waiting.values()) reject(this.#failure);
  };

  /** Requests that are made together go to git in one write. */
  async #send(): Promise<void> {
    try {
      this.#batch ??= this.#start();
      const batch = await this.#batch;
      batch.ask(this.#unsent.splice(0).flatMap(({ names }) => names));
    } catch (error) {
      this.#fail(error);
    }
  }

  #ask(names: readonly string[]): Promise<GitObject[]> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure);
      const question = { names, answers: [], resolve, reject };
      this.#waiting.set(this.#asked++, question);
      if (this.#unsent.push(question) === 1) void this.#send();
    });
  }

  /** Null when git knows no such object. */
  async find(name: string): Promise<GitObject | null> {
    const [object] = isOneWord(name) ? await this.#ask([name]) : [];
    return object && object.type !== 'missing' ? object : null;
  }

  #missing(id: string | undefined): KeysignError {
    const hints = this.#mayFetch
      ? ['to fetch all that this partial clone lacks, run: git fetch --refetch --no-filter']
      : [];
    return new KeysignError('io', `the object ${id} is missing`, ...hints);
  }

  async read(id: string): Promise<GitObject> {
    const object = await this.find(id);
    if (object) return object;
    throw this.#missing(id);
  }

  async readAll(ids: readonly string[]): Promise<GitObject[]> {
    if (!ids.every(isOneWord)) throw this.#missing(ids.find((id) => !isOneWord(id)));
    const objects = ids.length > 0 ? await this.#ask(ids) : [];
    const absent = objects.findIndex(({ type }) => type === 'missing');
    if (absent < 0) return objects;
    throw this.#missing(ids[absent]);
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
    (await this.#batch)?.child.stop();
  }
}
