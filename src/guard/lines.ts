// First-parent lines. A branch's line is the commits that it has itself stood at, as opposed to those merged into it:
//
//     A---B---M    the line from M is M, B and A
//      \     /
//       C---D
import { excluding, listCommits, streamListing } from '../git/rev-list.js';
import { CommitGraph } from '../history/graph.js';
import type { Context } from '../host/context.js';
import type { Inspector } from '../policy/inspector.js';

const BATCH_SIZE = 10_000;

/** Whether the line from `tip` passes through `commit`. `graph` spares asking git about the commits that it has. */
export async function isOnLine(context: Context, graph: CommitGraph, tip: string, commit: string): Promise<boolean> {
  const { end } = graph.lineFrom(tip, (id) => id === commit);
  if (end === undefined || end === commit) return end === commit;
  const above = await listCommits(context, [end, `^${commit}`], ['--first-parent', '--parents']);
  return above.at(-1)?.split(' ')[1] === commit;
}

/**
 * The first-parent lines of one change, down to keysign.since. An ordinary push needs only its new commits. Older ones
 * are listed when a walk first reaches them, once for all updates.
 */
export class Lines {
  readonly #inspector: Inspector;
  readonly #new: CommitGraph;
  readonly #old = new CommitGraph();
  readonly #tips: readonly string[];
  #listing: Promise<void> | undefined;

  /** Only the lines from `tips` can be walked. */
  constructor(inspector: Inspector, newCommits: CommitGraph, tips: readonly string[]) {
    this.#inspector = inspector;
    this.#new = newCommits;
    this.#tips = tips;
  }

  async #listOld(): Promise<void> {
    const { context, exempt } = this.#inspector;
    const input = [...new Set(this.#tips), ...excluding(exempt)];
    for await (const lines of streamListing(context, ['--first-parent', '--parents', '--stdin'], input, BATCH_SIZE))
      for (const [id = '', ...parents] of lines.map((line) => line.split(' '))) this.#old.link(id, parents.slice(0, 1));
  }

  #loadOld(): Promise<void> {
    this.#listing ??= this.#listOld();
    return this.#listing;
  }

  /** The commits on the line from `tip`, newest first. It stops before the first for which `isEnd` is true. */
  async walk(tip: string, isEnd: (commit: string) => boolean = () => false): Promise<string[]> {
    const { ids, end } = this.#new.lineFrom(tip, isEnd);
    if (end === undefined || isEnd(end) || this.#inspector.exempt.includes(end)) return ids;
    await this.#loadOld();
    return [...ids, ...this.#old.lineFrom(end, isEnd).ids];
  }

  /** The commits on the lines from all of these. */
  async union(tips: Iterable<string>): Promise<Set<string>> {
    const found = new Set<string>();
    for (const tip of tips) for (const id of await this.walk(tip, (commit) => found.has(commit))) found.add(id);
    return found;
  }

  /** The commits on the line from `tip` that are on none of the lines from `starts`, newest first. */
  async beyond(tip: string, starts: readonly string[]): Promise<string[]> {
    if (starts.length === 0) return this.walk(tip);
    const { ids, end } = this.#new.lineFrom(tip);
    if (end !== undefined && starts.includes(end) && !starts.some((id) => this.#new.has(id))) return ids;
    await this.#loadOld();
    const meetings = starts.map((start) => this.#meeting(tip, start));
    return this.walk(tip, (commit) => meetings.includes(commit));
  }

  /**
   * The newest commit that two lines share. Both are followed in step, so the cost does not grow with the history below
   * it.
   */
  #meeting(one: string, other: string): string | undefined {
    const seen = new Set<string>();
    for (let next = [one, other]; next.length > 0; next = next.flatMap((id) => this.#old.parentsOf(id)))
      for (const id of next) {
        if (seen.has(id)) return id;
        seen.add(id);
      }
    return undefined;
  }
}
