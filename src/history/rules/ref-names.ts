// Refs that are refused for their names, whatever they point at.
import { matchesRef } from './patterns.js';
import { isGuarded, type Rules } from './settings.js';

/** Where git looks for a short name, in its order: gitrevisions(7). */
const PLACES = ['refs/', 'refs/tags/', 'refs/heads/'];

/** The refs that have a short name in common with this one: those that git tries before it, and those after. */
function namesakes(ref: string): { before: string[]; after: string[] } {
  const [before, after]: [string[], string[]] = [[], []];
  for (const [index, place] of PLACES.entries()) {
    if (!ref.startsWith(place)) continue;
    const name = ref.slice(place.length);
    before.push(...PLACES.slice(0, index).map((other) => other + name));
    after.push(...PLACES.slice(index + 1).map((other) => other + name));
  }
  return { before, after };
}

/** Whether the settings single it out, as `refs/heads/release/*` does, and `refs/heads/*` does not. */
function isSingledOut(rules: Rules, ref: string): boolean {
  const isNarrow = (pattern: string): boolean => /^refs\/(heads|tags)\/[^*?]/.test(pattern);
  const isNamed = ref === rules.policyRef || rules.protect.some((one) => isNarrow(one) && matchesRef(ref, one));
  return isNamed && isGuarded(rules, ref);
}

export class RefNames {
  readonly #rules: Rules;
  readonly #existing: ReadonlySet<string>;
  readonly #all: ReadonlySet<string>;
  #byLowerCase: Map<string, string> | undefined;

  /** `existing` are the refs before the push, and `arriving` those that it makes or moves. */
  constructor(rules: Rules, existing: Iterable<string>, arriving: Iterable<string>) {
    this.#rules = rules;
    this.#existing = new Set(existing);
    this.#all = new Set([...this.#existing, ...arriving]);
  }

  /** A tag and a branch that are both judged may keep a name that they share, and bring it to an empty server. */
  #mayShare(ref: string, other: string): boolean {
    const areGuarded = isGuarded(this.#rules, ref) && isGuarded(this.#rules, other);
    return areGuarded && (this.#existing.size === 0 || (this.#existing.has(ref) && this.#existing.has(other)));
  }

  /** On a file system that ignores case, the two are one ref. */
  #guardedTwin(ref: string): string | undefined {
    const guarded = (): string[] => [...this.#all].filter((one) => isGuarded(this.#rules, one));
    this.#byLowerCase ??= new Map(guarded().map((one) => [one.toLowerCase(), one]));
    return this.#byLowerCase.get(ref.toLowerCase());
  }

  #hidden(ref: string): string | undefined {
    const rules = this.#rules;
    const isJudged = isGuarded(rules, ref);
    const hides = (other: string): boolean =>
      this.#all.has(other)
        ? isGuarded(rules, other) && !this.#mayShare(ref, other)
        : !isJudged && isSingledOut(rules, other);
    if (ref.startsWith('refs/refs/') && isGuarded(rules, ref.slice('refs/'.length))) return ref.slice('refs/'.length);
    return namesakes(ref).after.find(hides) ?? (isJudged ? undefined : this.#guardedTwin(ref));
  }

  /** `git clone --branch` takes a branch before a tag, so an unguarded branch must not share a guarded tag's name. */
  #cloneFault(ref: string): string | null {
    const name = /^refs\/(?:heads|tags)\/(.*)/s.exec(ref)?.[1];
    const [branch, tag] = [`refs/heads/${name}`, `refs/tags/${name}`];
    const areBothThere = name !== undefined && this.#all.has(branch) && this.#all.has(tag);
    if (!areBothThere || isGuarded(this.#rules, branch) || !isGuarded(this.#rules, tag)) return null;
    return `git clone would take ${branch}, which is not guarded, in place of ${tag}: rename the branch`;
  }

  /** Why a push may not make or move this ref; null if it may. */
  faultOf(ref: string): string | null {
    if (ref.startsWith('refs/replace/')) return 'a replace ref would make git show other commits than were checked';
    const hidden = this.#hidden(ref);
    if (hidden) return `git would take it in place of ${hidden}, which is guarded: choose another name`;
    const isNew = !this.#existing.has(ref) && isGuarded(this.#rules, ref);
    const hiding = isNew && namesakes(ref).before.find((other) => this.#existing.has(other));
    return hiding
      ? `git would take ${hiding} in its place: delete that, or choose another name`
      : this.#cloneFault(ref);
  }
}
