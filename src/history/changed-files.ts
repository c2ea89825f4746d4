// The files that a commit itself changes. It reads trees through one git process, and knows nothing of renames,
// attributes or merge drivers, by which a change could pass for none.
import { latin1AsUtf8 } from '../encoding/bytes.js';
import { isUnreadable, KeysignError, malformed } from '../errors.js';
import { mergeFile } from '../git/merge-file.js';
import type { ObjectReader } from '../git/objects.js';
import { readTree, TREE_MODE, type TreeEntry } from '../git/trees.js';
import type { Context } from '../host/context.js';

/** A commit's tree, its parents' trees, and for a merge of two with exactly one merge base, the tree of that. */
export interface CommitTrees {
  readonly own: string;
  readonly parents: readonly string[];
  readonly base?: string | undefined;
}

/** What stands at one path on one side. */
type Entry = Pick<TreeEntry, 'mode' | 'id'> | undefined;
type Sides = readonly [own: Entry, base: Entry, ours: Entry, theirs: Entry];

/** Trees can share subtrees, so a few small objects could stand for billions of paths. */
const MAX_STEPS = 1_000_000;
const MAX_PATH_LENGTH = 4096;
const MAX_TREES_CACHED = 4096;
const FILE_MODES = ['100644', '100755'];
/** Those that `git fsck` knows. git checks out a directory of any other mode too, which would pass for a file here. */
const MODES = [...FILE_MODES, TREE_MODE, '100664', '120000', '160000'];
/** Wherever such a name is unpacked, it leads to another path than the one that is compared here. */
const ODD_NAME = /\/|^\.\.?$|^\.git$/i;

function isSame(one: Entry, other: Entry): boolean {
  return one?.id === other?.id && one?.mode === other?.mode;
}

/** The value of the side that has changed it. Null if both have, in different ways. */
function merged<T>(base: T, ours: T, theirs: T, equal: (one: T, other: T) => boolean = Object.is): T | null {
  if (equal(ours, theirs) || equal(base, theirs)) return ours;
  return equal(base, ours) ? theirs : null;
}

function only(sides: Sides, isWanted: (entry: NonNullable<Entry>) => boolean): Sides {
  const [own, base, ours, theirs] = sides.map((entry) => (entry && isWanted(entry) ? entry : undefined));
  return [own, base, ours, theirs];
}

export class ChangedFiles {
  readonly #context: Context;
  readonly #objects: ObjectReader;
  readonly #trees = new Map<string, Promise<Map<string, TreeEntry>>>();
  /** Files are merged one after the other, as each takes a process. */
  #merging: Promise<unknown> = Promise.resolve();

  constructor(context: Context, objects: ObjectReader) {
    this.#context = context;
    this.#objects = objects;
  }

  async #readEntries(id: string): Promise<Map<string, TreeEntry>> {
    const entries = await readTree(this.#objects, id);
    const byName = new Map(entries.map((entry) => [entry.rawName, entry]));
    if (byName.size < entries.length) throw malformed('a tree has two entries of one name');
    if (entries.some(({ mode, name }) => !MODES.includes(mode) || ODD_NAME.test(name)))
      throw malformed('a tree has an entry that git would not write');
    return byName;
  }

  #entriesOf({ id }: NonNullable<Entry>): Promise<Map<string, TreeEntry>> {
    if (this.#trees.size > MAX_TREES_CACHED) this.#trees.clear();
    const entries = this.#trees.get(id) ?? this.#readEntries(id);
    this.#trees.set(id, entries);
    return entries;
  }

  async #isCleanMerge(sides: Sides): Promise<boolean> {
    const [own, base, ours, theirs] = sides;
    const expected = merged(base, ours, theirs, isSame);
    if (expected !== null) return isSame(own, expected);
    if (!own || !base || !ours || !theirs || !sides.every((side) => FILE_MODES.includes(side?.mode ?? '')))
      return false;
    if (own.mode !== merged(base.mode, ours.mode, theirs.mode)) return false;
    const id = merged(base.id, ours.id, theirs.id);
    if (id !== null) return own.id === id;
    const isClean = this.#merging.then(async () => {
      const [result, old, one, other] = await this.#objects.readAll([own.id, base.id, ours.id, theirs.id]);
      if (!result?.data || !old?.data || !one?.data || !other?.data) return false;
      const content = await mergeFile(this.#context, { base: old.data, ours: one.data, theirs: other.data });
      return content?.equals(result.data) ?? false;
    });
    this.#merging = isClean.catch(() => {});
    return isClean;
  }

  /** Adds each path at or below `path` at which the commit differs from the three-way merge of the other sides. */
  async #compare(path: string, sides: Sides, found: Set<string>, budget: { steps: number }): Promise<void> {
    if (path.length > MAX_PATH_LENGTH || budget.steps < 0) throw new KeysignError('limit', 'a tree is too large');
    const files = only(sides, ({ mode }) => mode !== TREE_MODE);
    if (!(await this.#isCleanMerge(files))) found.add(path);
    const directories = only(sides, ({ mode }) => mode === TREE_MODE);
    const [own, ...others] = directories;
    const expected = merged(...others, isSame);
    if (expected !== null && isSame(own, expected)) return;
    const listings = await Promise.all(directories.map((directory) => directory && this.#entriesOf(directory)));
    const names = new Set(listings.flatMap((listing) => [...(listing?.keys() ?? [])]));
    budget.steps -= names.size;
    for (const name of names) {
      const [entry, base, ours, theirs] = listings.map((listing) => listing?.get(name));
      const unchanged = merged(base, ours, theirs, isSame);
      if (unchanged === null || !isSame(entry, unchanged))
        await this.#compare(path ? `${path}/${name}` : name, [entry, base, ours, theirs], found, budget);
    }
  }

  /**
   * With a base, the files that differ from the clean merge of the two parents. Otherwise each file that differs from any
   * parent. Null if a tree cannot be read, so that any file may have changed.
   */
  async of({ own, parents, base }: CommitTrees): Promise<string[] | null> {
    const tree = (id: string | undefined): Entry => (id === undefined ? undefined : { mode: TREE_MODE, id });
    // A comparison with one parent is a merge in which all three sides are that parent.
    const comparisons = base
      ? [[base, ...parents]]
      : (parents.length > 0 ? parents : [undefined]).map((parent) => [parent, parent, parent]);
    const [found, budget] = [new Set<string>(), { steps: MAX_STEPS }];
    try {
      for (const [old, ours, theirs] of comparisons)
        await this.#compare('', [tree(own), tree(old), tree(ours), tree(theirs)], found, budget);
    } catch (error) {
      if (isUnreadable(error)) return null;
      throw error;
    }
    return [...found].map(latin1AsUtf8);
  }
}
