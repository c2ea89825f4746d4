import { type ObjectReader, streamLines } from '../../git/objects.js';
import type { Context } from '../../host/context.js';
import { overlapping } from '../ahead.js';
import { CommitMap } from '../commit-map.js';
import { cutOff, isShallow } from '../shallow.js';
import { commitLinks, commitTime } from '../signed-object.js';
import { directoryIds, type PolicyId } from './ids.js';

/** The policy as a commit has it. */
export interface State {
  readonly id: PolicyId;
  /** A bit for each version in its history. */
  readonly known: bigint;
  /** Nothing on top of it can have been signed earlier, whatever date it claims. */
  readonly time: number;
}

/** A state that a commit has made, by having another policy than a parent. */
export interface Version extends State {
  readonly bit: bigint;
  readonly maker: string;
  /** Null for a merge that only takes one side's policy. Any signer may have made that, so its date says nothing. */
  readonly editedAt: number | null;
  /** The states that it replaced. */
  readonly before: readonly State[];
  /** It is named by keysign.since, and needs nobody's signature. */
  readonly isRoot: boolean;
}

/** Of a commit that descends from no root. Nobody has vouched for its files, so they count for nothing. */
export const UNROOTED: State = { id: '', known: 0n, time: 0 };

export function knows({ known }: Pick<State, 'known'>, other: Pick<State, 'known'>): boolean {
  return (known & other.known) === other.known;
}

/** Without those that another supersedes. */
export function latest<T extends State>(states: readonly T[]): T[] {
  if (states.length === 1) return states.slice();
  const distinct = [...new Set(states)];
  return distinct.filter((one) => !distinct.some((other) => other.known !== one.known && knows(other, one)));
}

interface Listed {
  readonly commit: string;
  readonly time: number;
  readonly parents: readonly string[];
}

export class Lineage {
  /** Each comes after those in its history. */
  readonly versions: Version[] = [];
  readonly #roots: readonly string[];
  readonly #states = new CommitMap<State>();

  private constructor(roots: readonly string[]) {
    this.#roots = roots;
  }

  /** Of the roots, the heads, and all that lies between. */
  static async of(
    context: Context,
    objects: ObjectReader,
    roots: readonly string[],
    heads: readonly string[],
  ): Promise<Lineage> {
    const lineage = new Lineage(roots);
    const withIds = async (listed: Listed[]): Promise<{ listed: Listed[]; ids: PolicyId[] }> => {
      const commits = listed.map(({ commit }) => commit);
      return { listed, ids: await directoryIds(objects, commits) };
    };
    for await (const { listed, ids } of overlapping(listHistory(context, objects, roots, heads), withIds))
      listed.forEach((entry, index) => {
        lineage.#add(entry, ids[index] ?? '');
      });
    return lineage;
  }

  stateOf(commit: string): State {
    return this.#states.get(commit) ?? UNROOTED;
  }

  /** The states that count among those of a commit's parents. */
  inheritedFrom(parents: readonly string[]): State[] {
    return latest(parents.length > 0 ? parents.map((parent) => this.stateOf(parent)) : [UNROOTED]);
  }

  versionsIn(known: bigint): Version[] {
    return this.versions.filter(({ bit }) => known & bit);
  }

  #add({ commit, time: madeAt, parents }: Listed, id: PolicyId): void {
    const sole = parents.length === 1 ? this.#states.get(parents[0] ?? '') : undefined;
    if (sole?.id === id) {
      this.#states.set(commit, sole);
      return;
    }
    const before = this.inheritedFrom(parents).filter((state) => state !== UNROOTED);
    const isRoot = this.#roots.includes(commit);
    if (before.length === 0 && (!isRoot || id === '')) return;
    const known = before.reduce((all, state) => all | state.known, 0n);
    const time = Math.max(0, ...before.map((state) => state.time));
    const [first] = before;
    if (first && before.every((state) => state.id === id)) {
      this.#states.set(commit, known === first.known ? first : { id, known, time });
      return;
    }
    const bit = 1n << BigInt(this.versions.length);
    const editedAt = before.some((state) => state.id === id) ? null : madeAt;
    const state = { id, known: known | bit, time: Math.max(time, editedAt ?? 0) };
    const version = { ...state, bit, maker: commit, editedAt, before, isRoot };
    this.versions.push(version);
    this.#states.set(commit, version);
  }
}

/** Each batch costs a git process. */
const BATCH_SIZE = 2500;

/** Parents first. What lies behind a lone root has no policy; behind one of several, there may be another. */
async function* listHistory(
  context: Context,
  objects: ObjectReader,
  roots: readonly string[],
  heads: readonly string[],
): AsyncGenerator<Listed[]> {
  const [root, other] = roots;
  const lone = other === undefined ? root : undefined;
  let mayBeCut: boolean | undefined;
  /** For a commit that git shows with no parents. */
  async function uncut(entry: Listed): Promise<Listed> {
    mayBeCut ??= await isShallow(context);
    if (!mayBeCut) return entry;
    const { data } = await objects.read(entry.commit);
    const hidden = data ? commitLinks(data).parents : [];
    if (!hidden.every((parent) => parent === lone)) throw cutOff(entry.commit);
    return { commit: entry.commit, time: commitTime(data), parents: hidden };
  }

  let listed: Listed[] = lone ? [{ commit: lone, time: commitTime((await objects.read(lone)).data), parents: [] }] : [];
  const args = ['rev-list', '--topo-order', '--reverse', '--timestamp', '--parents', '--stdin'];
  for await (const lines of streamLines(context, args, [...heads, ...(lone ? [`^${lone}`] : roots)], BATCH_SIZE)) {
    for (const line of lines) {
      const words = line.split(' ');
      const entry = { time: Number(words[0]), commit: words[1] ?? '', parents: words.slice(2) };
      listed.push(entry.parents.length > 0 || roots.includes(entry.commit) ? entry : await uncut(entry));
    }
    yield listed;
    listed = [];
  }
  if (listed.length > 0) yield listed;
}
