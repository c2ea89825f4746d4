import type { GitObject, ObjectReader } from '../../git/objects.js';
import { streamListing } from '../../git/rev-list.js';
import { overlapping } from '../../history/ahead.js';
import { CommitMap } from '../../history/commit-map.js';
import { cutOff, isShallow } from '../../history/shallow.js';
import { commitLinks, commitTime } from '../../history/signed-object.js';
import type { Context } from '../../host/context.js';
import { directoryIdAt, directoryIds, type PolicyId } from './ids.js';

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
  const distinct = [...new Set(states)];
  return distinct.filter((one) => !distinct.some((other) => other.known !== one.known && knows(other, one)));
}

interface ListedCommit {
  readonly commit: string;
  readonly time: number;
  readonly parents: readonly string[];
}

/** The history that a lineage is of: the roots, the heads, and all that lies between. */
export interface HistoryRange {
  readonly context: Context;
  readonly objects: ObjectReader;
  readonly roots: readonly string[];
  readonly heads: readonly string[];
}

/**
 * It learns of commits as they are judged, or else by a walk through the whole history. A commit that it has not learnt of
 * looks unrooted, so a question must wait for `cover` or `complete`.
 */
export class Lineage {
  /** Each comes after those in its history. */
  readonly versions: Version[] = [];
  readonly #span: HistoryRange;
  readonly #states = new CommitMap<State>();
  #start: Promise<void> | undefined;
  #walk: Promise<void> | undefined;
  #isFollowing = false;

  constructor(span: HistoryRange) {
    this.#span = span;
  }

  /** What lies behind a lone root has no policy; behind one of several, there may be another. */
  get #loneRoot(): string | undefined {
    const [root, other] = this.#span.roots;
    return other === undefined ? root : undefined;
  }

  #addLoneRoot(): Promise<void> {
    const [{ objects }, root] = [this.#span, this.#loneRoot];
    this.#start ??= root ? objects.read(root).then((commit) => this.#addAsStored(commit, [])) : Promise.resolve();
    return this.#start;
  }

  async #addAsStored({ id, data }: GitObject, parents: readonly string[]): Promise<void> {
    const policyId = await directoryIdAt(this.#span.objects, id);
    this.#add({ commit: id, time: commitTime(data), parents }, policyId);
  }

  /** From now on, `follow` spares the walk wherever it can. */
  async startFollowing(): Promise<void> {
    await this.#addLoneRoot();
    this.#isFollowing = this.#loneRoot !== undefined && !this.#walk;
  }

  /** Learns of a commit, if it knows its parents. With `keepsPolicy`, the commit has the very policy of each. */
  async follow(commit: GitObject, parents: readonly string[], keepsPolicy: boolean): Promise<void> {
    if (!this.#hasFollowed(parents)) return;
    if (!keepsPolicy) return this.#addAsStored(commit, parents);
    const rooted = parents.find((parent) => this.stateOf(parent) !== UNROOTED);
    // Such a commit edits nothing, so its date does not count.
    this.#add({ commit: commit.id, time: 0, parents }, rooted ? this.stateOf(rooted).id : '');
  }

  #hasFollowed(commits: readonly string[]): boolean {
    return this.#isFollowing && commits.every((commit) => this.#states.get(commit));
  }

  /** Makes sure that it knows these commits and their histories. */
  async cover(commits: readonly string[]): Promise<void> {
    if (!this.#hasFollowed(commits)) await this.complete();
  }

  /** Makes sure that it knows the whole span. */
  complete(): Promise<void> {
    this.#isFollowing = false;
    this.#walk ??= this.#addAll();
    return this.#walk;
  }

  async #addAll(): Promise<void> {
    const withIds = async (listed: ListedCommit[]): Promise<{ listed: ListedCommit[]; ids: PolicyId[] }> => {
      const commits = listed.map(({ commit }) => commit);
      return { listed, ids: await directoryIds(this.#span.objects, commits) };
    };
    await this.#addLoneRoot();
    for await (const { listed, ids } of overlapping(listHistory(this.#span, this.#loneRoot), withIds))
      listed.forEach((entry, index) => {
        this.#add(entry, ids[index] ?? '');
      });
  }

  stateOf(commit: string): State {
    return this.#states.get(commit) ?? UNROOTED;
  }

  /** The states that count among those of a commit's parents. */
  inheritedFrom(parents: readonly string[]): State[] {
    if (parents.length > 1) return latest(parents.map((parent) => this.stateOf(parent)));
    return [parents[0] === undefined ? UNROOTED : this.stateOf(parents[0])];
  }

  versionsIn(known: bigint): Version[] {
    return this.versions.filter(({ bit }) => known & bit);
  }

  #add(entry: ListedCommit, id: PolicyId): void {
    if (!this.#states.get(entry.commit)) this.#states.set(entry.commit, this.#stateFor(entry, id));
  }

  #stateFor({ commit, time: madeAt, parents }: ListedCommit, id: PolicyId): State {
    const sole = parents.length === 1 ? this.#states.get(parents[0] ?? '') : undefined;
    if (sole?.id === id) return sole;
    const before = this.inheritedFrom(parents).filter((state) => state !== UNROOTED);
    const isRoot = this.#span.roots.includes(commit);
    if (before.length === 0 && (!isRoot || id === '')) return UNROOTED;
    const known = before.reduce((all, state) => all | state.known, 0n);
    const time = Math.max(0, ...before.map((state) => state.time));
    const [first] = before;
    if (first && before.every((state) => state.id === id)) return known === first.known ? first : { id, known, time };
    const bit = 1n << BigInt(this.versions.length);
    const editedAt = before.some((state) => state.id === id) ? null : madeAt;
    const state = { id, known: known | bit, time: Math.max(time, editedAt ?? 0) };
    const version = { ...state, bit, maker: commit, editedAt, before, isRoot };
    this.versions.push(version);
    return version;
  }
}

/** Each batch costs a git process. */
const BATCH_SIZE = 2500;

/** Parents first, and without a `lone` root and what lies behind it. */
async function* listHistory(
  { context, objects, roots, heads }: HistoryRange,
  lone: string | undefined,
): AsyncGenerator<ListedCommit[]> {
  let mayBeCut: boolean | undefined;
  /** For a commit that git shows with no parents. */
  async function uncut(entry: ListedCommit): Promise<ListedCommit> {
    mayBeCut ??= await isShallow(context);
    if (!mayBeCut) return entry;
    const { data } = await objects.read(entry.commit);
    const hidden = data ? commitLinks(data).parents : [];
    if (!hidden.every((parent) => parent === lone)) throw cutOff(entry.commit);
    return { commit: entry.commit, time: commitTime(data), parents: hidden };
  }

  const args = ['--topo-order', '--reverse', '--timestamp', '--parents', '--stdin'];
  for await (const lines of streamListing(context, args, [...heads, ...(lone ? [`^${lone}`] : roots)], BATCH_SIZE)) {
    const listed: ListedCommit[] = [];
    for (const line of lines) {
      const words = line.split(' ');
      const entry = { time: Number(words[0]), commit: words[1] ?? '', parents: words.slice(2) };
      listed.push(entry.parents.length > 0 || roots.includes(entry.commit) ? entry : await uncut(entry));
    }
    yield listed;
  }
}
