// What a CI job is about, whichever system runs it.
import { KeysignError } from '../../../../errors.js';
import { isObjectId } from '../../../../git/objects.js';
import type { Context, Environment } from '../../../../host/context.js';
import type { JobReport } from './report.js';

export interface Job {
  /** A `request` is a pull or merge request, and a `queue` is what a merge queue is about to put on its branch. */
  readonly event: 'request' | 'queue' | 'push' | 'deletion';
  /** For a request, its own last commit, and never the site's trial merge. All zeros for a deletion. */
  readonly head: string;
  /** A ref that leads to the head, for a server that hands out nothing by its id. */
  readonly headRef: string | null;
  /** The ref whose rules apply: the one that was pushed, or that the request is for. */
  readonly ref: string;
  /** Where that ref stood, as the event has it. Null if it is new, or the event does not tell. */
  readonly base: string | null;
  /** Its whole name. Null where only the remote can tell. */
  readonly defaultBranch: string | null;
  /** The remote, or the URL, of the repository that has `ref` and the default branch. */
  readonly upstream: string;
}

export interface CiSystem {
  readonly name: string;
  isRunning(env: Environment): boolean;
  /** Throws where the job is not about one range of commits. */
  readJob(context: Context): Job;
  /** The lines for the job's log that the site shows as annotations. */
  annotations(report: JobReport): string;
  /** Where the site takes a summary from, in Markdown; null if it takes none. */
  summaryFile(env: Environment): string | null;
}

export function cannotTell(reason: string, ...hints: string[]): KeysignError {
  return new KeysignError('usage', `cannot tell what to check: ${reason}`, ...hints);
}

/** `what` says where the value is from. */
export function idIn(value: unknown, what: string): string {
  if (typeof value === 'string' && isObjectId(value)) return value;
  throw cannotTell(`${what} is not the id of a commit`);
}

/** The sites write zeros for a ref that is not there. */
export function idOrNone(value: unknown, what: string): string | null {
  const id = idIn(value, what);
  return /^0+$/.test(id) ? null : id;
}

/** Anybody may have chosen the name, and it goes into a refspec: git-check-ref-format(1). */
export function refIn(value: unknown, what: string, prefix = ''): string {
  const ref = typeof value === 'string' ? prefix + value : '';
  // biome-ignore lint/suspicious/noControlCharactersInRegex: git allows none in a ref
  if (/^refs\/(heads|tags)\/./.test(ref) && !/[\x00-\x20\x7f~^:?*[\\]|\.\.|@\{/.test(ref)) return ref;
  throw cannotTell(`${what} is not the name of a branch or a tag`);
}
