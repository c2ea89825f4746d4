import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { cutShort, gitLine, gitLines, gitList } from './plumbing.js';

export interface Refs {
  readonly refs: ReadonlyMap<string, string>;
  /** The symbolic refs, each with the ref that it stands for. */
  readonly aliases: ReadonlyMap<string, string>;
}

const MAX_TRIES = 3;

/**
 * The list has no end marker, so git is also asked for the last ref alone, to show that the list is complete. Another
 * push can create or delete that ref between the two answers, so a mismatch is retried before it is an error.
 */
async function listRefs(context: Context, patterns: readonly string[]): Promise<string[][]> {
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const [lines, [last]] = await Promise.all([
      gitList(context, ['for-each-ref', '--format=%(refname) %(objectname) %(symref) %(HEAD)', ...patterns]),
      gitList(context, ['for-each-ref', '--format=%(refname)', '--sort=-refname', '--count=1', ...patterns]),
    ]);
    const rows = lines.map((line) => line.split(' '));
    if (rows.at(-1)?.[0] === last) return rows;
  }
  throw cutShort('for-each-ref');
}

/**
 * The refs under a prefix, keyed by the rest of their names. Lookups are exact, whereas git would expand a short name.
 * `head` is the whole name of the branch that HEAD stands for, if that is among them.
 */
export async function readRefs(context: Context, prefix = ''): Promise<Refs & { readonly head: string | undefined }> {
  const [refs, aliases] = [new Map<string, string>(), new Map<string, string>()];
  const short = (ref: string): string => (ref.startsWith(prefix) ? ref.slice(prefix.length) : ref);
  const rows = await listRefs(context, prefix ? [prefix] : []);
  for (const [ref = '', id = '', target] of rows) {
    if (target) aliases.set(short(ref), short(target));
    else refs.set(short(ref), id);
  }
  return { refs, aliases, head: rows.find((row) => row.at(-1) === '*')?.[0] };
}

/** The branch that HEAD stands for, which need not exist yet. Null if HEAD is detached. */
export async function headBranch(context: Context): Promise<string | null> {
  const lines = await gitLines(context, ['symbolic-ref', '-q', 'HEAD']);
  if (lines?.length === 0) throw cutShort('symbolic-ref');
  return lines?.[0] ?? null;
}

/** Moves HEAD, or the branch that it stands for, with a reflog entry. The index and the working files stay as they are. */
export async function moveHead(context: Context, from: string, to: string, reason: string): Promise<void> {
  try {
    await gitList(context, ['update-ref', '--create-reflog', '-m', reason, 'HEAD', to, from]);
  } catch (error) {
    if ((await gitLine(context, ['rev-parse', '--verify', 'HEAD'])) === from) throw error;
    throw new KeysignError('io', 'HEAD has moved meanwhile, so it is left where it is', 'run the command again');
  }
}

/** A remote's branches as a clone has last seen them, under the names that they have there. */
export function remoteRefs({ refs, aliases }: Refs, remote: string): Refs {
  const prefix = `refs/remotes/${remote}/`;
  const asThere = (ref: string): string => `refs/heads/${ref.slice(prefix.length)}`;
  const head = aliases.get(`${prefix}HEAD`);
  return {
    refs: new Map([...refs].flatMap(([ref, id]) => (ref.startsWith(prefix) ? [[asThere(ref), id]] : []))),
    aliases: new Map(head?.startsWith(prefix) ? [['HEAD', asThere(head)]] : []),
  };
}
