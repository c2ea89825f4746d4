// A request is merged after its check, so the check works out what that merge would do to the policy. git follows
// renames, so an edit of a file elsewhere can land in the policy with no diff that shows it.
import { KeysignError } from '../../errors.js';
import { isObjectId } from '../../git/objects.js';
import { gitLine, gitOutput } from '../../git/plumbing.js';
import { mergeBases } from '../../git/rev-list.js';
import { notAllowed } from '../../history/judge.js';
import type { Context } from '../../host/context.js';
import { POLICY_DIRECTORY } from '../../policy/layout.js';
import { policyIdAt, policyIdOf } from '../../policy/unsealed/ids.js';
import { basesOf } from '../change.js';
import type { Judging } from '../judging.js';
import { judgeNewCommits } from '../new-commits.js';
import { NOTHING_MOVES, type Rule } from './rule.js';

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
async function mergedTree(context: Context, base: string, head: string): Promise<string> {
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
    `cannot tell what the merge would do to ${POLICY_DIRECTORY}: git merge-tree --write-tree failed`,
    'that takes git 2.38 or later; with an older one, first merge the base into the request, or rebase it',
  );
}

/** Whether git might merge the policy into something that neither side has. */
async function mayChangePolicy({ context, objects }: Judging, base: string, head: string): Promise<boolean> {
  const partings = await mergeBases(context, base, head);
  if (partings.includes(base) || partings.includes(head)) return false;
  // Where neither side has touched the policy, none of its files can be an end of a rename.
  const ids = await Promise.all([base, head, ...partings].map((commit) => policyIdAt(objects, commit)));
  return partings.length !== 1 || new Set(ids).size > 1;
}

const WOULD_CHANGE = 'its merge would change';
const IS_MERGED = 'a push has its merges in it, and those are judged as commits';

export const trialMerge: Rule = {
  name: "A request's merge",
  notAt: { server: IS_MERGED, 'pre-push': IS_MERGED, audit: NOTHING_MOVES },
  async apply(judging, update) {
    const { context, objects } = judging;
    const head = update.tip?.commit;
    if (!head) return [];
    const { inspector, tainted } = await judging.once(judgeNewCommits);
    for (const base of basesOf(update)) {
      if (!inspector.policy || tainted.has(head) || !(await mayChangePolicy(judging, base, head))) continue;
      const merged = policyIdOf(await objects.read(await mergedTree(context, base, head)));
      const path = await inspector.policy.hiddenChange(merged, [base, head]);
      if (path === null) continue;
      const verdict = notAllowed(null, `${WOULD_CHANGE} ${path} in a way that no maintainer has signed`);
      return [{ object: await objects.read(head), verdict: { ...verdict, isOfPolicy: true } }];
    }
    return [];
  },
  async remedy(_judging, _update, offenders) {
    return offenders.some(({ verdict }) => verdict.reason?.startsWith(WOULD_CHANGE))
      ? [`rebase the request onto its base, and make each change to ${POLICY_DIRECTORY} in a commit of its own`]
      : [];
  },
};
