// Reads the seal in a .keysign tree, and checks that it is a seal of that very tree.
import { isUnreadable, KeysignError } from '../../errors.js';
import type { ObjectReader } from '../../git/objects.js';
import { readContent, readTree, treeIdWithout } from '../../git/trees.js';
import { type PolicyId, treeIdOf } from '../ids.js';
import { POLICY_DIRECTORY, POLICY_SEAL, SEAL_NAME } from '../layout.js';
import { parseSeal, type Seal } from './seal.js';

/** The id that a seal of this tree must give as its content. */
export async function contentIdOf(objects: ObjectReader, id: PolicyId): Promise<string> {
  const tree = treeIdOf(id);
  return treeIdWithout(await readContent(objects, tree, 'tree'), tree.length, SEAL_NAME);
}

/** The seal, or why the tree has none that fits its content. No signature is checked. */
export async function readSeal(objects: ObjectReader, id: PolicyId): Promise<Seal | string> {
  try {
    const [entry, second] = (await readTree(objects, treeIdOf(id))).filter(({ name }) => name === SEAL_NAME);
    if (!entry) return `${POLICY_DIRECTORY} has no seal`;
    if (second || !entry.mode.startsWith('100')) return `${POLICY_SEAL} is not one plain file`;
    const seal = parseSeal(await readContent(objects, entry.id, 'blob'));
    if (seal.content === (await contentIdOf(objects, id))) return seal;
    return `${POLICY_DIRECTORY} has changed since seal ${seal.number} was made`;
  } catch (error) {
    if (error instanceof KeysignError && isUnreadable(error)) return error.message;
    throw error;
  }
}
