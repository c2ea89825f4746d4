// What merging a request would do to the policy. git follows renames, so an edit of a file elsewhere can land in it.
import { KeysignError } from '../../errors.js';
import { isObjectId } from '../../git/objects.js';
import { gitList, gitOutput } from '../../git/plumbing.js';
import type { Context } from '../../host/context.js';
import type { Finding } from '../finding.js';
import { notAllowed } from '../judge.js';
import { POLICY_DIRECTORY } from '../policy/ids.js';
import { mergeBases } from './range.js';

/** By path, the mode and the id of each file. A path has one character for each of its bytes. */
type Files = ReadonlyMap<string, string>;

/** No program runs, and each rename is found that a site might find. */
const PLAIN_MERGE = [
  'core.attributesFile=/dev/null',
  'core.fsmonitor=false',
  'core.hooksPath=/dev/null',
  'merge.default=text',
  'merge.renormalize=false',
  'merge.renames=true',
  'merge.directoryRenames=true',
  'merge.renameLimit=1000000',
].flatMap((setting) => ['-c', setting]);

async function policyFiles(context: Context, treeish: string): Promise<Files> {
  const args = ['ls-tree', '-r', '-z', '--full-tree', treeish, '--', POLICY_DIRECTORY];
  const { status, stdout } = await gitOutput(context, args, '', true);
  if (status !== 0) throw new KeysignError('io', `git cannot list ${POLICY_DIRECTORY} in ${treeish}`);
  const entries = stdout.toString('latin1').split('\0').filter(Boolean);
  return new Map(entries.map((entry) => [entry.slice(entry.indexOf('\t') + 1), entry.slice(0, entry.indexOf('\t'))]));
}

/**
 * The tree of the merge, which has markers where there are conflicts. Attributes choose merge drivers, and the work tree
 * and the index are the change under test. So git is given its own directory as the work tree, and no index.
 */
async function mergedTree(context: Context, base: string, head: string): Promise<string> {
  const [directory = ''] = await gitList(context, ['rev-parse', '--absolute-git-dir']);
  const [emptyTree = ''] = await gitList(context, ['hash-object', '-t', 'tree', '--stdin']);
  const env = {
    ...context.env,
    GIT_ATTR_NOSYSTEM: '1',
    GIT_ATTR_SOURCE: emptyTree,
    GIT_INDEX_FILE: `${directory}/keysign-no-index`,
    GIT_TERMINAL_PROMPT: '0',
  };
  const place = ['-C', directory, `--git-dir=${directory}`, `--work-tree=${directory}`];
  const merge = ['merge-tree', '--write-tree', '--no-messages', '--allow-unrelated-histories', base, head];
  const { status, stdout } = await gitOutput({ ...context, env }, [...place, ...PLAIN_MERGE, ...merge], '', true);
  const [tree = ''] = stdout.toString().split('\n', 1);
  if ((status === 0 || status === 1) && isObjectId(tree)) return tree;
  throw new KeysignError(
    'unsupported',
    `cannot tell what the merge would do to ${POLICY_DIRECTORY}: git merge-tree --write-tree failed`,
    'that takes git 2.38 or later; with an older one, first merge the base into the request, or rebase it',
  );
}

function pathsIn(...versions: readonly Files[]): string[] {
  return [...new Set(versions.flatMap((files) => [...files.keys()]))];
}

/** The first file that the merge does not simply take from the side that has changed it. */
function unaccountedFor(merged: Files, ours: Files, theirs: Files, shared: readonly Files[]): string | undefined {
  return pathsIn(merged, ours, theirs).find((path) => {
    const isTakenFrom = (side: Files, other: Files): boolean =>
      merged.get(path) === side.get(path) && [side, ...shared].some((files) => files.get(path) === other.get(path));
    return !isTakenFrom(ours, theirs) && !isTakenFrom(theirs, ours);
  });
}

/** Why the head may not be merged into the base; null if it may. No exception covers that. */
export async function judgeMerge(context: Context, base: string, head: string): Promise<Finding | null> {
  const partings = await mergeBases(context, base, head);
  if (partings.includes(base) || partings.includes(head)) return null;
  const [ours, theirs] = await Promise.all([policyFiles(context, base), policyFiles(context, head)]);
  const shared: Files[] = partings.length > 0 ? [] : [new Map()];
  for (const parting of partings) shared.push(await policyFiles(context, parting));
  // Where neither side has touched the policy, none of its files can be an end of a rename.
  const isUntouched = (path: string): boolean =>
    [theirs, ...shared].every((files) => files.get(path) === ours.get(path));
  if (partings.length === 1 && pathsIn(ours, theirs, ...shared).every(isUntouched)) return null;

  const merged = await policyFiles(context, await mergedTree(context, base, head));
  const path = unaccountedFor(merged, ours, theirs, shared);
  if (path === undefined) return null;
  const { stdout: data } = await gitOutput(context, ['cat-file', 'commit', head], '');
  const reason = `its merge would change ${Buffer.from(path, 'latin1').toString()} in a way that none of its commits does`;
  return { object: { id: head, type: 'commit', data }, judgement: { ...notAllowed(null, reason), isOfPolicy: true } };
}
