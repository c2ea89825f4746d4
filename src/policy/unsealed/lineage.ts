// Which version of the policy each commit has, and which versions it descends from:
//
//     R---A---P---M    R is the root and P changes the policy, so those two are the versions.
//      \         /     A, B and C have R's state. M inherits P's state alone, because that supersedes R's.
//       B-------C
import type { GitObject, ObjectReader } from '../../git/objects.js';
import { streamListing } from '../../git/rev-list.js';
import { overlapping } from '../../history/ahead.js';
import { CommitMap } from '../../history/commit-map.js';
import { cutOff, isShallow } from '../../history/shallow.js';
import { commitTime, parentsIn } from '../../history/signed-object.js';
import type { Context } from '../../host/context.js';
import { directoryIdAt, directoryIds, type PolicyId } from '../ids.js';

/** A commit's policy, together with the versions of the policy that the commit descends from. */
export interface State {
  readonly id: PolicyId;
  /** The set of versions in the commit's history, as a mask of their `bit`s. */
  readonly known: bigint;
  /** The date of the latest edit in that history. A descendant counts as signed no earlier, whatever date it claims. */
  readonly time: number;
}

/** The state of a commit whose policy differs from one that it inherits. */
export interface Version extends State {
  readonly bit: bigint;
  /** The id of that commit. */
  readonly maker: string;
  /**
   * The commit's date. Null for a merge that only keeps one side's policy: any signer may make that, so its date is not
   * trusted.
   */
  readonly editedAt: number | null;
  /** The states that it replaced. */
  readonly before: readonly State[];
  /** It is named by keysign.since, and needs nobody's signature. */
  readonly isRoot: boolean;
}

/** The state of a commit that descends from no root. Nobody has vouched for its .keysign, so that is ignored. */
export const UNROOTED: State = { id: '', known: 0n, time: 0 };

/** Whether the first state's history has every version that the other's has. */
export function knows({ known }: Pick<State, 'known'>, other: Pick<State, 'known'>): boolean {
  return (known & other.known) === other.known;
}

/** Drops each state whose versions are a proper subset of another's. */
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
 * Maps commits to their states. It is filled either commit by commit, through `follow`, or by listing the whole
 * history. A commit that it does not have yet looks unrooted, so await `cover` or `complete` before asking about one.
 */
export class Lineage {
  /** Ancestors come before their descendants. */
  readonly versions: Version[] = [];
  readonly #span: HistoryRange;
  readonly #states = new CommitMap<State>();
  #start: Promise<void> | undefined;
  #walk: Promise<void> | undefined;
  #isFollowing = false;

  constructor(span: HistoryRange) {
    this.#span = span;
  }

  /**
   * The root, if there is just one. Its ancestors then have no policy, and need not be listed. With several roots, one
   * may be an ancestor of another.
   */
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

  /** Turns `follow` on, so that a caller who visits parents before children avoids a second listing of the history. */
  async startFollowing(): Promise<void> {
    await this.#addLoneRoot();
    this.#isFollowing = this.#loneRoot !== undefined && !this.#walk;
  }

  /**
   * Records a commit, provided that its parents are recorded. `keepsPolicy` says that it has the same policy as all of
   * them.
   */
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

  /** Makes sure that these commits and their ancestors are recorded. */
  async cover(commits: readonly string[]): Promise<void> {
    if (!this.#hasFollowed(commits)) await this.complete();
  }

  /** Makes sure that every commit of the range is recorded. */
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

  /** The states that a child of these parents inherits: theirs, except any that another has superseded. */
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

/** Lists the range with parents before children. A `lone` root and its ancestors are left out. */
async function* listHistory(
  { context, objects, roots, heads }: HistoryRange,
  lone: string | undefined,
): AsyncGenerator<ListedCommit[]> {
  let mayBeCut: boolean | undefined;
  /**
   * git shows no parents for a commit at a shallow clone's boundary. This reads the real ones, and throws if history is
   * missing.
   */
  async function uncut(entry: ListedCommit): Promise<ListedCommit> {
    mayBeCut ??= await isShallow(context);
    if (!mayBeCut) return entry;
    const { data } = await objects.read(entry.commit);
    const hidden = parentsIn(data);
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
