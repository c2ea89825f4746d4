// Reads the files of a policy from git, within limits.
import { KeysignError, malformed } from '../errors.js';
import type { ObjectReader } from '../git/objects.js';
import { readContent, readTree, TREE_MODE, type TreeEntry } from '../git/trees.js';
import { overLimit, POLICY_LIMIT } from '../limits.js';
import { isTrustFileName, MAX_DIRECTORY_DEPTH } from '../trust/load.js';
import type { TrustSource } from '../trust/store/trust-file.js';
import { type PolicyId, treeIdOf } from './ids.js';
import { POLICY_DIRECTORY } from './layout.js';

const FILE_MODES = ['100644', '100755'];
/** Trees can share subtrees and files, so a few small objects could otherwise stand for billions of bytes. */
const MAX_ENTRIES = 50_000;
/** Asking git for a few at a time hides its latency, and overshoots the limit by little. */
const FILES_AT_ONCE = 8;
/** Roughly the memory that a cached file takes beyond its content. */
const FILE_OVERHEAD_BYTES = 512;

const PARTS = ['signers', 'maintainers', 'revoked', 'config'] as const;

export interface PolicyFiles extends Readonly<Record<(typeof PARTS)[number], TrustSource[]>> {
  /** The other entries of the directory, which are not read. */
  readonly others: readonly TreeEntry[];
  readonly bytes: number;
}

/** The files that earlier policies had, so that git is asked only for new ones. It grows until it is dropped. */
export class PolicyFileCache {
  bytes = 0;
  readonly #files = new Map<string, TrustSource>();

  get(id: string, label: string): TrustSource | undefined {
    return this.#files.get(id + label);
  }

  add(id: string, file: TrustSource): TrustSource {
    this.bytes += file.data.length + FILE_OVERHEAD_BYTES;
    this.#files.set(id + file.label, file);
    return file;
  }
}

class TreeWalk {
  bytes = 0;
  readonly #objects: ObjectReader;
  readonly #cache: PolicyFileCache;
  #entries = 0;

  constructor(objects: ObjectReader, cache: PolicyFileCache) {
    this.#objects = objects;
    this.#cache = cache;
  }

  async #read({ id, name }: TreeEntry, directory: string): Promise<TrustSource> {
    const label = `${directory}/${name}`;
    return (
      this.#cache.get(id, label) ?? this.#cache.add(id, { label, data: await readContent(this.#objects, id, 'blob') })
    );
  }

  /** Reads one file, and caches the files among the entries that follow it. */
  async #readAhead(entry: TreeEntry, following: readonly TreeEntry[], directory: string): Promise<TrustSource> {
    const others = following.filter(({ mode }) => FILE_MODES.includes(mode));
    const [file] = await Promise.all([
      this.#read(entry, directory),
      ...others.map((one) => this.#read(one, directory)),
    ]);
    return file;
  }

  async files(entries: readonly TreeEntry[], directory: string, depth: number): Promise<TrustSource[]> {
    const files: TrustSource[] = [];
    for (const [index, entry] of entries.entries()) {
      const { mode, id, name } = entry;
      const label = `${directory}/${name}`;
      if (++this.#entries > MAX_ENTRIES || depth > MAX_DIRECTORY_DEPTH)
        throw new KeysignError(
          'limit',
          `${POLICY_DIRECTORY} has more than ${MAX_ENTRIES} entries, or is more than ${MAX_DIRECTORY_DEPTH} directories deep`,
        );
      if (mode === TREE_MODE) {
        const inner = (await readTree(this.#objects, id)).filter((one) => isTrustFileName(one.name));
        for (const file of await this.files(inner, label, depth + 1)) files.push(file);
        continue;
      }
      if (!FILE_MODES.includes(mode)) throw malformed(`${label} is a link, not a file`);
      const file =
        this.#cache.get(id, label) ??
        (await this.#readAhead(entry, entries.slice(index + 1, index + FILES_AT_ONCE), directory));
      this.bytes += file.data.length;
      if (this.bytes > POLICY_LIMIT.bytes) throw overLimit(POLICY_DIRECTORY, POLICY_LIMIT);
      files.push(file);
    }
    return files;
  }
}

export async function readPolicyFiles(
  objects: ObjectReader,
  policyId: PolicyId,
  cache: PolicyFileCache = new PolicyFileCache(),
): Promise<PolicyFiles> {
  const entries = await readTree(objects, treeIdOf(policyId));
  const walk = new TreeWalk(objects, cache);
  const part = (wanted: (typeof PARTS)[number]): Promise<TrustSource[]> =>
    walk.files(
      entries.filter(({ name }) => name === wanted),
      POLICY_DIRECTORY,
      0,
    );
  return {
    signers: await part('signers'),
    maintainers: await part('maintainers'),
    revoked: await part('revoked'),
    config: await part('config'),
    others: entries.filter(({ name }) => !PARTS.some((one) => one === name)),
    bytes: walk.bytes,
  };
}
