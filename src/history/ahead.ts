// Lets the thread pool check the signatures of the next commits, while this thread judges the earlier ones in order.
import type { GitObject } from '../git/objects.js';
import type { Context } from '../host/context.js';

/** Enough to keep the cores busy. Larger batches only add work for the garbage collector. */
const BATCH_SIZE = 128;
const BATCHES_AHEAD = 2;

/** Starts work on later batches before the caller has taken the earlier results, and yields the results in order. */
export async function* overlapping<Batch, T>(
  batches: AsyncIterable<Batch>,
  start: (batch: Batch) => Promise<T>,
  { isFirstAlone = false } = {},
): AsyncGenerator<T> {
  const started: Promise<T>[] = [];
  let ahead = isFirstAlone ? 0 : BATCHES_AHEAD;
  for await (const batch of batches) {
    const work = start(batch);
    // Avoids an unhandled rejection. The error is thrown below, when this batch's turn comes.
    work.catch(() => {});
    started.push(work);
    for (const oldest of started.splice(0, started.length - ahead)) yield await oldest;
    ahead = BATCHES_AHEAD;
  }
  for (const work of started) yield await work;
}

async function* inBatches(commits: AsyncIterable<GitObject[]>): AsyncGenerator<GitObject[]> {
  let size = 1;
  for await (const some of commits) for (; some.length > 0; size = BATCH_SIZE) yield some.splice(0, size);
}

/**
 * `overlapping` for commits. The first commit is judged alone before any other work starts, because that shows which
 * trust the others probably fall under: see `Judge.readAhead`.
 */
export function workAhead<T>(
  context: Context,
  commits: AsyncIterable<GitObject[]>,
  start: (batch: GitObject[]) => Promise<T>,
): AsyncGenerator<T> {
  context.useAllCores?.();
  return overlapping(inBatches(commits), start, { isFirstAlone: true });
}
