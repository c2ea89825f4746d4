// Merge bases and ranges in a part of a history, without starting git for each. Commits are added parents first, so a
// commit's number is greater than those of its ancestors. A walk takes the greatest number next, and so meets a commit
// only after all its descendants: it never depends on dates, which anybody can choose.
import { CommitNumbers } from './commit-map.js';

/** What a walk knows of a commit: the one start reaches it, the other does, or it lies below a merge base. */
const [ONE, OTHER, BELOW_BASE] = [1, 2, 4];
const BOTH = ONE | OTHER;

export class Ancestry {
  readonly #numbers = new CommitNumbers();
  /** By number. Undefined for a commit at the boundary, which is known only as a parent. */
  readonly #parents: (readonly number[] | undefined)[] = [];

  add(id: string, parents: readonly string[]): void {
    const numbers = parents.map((parent) => this.#numbers.add(parent));
    this.#parents[this.#numbers.add(id)] = numbers;
  }

  /** Whether it has been added, or is a parent of one that has. */
  knows(id: string): boolean {
    return this.#numbers.find(id) >= 0;
  }

  /** `visit` returns the marks that go on to the parents. The walk goes on while any commit that waits `isOpen`. */
  #walk(
    starts: readonly [one: string, other: string],
    isOpen: (marks: number) => boolean,
    visit: (number: number, marks: number, isAtBoundary: boolean) => number,
  ): void {
    const waiting = new Map<number, number>();
    const mark = (number: number, marks: number): unknown => waiting.set(number, (waiting.get(number) ?? 0) | marks);
    mark(this.#numbers.add(starts[0]), ONE);
    mark(this.#numbers.add(starts[1]), OTHER);
    while ([...waiting.values()].some(isOpen)) {
      const number = [...waiting.keys()].reduce((a, b) => Math.max(a, b));
      const parents = this.#parents[number];
      const marks = visit(number, waiting.get(number) ?? 0, parents === undefined);
      waiting.delete(number);
      for (const parent of parents ?? []) mark(parent, marks);
    }
  }

  /** As `git merge-base --all`. Null where that depends on the history beyond the boundary. */
  mergeBases(one: string, other: string): string[] | null {
    const bases: number[] = [];
    const beyond: [number: number, marks: number][] = [];
    const isOpen = (marks: number): boolean => (marks & BELOW_BASE) === 0;
    this.#walk([one, other], isOpen, (number, marks, isAtBoundary) => {
      if (isAtBoundary && isOpen(marks)) beyond.push([number, marks]);
      if (isAtBoundary || marks !== BOTH) return marks;
      bases.push(number);
      return marks | BELOW_BASE;
    });
    const mayMeetBeyond = beyond.reduce((all, [, marks]) => all | marks, 0) === BOTH;
    if (mayMeetBeyond && beyond.length + bases.length > 1) return null;
    return (mayMeetBeyond ? beyond.map(([number]) => number) : bases).map((number) => this.#numbers.idOf(number));
  }

  /** Those of `base..tip` that have been added. */
  range(base: string, tip: string): string[] {
    const found: string[] = [];
    const isOpen = (marks: number): boolean => marks === ONE;
    this.#walk([tip, base], isOpen, (number, marks, isAtBoundary) => {
      if (!isAtBoundary && isOpen(marks)) found.push(this.#numbers.idOf(number));
      return marks;
    });
    return found;
  }
}
