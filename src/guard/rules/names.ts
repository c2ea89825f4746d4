// Refs that are refused for their names, whatever they point at.
import { folded, matchesRef } from '../../policy/patterns.js';
import { type GuardSettings, isGuarded } from '../../policy/settings.js';
import type { Update } from '../change.js';
import type { Judging } from '../judging.js';
import { NOTHING_MOVES, type Rule, refuseRef } from './rule.js';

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
function isSingledOut(settings: GuardSettings, ref: string): boolean {
  const isNarrow = (pattern: string): boolean => /^refs\/(heads|tags)\/[^*?]/.test(pattern);
  return settings.protect.some((one) => isNarrow(one) && matchesRef(ref, one)) && isGuarded(settings, ref);
}

function foldedSettings(settings: GuardSettings): GuardSettings {
  const { protect, leftOut, policyRef } = settings;
  return {
    ...settings,
    protect: protect.map(folded),
    leftOut: leftOut.map(folded),
    policyRef: policyRef && folded(policyRef),
  };
}

class RefNames {
  readonly #settings: GuardSettings;
  readonly #foldedSettings: GuardSettings;
  readonly #unshared: string | null;
  readonly #existing: ReadonlySet<string>;
  readonly #all: ReadonlySet<string>;
  #bySpelling: Map<string, string[]> | undefined;

  /**
   * `existing` are the refs before the change, and `arriving` those that it makes or moves. No ref may share the name of
   * `unshared`, even if it exists.
   */
  constructor(
    settings: GuardSettings,
    existing: Iterable<string>,
    arriving: Iterable<string>,
    unshared: string | null,
  ) {
    this.#settings = settings;
    this.#foldedSettings = foldedSettings(settings);
    this.#unshared = unshared;
    this.#existing = new Set(existing);
    this.#all = new Set([...this.#existing, ...arriving]);
  }

  #isGuarded(ref: string): boolean {
    return isGuarded(this.#settings, ref);
  }

