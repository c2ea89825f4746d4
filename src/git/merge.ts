// The merge that a site would make of a request.
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { isObjectId } from './objects.js';
import { gitLine, gitOutput } from './plumbing.js';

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

/**
 * The tree of the merge, which has markers where there are conflicts. Attributes choose merge drivers, and the work tree
 * and the index are the change under test. So git is given its own directory as the work tree, and no index.
 */
export async function mergedTree(context: Context, base: string, head: string): Promise<string> {
  const directory = await gitLine(context, ['rev-parse', '--absolute-git-dir']);
  const emptyTree = await gitLine(context, ['hash-object', '-t', 'tree', '--stdin']);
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
    'cannot tell what the merge would do: git merge-tree --write-tree failed',
    'that takes git 2.38 or later; with an older one, first merge the base into the request, or rebase it',
  );
}
