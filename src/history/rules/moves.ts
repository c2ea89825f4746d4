// Commits that a guarded ref has already, and that a push brings to another. They were judged when they first came,
// so only two things keep one out: its key has been revoked since, or a merge has vouched for it and no longer does.
import { type GitObject, streamCommits } from '../../git/objects.js';
import type { Judgement } from '../../trust/verdict.js';
import { CommitGraph } from '../graph.js';
import type { Guard } from '../guard.js';
import { commitLinks } from '../signed-object.js';
import { isOnLine, newOnLine } from './lines.js';

export interface Move {
  /** Where the refs were; null for new ones. */
  readonly from: string | null;
  readonly tips: readonly string[];
  /** The main branch. What is on it is the project's history, which any ref may take. */
  trunk(): Promise<string | null>;
  /** Where all the guarded refs were. */
  readonly guarded: readonly string[];
}

async function keepsLine(guard: Guard, added: CommitGraph, tips: readonly string[], from: string): Promise<boolean> {
  for (const tip of tips) if (!(await isOnLine(guard, added, tip, from))) return false;
  return true;
}

/** The commits that the tips reach, and that neither the refs nor the main branch had. */
async function* broughtBy(guard: Guard, starts: readonly string[], { from, trunk }: Move): AsyncGenerator<GitObject> {
  if (starts.every((id) => id === from)) return;
  const settled = [from, await trunk()].filter((id) => id !== null);
  if (starts.every((id) => settled.includes(id))) return;
  const input = [...starts, ...settled.map((id) => `^${id}`), ...guard.covered];
  for await (const batch of streamCommits(guard.context, ['--stdin'], input)) yield* batch;
}

/** Whether a commit has come by its own signature. A key that has expired since may have been good then. */
async function standsAlone(
  { authority }: Guard,
  object: GitObject,
  parents: readonly string[],
  { status }: Judgement,
): Promise<boolean> {
  const mayHaveBeenGood = status === 'expired' || !authority.terms.trustMerges;
  return status === 'good' || (mayHaveBeenGood && (await authority.audit(object, parents)).status === 'good');
}

/** `added` are the push's new commits. The result links the tips to the old commits that are refused. */
export async function judgeMove(guard: Guard, added: CommitGraph, move: Move): Promise<CommitGraph> {
  const { from, tips, guarded } = move;
  const { authority, objects } = guard;
  const graph = new CommitGraph();
  const { trustMerges } = authority.terms;
  // What a policy has once let a merge vouch for is still on the server when it no longer does.
  const hasVouched = async (): Promise<boolean> =>
    trustMerges || Boolean(await authority.hasGranted?.((terms) => terms.trustMerges));
  async function revisit(object: GitObject, isOnItsOwn: boolean): Promise<void> {
    const parents = object.data ? commitLinks(object.data).parents : [];
    const judgement = await authority.revisit(object, parents);
    const needsMerge = isOnItsOwn && !(await standsAlone(guard, object, parents, judgement)) && (await hasVouched());
    const isRefused = needsMerge || (judgement.status === 'revoked' && (trustMerges || !isOnItsOwn));
    if (isRefused) graph.add(await guard.except({ object, parents, judgement }));
    else graph.link(object.id, parents);
  }

  const fresh = added.under(tips);
  for (const id of fresh) graph.link(id, added.parentsOf(id));
  const leavesLine = trustMerges && from !== null && !(await keepsLine(guard, added, tips, from));
  const starts = [...new Set([...added.baseOf(fresh), ...tips.filter((tip) => !fresh.has(tip))])];
  for await (const object of broughtBy(guard, starts, move)) await revisit(object, leavesLine);
  for (const id of trustMerges || authority.hasGranted ? await newOnLine(guard, added, tips, guarded) : [])
    if (!added.has(id)) await revisit(await objects.read(id), true);
  return graph;
}