  /** The refs that some file system takes for one of these names. The policy branch counts even before it exists. */
  #spellingsOf(names: readonly string[]): string[] {
    if (!this.#bySpelling) {
      this.#bySpelling = new Map();
      for (const ref of new Set([...this.#all, this.#settings.policyRef ?? '']))
        if (!this.#bySpelling.get(folded(ref))?.push(ref)) this.#bySpelling.set(folded(ref), [ref]);
    }
    return names.flatMap((name) => this.#bySpelling?.get(folded(name)) ?? []);
  }

  /** Two guarded refs may keep a name that they share, and bring it to an empty server. `other` is guarded. */
  #mayShare(ref: string, other: string): boolean {
    const areThere = this.#existing.has(ref) && this.#existing.has(other);
    const arriveTogether = this.#existing.size === 0 && this.#all.has(other);
    return other !== this.#unshared && this.#isGuarded(ref) && (areThere || arriveTogether);
  }

  /** The guarded name in whose place git would take an unguarded ref, whether or not any ref has that name yet. */
  #reservedName(ref: string): string | undefined {
    if (isGuarded(this.#foldedSettings, folded(ref))) return folded(ref);
    return (
      namesakes(ref).after.find((other) => isSingledOut(this.#settings, other)) ??
      namesakes(folded(ref)).after.find((other) => isSingledOut(this.#foldedSettings, other))
    );
  }

  /** The guarded ref in whose place git would take this one. */
  #hiddenBy(ref: string): string | undefined {
    const unprefixed = ref.slice('refs/'.length);
    if (ref.startsWith('refs/refs/') && this.#isGuarded(unprefixed)) return unprefixed;
    const rivals = this.#spellingsOf([...namesakes(folded(ref)).after, ref]).filter((other) => other !== ref);
    const rival = rivals.find((other) => this.#isGuarded(other) && !this.#mayShare(ref, other));
    return rival ?? (this.#isGuarded(ref) ? undefined : this.#reservedName(ref));
  }

  /** The ref that git would take in place of a new guarded one. */
  #hiding(ref: string): string | undefined {
    if (this.#existing.has(ref) || !this.#isGuarded(ref)) return undefined;
    return this.#spellingsOf([...namesakes(ref).before, ref]).find((other) => this.#existing.has(other));
  }

  /** `git clone --branch` takes a branch before a tag, so an unguarded branch must not share a guarded tag's name. */
  #cloneFault(ref: string): string | null {
    const name = /^refs\/(?:heads|tags)\/(.*)/s.exec(ref)?.[1];
    if (name === undefined) return null;
    const spellingsIn = (place: string): string[] =>
      ref.startsWith(place) ? [ref] : this.#spellingsOf([place + name]);
    const branch = spellingsIn('refs/heads/').find((one) => !this.#isGuarded(one));
    const tag = spellingsIn('refs/tags/').find((one) => this.#isGuarded(one));
    if (!branch || !tag) return null;
    return `git clone would take ${branch}, which is not guarded, in place of ${tag}: rename the branch`;
  }

  /** Why a change may not make or move this ref; null if it may. */
  faultOf(ref: string): string | null {
    if (folded(ref).startsWith('refs/replace/'))
      return 'a replace ref would make git show other commits than were checked';
    const hidden = this.#hiddenBy(ref);
    if (hidden) return `git would take it in place of ${hidden}, which is guarded: choose another name`;
    const hiding = this.#hiding(ref);
    return hiding
      ? `git would take ${hiding} in its place: delete that, or choose another name`
      : this.#cloneFault(ref);
  }

  /** On a server whose file system ignores case, deleting a ref that is not there can delete one that is. */
  faultOfDeletion(ref: string): string | null {
    const twin =
      !this.#existing.has(ref) && this.#spellingsOf([ref]).find((one) => one !== ref && this.#isGuarded(one));
    return twin ? `git would take it in place of ${twin}, which is guarded` : null;
  }
}

async function readNames({ change: { gate, settings, refs, updates } }: Judging): Promise<RefNames> {
  const arriving = updates.flatMap(({ ref, tip }) => (tip && ref) || []);
  return new RefNames(
    settings,
    [...refs.refs.keys(), ...refs.aliases.keys()].filter((ref) => ref !== 'HEAD'),
    arriving,
    // A site keeps the refs that a job has refused, so that one exists there does not show that it was admitted.
    gate === 'ci' ? settings.policyRef : null,
  );
}

/** By the ref that it stands for, a symbolic ref other than HEAD. */
async function readAliases({ change }: Judging): Promise<Map<string, string>> {
  return new Map([...change.refs.aliases].flatMap(([alias, ref]) => (alias === 'HEAD' ? [] : [[ref, alias]])));
}

/** git lists no symbolic ref that leads nowhere, so a push to that name would make the ref again with none of its rules. */
async function faultOfDangling(judging: Judging, { ref, isGuarded }: Update): Promise<string | null> {
  const alias = ref && isGuarded && (await judging.once(readAliases)).get(ref);
  return alias ? `${alias} stands for it: an admin must first delete that symbolic ref` : null;
}

const BY_LONG_NAME =
  "it is a namespace's ref by its long name, which the rules would not know: push to the namespace itself";

export const names: Rule = {
  name: 'Names that would mean something else',
  notAt: { audit: NOTHING_MOVES },
  isForEveryRef: true,
  async apply(judging, update) {
    const { ref, tip } = update;
    if (!ref) return [];
    if (ref.startsWith('refs/namespaces/')) return refuseRef(update, BY_LONG_NAME);
    const known = await judging.once(readNames);
    if (tip) return refuseRef(update, known.faultOf(ref));
    return refuseRef(update, known.faultOfDeletion(ref) ?? (await faultOfDangling(judging, update)));
  },
};
