// `git rev-list A ^B` goes by commit dates to decide when to stop. Where those are out of order, it also lists some
// ancestors of B. A sealed policy would judge such a commit by a later policy than its own, and might refuse it.
import { streamListing } from '../git/rev-list.js';
import type { Context } from '../host/context.js';

const BATCH_SIZE = 10_000;

/** Those of the commits that are ancestors of `settled` after all. It lists the whole history, so ask only before a refusal. */
export async function surplusAmong(
  context: Context,
  commits: Iterable<string>,
  settled: readonly string[],
): Promise<Set<string>> {
  const [suspects, surplus] = [new Set(commits), new Set<string>()];
  if (suspects.size === 0 || settled.length === 0) return surplus;
  for await (const ids of streamListing(context, ['--stdin'], settled, BATCH_SIZE))
    for (const id of ids) if (suspects.has(id)) surplus.add(id);
  return surplus;
}
