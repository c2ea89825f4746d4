// The policy as the working files have it. It is put into git's objects through an index of its own, so that nothing is
// staged before the maintainer has agreed.
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import { gitFailed, gitLine, gitLines, gitList, gitOutput } from '../git/plumbing.js';
import { findWorkTree, requireRepository } from '../git/repository.js';
import type { Context } from '../host/context.js';
import { statIfThere } from '../host/files/reading.js';
import { changeFiles, withScratchDirectory } from '../host/files/transaction.js';
import { type PolicyId, policyIdOf } from '../policy/ids.js';
import { POLICY_DIRECTORY } from '../policy/layout.js';
import { refusePolicyLinks } from '../signers/policy-directory.js';
import type { Workplace } from './served.js';

const PATHSPEC = `:(top)${POLICY_DIRECTORY}`;
/** An ignored file must not be left out: it may be a revocation. */
const ADD_ALL = ['-c', 'core.safecrlf=false', 'add', '--force', '--all', '--', PATHSPEC];

/** By their paths from the top of the work tree. */
export type NewFiles = ReadonlyMap<string, Buffer>;

/** HEAD's tree, with another policy directory. */
export interface DraftTree {
  readonly tree: string;
  readonly id: PolicyId;
}

export async function requireWorkTree(context: Context): Promise<string> {
  const top = await findWorkTree(context);
  if (top) return top;
  throw new KeysignError(
    'usage',
    'the policy is changed in a work tree, and there is none here',
    'run this in a clone',
  );
}

export async function storeObject(context: Context, type: 'blob' | 'commit', data: Buffer): Promise<string> {
  const { status, stdout, stderr } = await gitOutput(context, ['hash-object', '-w', '-t', type, '--stdin'], data);
  if (status !== 0) throw gitFailed('hash-object', status, stderr);
  return stdout.toString().trim();
}

/** The working files, with `replaced` in the place of some. */
export async function draftTree(place: Workplace, replaced: NewFiles = new Map()): Promise<DraftTree> {
  const directory = join(await requireWorkTree(place.context), POLICY_DIRECTORY);
  if (!statIfThere(directory))
    throw new KeysignError('usage', `there is no ${directory}`, 'to start a policy, run: keysign policy init');
  refusePolicyLinks(place.context, [directory]);
  const { commonDirectory } = await requireRepository(place.context, 'run this in a clone');
  const tree = await withScratchDirectory(place.context, commonDirectory, async (scratch) => {
    const context = { ...place.context, env: { ...place.context.env, GIT_INDEX_FILE: join(scratch, 'index') } };
    await gitList(context, ['read-tree', (await place.objects.find('HEAD')) ? 'HEAD' : '--empty']);
    await gitList(context, ADD_ALL);
    for (const [path, data] of replaced) {
      const blob = await storeObject(context, 'blob', data);
      await gitList(context, ['update-index', '--add', '--cacheinfo', `100644,${blob},${path}`]);
    }
    return gitLine(context, ['write-tree']);
  });
  return { tree, id: policyIdOf(await place.objects.read(tree)) };
}

/** Writes the files and stages the policy directory, which must then be just as in the draft. */
export async function stageDraft({ context }: Workplace, files: NewFiles, { tree }: DraftTree): Promise<void> {
  const top = await requireWorkTree(context);
  await changeFiles(context, () => [...files].map(([path, data]) => ({ path: join(top, path), change: () => data })));
  await gitList(context, ADD_ALL);
  if (await gitLines(context, ['diff-index', '--cached', '--quiet', tree, '--', PATHSPEC])) return;
  throw new KeysignError(
    'io',
    `git has staged another ${POLICY_DIRECTORY} than the one that was sealed`,
    'a file may have changed meanwhile, or a filter in .gitattributes may have changed it; mend that, and seal again',
  );
}

/** An unsigned commit that no ref points at. */
export function commitDraft(
  { context }: Workplace,
  { tree }: DraftTree,
  parent: string | null,
  message: string,
): Promise<string> {
  return gitLine(context, ['commit-tree', '--no-gpg-sign', ...(parent ? ['-p', parent] : []), '-m', message, tree]);
}
