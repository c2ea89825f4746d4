// First-parent lines: the commits that a ref has itself stood at, as opposed to those that were merged into it.
import { gitList } from '../../git/plumbing.js';
import type { CommitGraph } from '../graph.js';
import type { Guard } from '../guard.js';

export const USUAL_TRUNKS: readonly string[] = ['refs/heads/main', 'refs/heads/master'];

function lineOf({ context, covered }: Guard, tips: readonly string[]): Promise<string[]> {
  return gitList(context, ['rev-list', '--first-parent', '--stdin'], [...tips, ...covered]);
}

/** The commits on the lines from `tips` that are on none of the lines from `others`, newest first. */
export async function newOnLine(
  guard: Guard,
  graph: CommitGraph,
  tips: readonly string[],
  others: readonly string[],
): Promise<string[]> {
  const found = new Set<string>();
  const ends = new Set<string>();
  for (const tip of tips) {
    const { ids, end } = graph.lineFrom(tip, (id) => found.has(id));
    for (const id of ids) found.add(id);
    if (end !== undefined && !found.has(end)) ends.add(end);
  }
  for (const other of others) ends.delete(other);
  if (ends.size === 0) return [...found];
  const known = new Set(others.length > 0 ? await lineOf(guard, others) : []);
  const beyond = [...ends].filter((end) => !known.has(end));
  return [...found, ...(beyond.length > 0 ? await lineOf(guard, beyond) : []).filter((id) => !known.has(id))];
}

export async function isOnLine({ context }: Guard, graph: CommitGraph, tip: string, commit: string): Promise<boolean> {
  const { end } = graph.lineFrom(tip);
  if (end === undefined || end === commit) return end === commit;
  const above = await gitList(context, ['rev-list', '--first-parent', '--parents', end, `^${commit}`, '--']);
  return above.at(-1)?.split(' ')[1] === commit;
}
