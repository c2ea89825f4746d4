// Keeps the other cores at work on the next commits, while this thread judges those before them in their order.
import type { GitObject } from '../git/objects.js';
import type { Context } from '../host/context.js';

/** Enough to keep the cores busy. More only gives the garbage collector more to carry along. */
const BATCH_SIZE = 128;
const BATCHES_AHEAD = 2;

/** Starts work on each batch before the earlier ones are taken, and gives the results in order. */
export async function* overlapping<Batch, T>(
  batches: AsyncIterable<Batch>,
  start: (batch: Batch) => Promise<T>,
  { isFirstAlone = false } = {},
): AsyncGenerator<T> {
  const started: Promise<T>[] = [];
  let ahead = isFirstAlone ? 0 : BATCHES_AHEAD;
  for await (const batch of batches) {
    const work = start(batch);
    // Its failure is met in its turn.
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
 * The very first commit goes alone, and nothing starts until it has been taken: judging it shows which trust the others
 * are likely to fall under.
 */
export function workAhead<T>(
  context: Context,
  commits: AsyncIterable<GitObject[]>,
  start: (batch: GitObject[]) => Promise<T>,
): AsyncGenerator<T> {
  context.useAllCores?.();
  return overlapping(inBatches(commits), start, { isFirstAlone: true });
}
