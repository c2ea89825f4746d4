// The commits that were judged together, and which of them are refused.
import { CommitNumbers } from './commit-map.js';
import { type Finding, passes } from './finding.js';

export class CommitGraph {
  /** In the order in which they were added. */
  readonly refused: Map<string, Finding> = new Map();
  readonly goodMerges: string[] = [];
  readonly #numbers = new CommitNumbers();
  /** By number. Most have one parent, which then stands alone. Null for a commit that is only another's parent. */
  readonly #parents: (number | readonly number[] | null)[] = [];

  /** For a commit that only links others. */
  link(id: string, parents: readonly string[]): void {
    const sole = parents.length === 1 ? parents[0] : undefined;
    const numbers = sole === undefined ? parents.map((parent) => this.#numberOf(parent)) : this.#numberOf(sole);
    this.#parents[this.#numberOf(id)] = numbers;
  }

  #numberOf(id: string): number {
    const number = this.#numbers.add(id);
    if (number === this.#parents.length) this.#parents.push(null);
    return number;
  }

  #parentsAt(number: number): readonly number[] {
    const parents = this.#parents[number] ?? [];
    return typeof parents === 'number' ? [parents] : parents;
  }

  add(finding: Finding): void {
    const { object, parents = [], verdict } = finding;
    this.link(object.id, parents);
    if (verdict.status === 'good' && parents.length > 1) this.goodMerges.push(object.id);
    // A copy, so that the batch that it was a slice of can go.
    if (!passes(finding))
      this.refused.set(object.id, { ...finding, object: { ...object, data: object.data && Buffer.from(object.data) } });
  }

  has(id: string): boolean {
    return (this.#parents[this.#numbers.find(id)] ?? null) !== null;
  }

  parentsOf(id: string): readonly string[] {
    return this.#parentsAt(this.#numbers.find(id)).map((number) => this.#numbers.idOf(number));
  }

  /** These and their ancestors in the graph, the nearest first. The walk does not enter what `isEnd` is true of. */
  under(starts: readonly string[], isEnd = (_id: string): boolean => false): Set<string> {
    const enters = (id: string): boolean => this.has(id) && !isEnd(id);
    const found = new Set(starts.filter(enters));
    for (const id of found) for (const parent of this.parentsOf(id)) if (enters(parent)) found.add(parent);
    return found;
  }

  /** The commits outside of `ids` that they have as parents. */
  baseOf(ids: ReadonlySet<string>): string[] {
    return [...new Set([...ids].flatMap((id) => this.parentsOf(id)))].filter((id) => !ids.has(id));
  }

  /** The first-parent line from a commit, and the commit outside the graph at which it goes on, if there is one. */
  lineFrom(tip: string, isEnd = (_id: string): boolean => false): { ids: string[]; end: string | undefined } {
    const ids: string[] = [];
    let end: string | undefined = tip;
    for (; end !== undefined && this.has(end) && !isEnd(end); end = this.parentsOf(end)[0]) ids.push(end);
    return { ids, end };
  }

  /** The commits outside of the graph that these tips are, or reach first. */
  boundaryUnder(tips: readonly string[]): string[] {
    return [...new Set([...tips.filter((tip) => !this.has(tip)), ...this.baseOf(this.under(tips))])];
  }

  /** For each commit that is refused, or that descends from one: the finding on the nearest such commit. */
  tainted(): Map<string, Finding> {
    const children = new Map<number, number[]>();
    for (const child of this.refused.size > 0 ? this.#parents.keys() : [])
      for (const parent of this.#parentsAt(child)) children.get(parent)?.push(child) ?? children.set(parent, [child]);
    const tainted = new Map(this.refused);
    for (const [id, finding] of tainted)
      for (const child of children.get(this.#numbers.find(id)) ?? []) {
        const childId = this.#numbers.idOf(child);
        if (!tainted.has(childId)) tainted.set(childId, finding);
      }
    return tainted;
  }

  refusedAmong(ids: Iterable<string>): Finding[] {
    return [...ids].flatMap((id) => this.refused.get(id) ?? []);
  }
}
