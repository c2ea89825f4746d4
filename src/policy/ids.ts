// What stands at .keysign in a commit, without reading it.
import { isUnreadable, malformed } from '../errors.js';
import type { GitObject, ObjectReader } from '../git/objects.js';
import { contentOf, parseTree, TREE_MODE } from '../git/trees.js';
import { treeOf } from '../history/signed-object.js';
import { POLICY_DIRECTORY, POLICY_SEAL } from './layout.js';

/** A commit's tree entry for .keysign, as `MODE ID`, or the empty string if it has none. Equal ids mean equal policies. */
export type PolicyId = string;

/** It throws unless the policy is one directory. */
export function treeIdOf(policyId: PolicyId): string {
  const [mode, id, another] = policyId.split(' ');
  if (mode === TREE_MODE && id && !another) return id;
  throw malformed(policyId ? `${POLICY_DIRECTORY} is not one directory` : `there is no ${POLICY_DIRECTORY} directory`);
}

/**
 * Whether a checkout could write this tree entry into the policy's directory, where a maintainer might commit it
 * unawares. That happens if its name has a slash, or if macOS or Windows takes the name for .keysign.
 */
function mayLandInPolicy(name: string): boolean {
  // Normalizing is slow, and changes nothing in an ASCII name but its case.
  if (!/[^ -~]|keysig|\//i.test(name)) return false;
  const folded = name
    .normalize('NFKC')
    .replace(/[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]/g, '')
    .toLowerCase();
  return name.includes('/') || /^(\.keysign|keysig~\d)[. ]*($|[:\\])/.test(folded);
}

/** A directory's name as git sorts it. */
const SORTED_AS = `${POLICY_DIRECTORY}/`;

export function policyIdOf(tree: GitObject): PolicyId {
  // git stops searching a tree at the first name that sorts later, so it misses the directory in a tree that is out of
  // order.
  let [isPast, isHidden] = [false, false];
  function isWanted(name: string): boolean {
    isHidden ||= isPast && name === POLICY_DIRECTORY;
    isPast ||= name > SORTED_AS;
    return mayLandInPolicy(name);
  }
  try {
    const entries = parseTree(contentOf(tree, 'tree'), tree.id.length, isWanted);
    return entries
      .map(({ mode, id, name }) => `${name === POLICY_DIRECTORY && !isHidden ? mode : 'alias'} ${id}`)
      .join(' ');
  } catch (error) {
    if (isUnreadable(error)) return `unreadable ${tree.id}`;
    throw error;
  }
}

export async function policyIdsIn(objects: ObjectReader, commits: readonly GitObject[]): Promise<PolicyId[]> {
  const treeIds = commits.map(({ data }) => (data && treeOf(data)) || null);
  const trees = (await objects.readAll(treeIds.filter((id) => id !== null))).values();
  let last = '';
  return treeIds.map((treeId) => {
    const tree = treeId && trees.next().value;
    const id = tree ? policyIdOf(tree) : '';
    // Nearly all ids are equal, so reusing one string saves memory.
    if (id !== last) last = id;
    return last;
  });
}

export async function policyIdAt(objects: ObjectReader, commit: string): Promise<PolicyId> {
  const [id = ''] = await policyIdsIn(objects, [await objects.read(commit)]);
  return id;
}

function asDirectoryId(object: Pick<GitObject, 'id' | 'type'> | null): PolicyId {
  return object?.type === 'tree' ? `${TREE_MODE} ${object.id}` : '';
}

/** Like `policyIdAt`, but as git resolves the path: only a directory with exactly that name counts. */
export async function directoryIdAt(objects: ObjectReader, commit: string): Promise<PolicyId> {
  return asDirectoryId(await objects.find(`${commit}:${POLICY_DIRECTORY}`));
}

/** `directoryIdAt` for many commits, in one git process. */
export async function directoryIds(objects: ObjectReader, commits: readonly string[]): Promise<PolicyId[]> {
  return (await objects.identify(commits.map((commit) => `${commit}:${POLICY_DIRECTORY}`))).map(asDirectoryId);
}

export async function hasSeal(objects: ObjectReader, commit: string): Promise<boolean> {
  return (await objects.find(`${commit}:${POLICY_SEAL}`)) !== null;
}
