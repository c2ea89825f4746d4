// The parent links of the commits that were judged together, and the findings on those that failed.
import { CommitNumbers } from './commit-map.js';
import { type Finding, passes } from './finding.js';

export class CommitGraph {
  /** The findings that do not pass, by commit id, in the order in which they were added. */
  readonly refused: Map<string, Finding> = new Map();
  readonly goodMerges: string[] = [];
  readonly #numbers = new CommitNumbers();
  /**
   * Each commit's parents, by its number. A single parent is stored without an array, to save memory. Null for a commit
   * that is known only as the parent of another.
   */
  readonly #parents: (number | readonly number[] | null)[] = [];

  /** Records a commit's parents without a finding on it. */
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
    // Copy the data: it is a slice of a whole batch's buffer, which would otherwise stay in memory.
    if (!passes(finding))
      this.refused.set(object.id, { ...finding, object: { ...object, data: object.data && Buffer.from(object.data) } });
  }

  has(id: string): boolean {
    return (this.#parents[this.#numbers.find(id)] ?? null) !== null;
  }

  parentsOf(id: string): readonly string[] {
    return this.#parentsAt(this.#numbers.find(id)).map((number) => this.#numbers.idOf(number));
  }

  /**
   * `starts` and their ancestors within the graph, nearest first. Commits for which `isEnd` is true are not entered.
   */
  under(starts: readonly string[], isEnd = (_id: string): boolean => false): Set<string> {
    const enters = (id: string): boolean => this.has(id) && !isEnd(id);
    const found = new Set(starts.filter(enters));
    for (const id of found) for (const parent of this.parentsOf(id)) if (enters(parent)) found.add(parent);
    return found;
  }

  /** The parents of these commits that are not among them. */
  baseOf(ids: ReadonlySet<string>): string[] {
    return [...new Set([...ids].flatMap((id) => this.parentsOf(id)))].filter((id) => !ids.has(id));
  }

  /** The first-parent line from `tip`, as far as the graph has it. `end` is the next commit, or undefined at a root. */
  lineFrom(tip: string, isEnd = (_id: string): boolean => false): { ids: string[]; end: string | undefined } {
    const ids: string[] = [];
    let end: string | undefined = tip;
    for (; end !== undefined && this.has(end) && !isEnd(end); end = this.parentsOf(end)[0]) ids.push(end);
    return { ids, end };
  }

  /** The first commits outside the graph on each way down from these tips. A tip that is outside counts itself. */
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
