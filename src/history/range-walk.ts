// Goes through a range, parents first, and tells for each commit which trees its own change is measured against.
import { type GitObject, type ObjectReader, streamCommits } from '../git/objects.js';
import { mergeBases } from '../git/rev-list.js';
import type { Context } from '../host/context.js';
import { Ancestry } from './ancestry.js';
import type { CommitTrees } from './changed-files.js';
import { CommitMap } from './commit-map.js';
import { treeOf } from './signed-object.js';

export interface RangeCommit {
  readonly object: GitObject;
  readonly parents: readonly string[];
  /** It has one parent, and the same tree. */
  readonly isEmpty: boolean;
  /** For a merge, this takes a search for its bases. */
  trees(): Promise<CommitTrees>;
}

export class RangeWalk {
  readonly ancestry: Ancestry = new Ancestry();
  readonly #context: Context;
  readonly #objects: ObjectReader;
  readonly #trees = new CommitMap<string>();

  constructor(context: Context, objects: ObjectReader) {
    this.#context = context;
    this.#objects = objects;
  }

  /** A commit that is too large to be read still has a tree that git can name. */
  async #treeOf(commit: string): Promise<string> {
    return this.#trees.get(commit) ?? (await this.#objects.read(`${commit}^{tree}`)).id;
  }

  /** For a commit with this tree and these parents, which need not exist. */
  async treesOf(own: string, parents: readonly string[]): Promise<CommitTrees> {
    const [one, other, third] = parents;
    const [base, second] =
      one && other && !third
        ? (this.ancestry.mergeBases(one, other) ?? (await mergeBases(this.#context, one, other)))
        : [];
    return {
      own,
      parents: await Promise.all(parents.map((parent) => this.#treeOf(parent))),
      base: base && !second ? await this.#treeOf(base) : undefined,
    };
  }

  /** `range` are lines for `git rev-list --stdin`. */
  async *commits(range: readonly string[]): AsyncGenerator<RangeCommit[]> {
    for await (const objects of streamCommits(
      this.#context,
      ['--parents', '--topo-order', '--reverse', '--stdin'],
      range,
    )) {
      const batch: RangeCommit[] = [];
      for (const object of objects) {
        const parents = object.rest ? object.rest.split(' ') : [];
        const tree = (object.data && treeOf(object.data)) || (await this.#treeOf(object.id));
        this.ancestry.add(object.id, parents);
        this.#trees.set(object.id, tree);
        const isEmpty = parents.length === 1 && tree === (await this.#treeOf(parents[0] ?? ''));
        batch.push({ object, parents, isEmpty, trees: () => this.treesOf(tree, parents) });
      }
      yield batch;
    }
  }
}
