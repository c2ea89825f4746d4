// Commits that a guarded ref has already, and that a push brings to another. They were judged when they first came,
// so only two things keep one out: its key has been revoked since, or a merge has vouched for it and no longer does.
import { type GitObject, streamCommits } from '../../git/objects.js';
import type { Status } from '../../trust/verdict.js';
import { CommitGraph } from '../graph.js';
import type { Guard } from '../guard.js';
import { commitLinks } from '../signed-object.js';
import { isOnLine, newOnLine } from './lines.js';

/** It may have been good when it came. */
const SIGNED_ONCE: readonly Status[] = ['good', 'expired'];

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

/** `added` are the push's new commits. The result links the tips to the old commits that are refused. */
export async function judgeMove(guard: Guard, added: CommitGraph, move: Move): Promise<CommitGraph> {
  const { from, tips, guarded } = move;
  const { authority, objects } = guard;
  const graph = new CommitGraph();
  async function revisit(object: GitObject, isOnItsOwn: boolean): Promise<void> {
    const parents = object.data ? commitLinks(object.data).parents : [];
    const judgement = await authority.revisit(object, parents);
    const isRefused = isOnItsOwn ? !SIGNED_ONCE.includes(judgement.status) : judgement.status === 'revoked';
    if (isRefused) graph.add(await guard.except({ object, parents, judgement }));
    else graph.link(object.id, parents);
  }

  const fresh = added.under(tips);
  for (const id of fresh) graph.link(id, added.parentsOf(id));
  const { trustMerges } = authority.terms;
  const leavesLine = trustMerges && from !== null && !(await keepsLine(guard, added, tips, from));
  const starts = [...new Set([...added.baseOf(fresh), ...tips.filter((tip) => !fresh.has(tip))])];
  for await (const object of broughtBy(guard, starts, move)) await revisit(object, leavesLine);
  for (const id of trustMerges ? await newOnLine(guard, added, tips, guarded) : [])
    if (!added.has(id)) await revisit(await objects.read(id), true);
  return graph;
}
