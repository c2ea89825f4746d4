// Reads the files of a policy from git, within limits.
import { KeysignError, malformed } from '../../errors.js';
import type { ObjectReader } from '../../git/objects.js';
import { readContent, readTree, TREE_MODE, type TreeEntry } from '../../git/trees.js';
import { overLimit, POLICY_LIMIT } from '../../limits.js';
import { isTrustFileName, MAX_DIRECTORY_DEPTH } from '../../trust/load.js';
import type { TrustSource } from '../../trust/store/trust-file.js';
import { POLICY_DIRECTORY } from '../layout.js';
import type { PolicyId } from './ids.js';

const FILE_MODES = ['100644', '100755'];
/** Trees can share subtrees and files, so a few small objects could otherwise stand for billions of bytes. */
const MAX_ENTRIES = 50_000;
/** Asking git for a few at a time hides its latency, and overshoots the limit by little. */
const FILES_AT_ONCE = 8;

const PARTS = ['signers', 'maintainers', 'revoked', 'config'] as const;

export interface PolicyFiles extends Readonly<Record<(typeof PARTS)[number], TrustSource[]>> {
  /** Whatever else stands in the directory, unread. */
  readonly others: readonly TreeEntry[];
  readonly bytes: number;
}

class TreeWalk {
  bytes = 0;
  readonly #objects: ObjectReader;
  #entries = 0;

  constructor(objects: ObjectReader) {
    this.#objects = objects;
  }

  async #filesOf({ mode, id, name }: TreeEntry, directory: string, depth: number): Promise<TrustSource[]> {
    const label = `${directory}/${name}`;
    if (++this.#entries > MAX_ENTRIES || depth > MAX_DIRECTORY_DEPTH)
      throw new KeysignError(
        'limit',
        `${POLICY_DIRECTORY} has more than ${MAX_ENTRIES} entries, or is more than ${MAX_DIRECTORY_DEPTH} directories deep`,
      );
    if (mode === TREE_MODE) {
      const entries = (await readTree(this.#objects, id)).filter((entry) => isTrustFileName(entry.name));
      return this.files(entries, label, depth + 1);
    }
    if (!FILE_MODES.includes(mode)) throw malformed(`${label} is a link, not a file`);
    const data = await readContent(this.#objects, id, 'blob');
    this.bytes += data.length;
    if (this.bytes > POLICY_LIMIT.bytes) throw overLimit(POLICY_DIRECTORY, POLICY_LIMIT);
    return [{ label, data }];
  }

  async files(entries: readonly TreeEntry[], directory: string, depth: number): Promise<TrustSource[]> {
    const found: TrustSource[][] = [];
    const step = entries.some(({ mode }) => mode === TREE_MODE) ? 1 : FILES_AT_ONCE;
    for (let start = 0; start < entries.length; start += step) {
      const some = entries.slice(start, start + step);
      found.push(...(await Promise.all(some.map((entry) => this.#filesOf(entry, directory, depth)))));
    }
    return found.flat();
  }
}

export async function readPolicyFiles(objects: ObjectReader, policyId: PolicyId): Promise<PolicyFiles> {
  const [mode, id, another] = policyId.split(' ');
  if (mode !== TREE_MODE || !id || another)
    throw malformed(
      policyId ? `${POLICY_DIRECTORY} is not one directory` : `there is no ${POLICY_DIRECTORY} directory`,
    );
  const entries = await readTree(objects, id);
  const walk = new TreeWalk(objects);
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
