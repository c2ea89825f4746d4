// A step is one commit on a branch's first-parent line, together with the commits that it brings in. Its depth counts
// from the tip:
//
//     A---B-------M---E    depth 0 is E, 1 is M with C and D, 2 is B
//          \     /
//           C---D
import { excluding, streamListing } from '../../git/rev-list.js';
import { CommitMap } from '../../history/commit-map.js';
import type { Context } from '../../host/context.js';

const BATCH_SIZE = 10_000;

export class Steps {
  /** The first commit on the line that is not listed. Null if the line ends in a commit with no parent. */
  end: string | null;
  /** Twice the depth, and one more for a commit that is off the line. A plain number keeps a long history small. */
  readonly #ranks = new CommitMap<number>();

  private constructor(tip: string) {
    this.end = tip;
  }

  /** The steps from the tip down to the `excluded` commits. */
  static async list(context: Context, tip: string, excluded: readonly string[]): Promise<Steps> {
    const steps = new Steps(tip);
    if (excluded.includes(tip)) return steps;
    // Children come first, so a commit's depth is final when it is listed: the greatest that any child has given it.
    const depths = new Map([[tip, 0]]);
    const input = [tip, ...excluding(excluded)];
    for await (const lines of streamListing(context, ['--topo-order', '--parents', '--stdin'], input, BATCH_SIZE))
      for (const line of lines) {
        const [id = '', ...parents] = line.split(' ');
        const [depth, isOnLine] = [depths.get(id) ?? 0, id === steps.end];
        depths.delete(id);
        steps.#ranks.set(id, 2 * depth + (isOnLine ? 0 : 1));
        if (isOnLine) steps.end = parents[0] ?? null;
        for (const parent of parents)
          depths.set(parent, Math.max(depths.get(parent) ?? 0, parent === steps.end && isOnLine ? depth + 1 : depth));
      }
    return steps;
  }

  /** Undefined for a commit that is not listed. */
  depthOf(commit: string): number | undefined {
    const rank = this.#ranks.get(commit);
    return rank === undefined ? undefined : Math.floor(rank / 2);
  }

  isOnLine(commit: string): boolean {
    return (this.#ranks.get(commit) ?? 1) % 2 === 0;
  }

  /** The oldest step first, and in each step its commit on the line last. */
  inOrder(commits: readonly string[]): string[] {
    return commits.toSorted((one, other) => (this.#ranks.get(other) ?? 0) - (this.#ranks.get(one) ?? 0));
  }
}

/** Whether the first-parent line from `tip` passes through `commit`. */
export async function passesThrough(context: Context, tip: string, commit: string): Promise<boolean> {
  return (await Steps.list(context, tip, [commit])).end === commit;
}
