// What stands at .keysign in a commit, without reading it.
import { isUnreadable } from '../../errors.js';
import type { ObjectReader } from '../../git/objects.js';
import { readTree, TREE_MODE } from '../../git/trees.js';
import { treeOf } from '../signed-object.js';

export const POLICY_DIRECTORY = '.keysign';

/** As `MODE ID`; the empty string for nothing. Equal ids mean equal policies. */
export type PolicyId = string;

/**
 * Whether a checkout could put this entry into the policy's directory, from where a maintainer's next commit would take
 * it in unseen: by a slash in its name, or as a name that macOS or Windows takes for the same.
 */
function mayLandInPolicy(name: string): boolean {
  // Folding changes nothing in ASCII but its capitals, and takes long.
  if (!/[^ -~]|keysig|\//i.test(name)) return false;
  const folded = name
    .normalize('NFKC')
    .replace(/[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]/g, '')
    .toLowerCase();
  return name.includes('/') || /^(\.keysign|keysig~\d)[. ]*($|[:\\])/.test(folded);
}

export async function policyIdIn(objects: ObjectReader, commitData: Buffer | null): Promise<PolicyId> {
  const tree = commitData && treeOf(commitData);
  try {
    const entries = tree ? await readTree(objects, tree, mayLandInPolicy) : [];
    return entries.map(({ mode, id, name }) => `${name === POLICY_DIRECTORY ? mode : 'alias'} ${id}`).join(' ');
  } catch (error) {
    if (isUnreadable(error)) return `unreadable ${tree}`;
    throw error;
  }
}

export async function policyIdAt(objects: ObjectReader, commit: string): Promise<PolicyId> {
  return policyIdIn(objects, (await objects.read(commit)).data);
}

/** The same for a whole history, in one git process. It sees only a directory of that very name. */
export async function directoryIds(objects: ObjectReader, commits: readonly string[]): Promise<PolicyId[]> {
  const found = await objects.identify(commits.map((commit) => `${commit}:${POLICY_DIRECTORY}`));
  return found.map((object) => (object?.type === 'tree' ? `${TREE_MODE} ${object.id}` : ''));
}
