// A sealed policy stays in force: the commit that has landed it stays on the policy branch's first-parent line, and the
// tip has it. A request is judged as its merge.

import { isAncestor } from '../../git/rev-list.js';
import type { Finding } from '../../history/finding.js';
import { POLICY_DIRECTORY } from '../../policy/layout.js';
import { unsealedVerdict } from '../../policy/sealed/authority.js';
import type { Detour } from '../../policy/sealed/branch.js';
import type { Update } from '../change.js';
import type { Judging } from '../judging.js';
import { judgeNewCommits } from '../new-commits.js';
import { rebaseCommand } from '../remedies.js';
import { isOfPolicyBranch } from '../sealed.js';
import { type Rule, refuseRef } from './rule.js';

function reasonFor(detour: Detour): string {
  if ('precedesSeal' in detour) return 'its first seal must come straight after what the branch has';
  const { seal, commit } = detour.loses;
  return `seal ${seal?.number} has landed in ${commit.slice(0, 7)}, which must stay on its first-parent line`;
}

async function unsealedAt({ objects }: Judging, commit: string, reason: string | null | undefined): Promise<Finding[]> {
  return reason ? [{ object: await objects.read(commit), verdict: unsealedVerdict(reason) }] : [];
}

async function findingsOn(judging: Judging, update: Update, commit: string): Promise<Finding[]> {
  const { inspector, tainted } = await judging.once(judgeNewCommits);
  if (!inspector.sealing) return [];
  const { line, detour, merge, request } = inspector.sealing.branch;
  const isItsBranch = isOfPolicyBranch(judging.change, update);
  if (isItsBranch && detour) return refuseRef(update, reasonFor(detour));
  if (commit === line.tip && (isItsBranch || (update.ref === null && update.tip?.layers.length === 0)))
    return unsealedAt(judging, commit, await line.tipFault());
  if (!isItsBranch || !merge) return [];
  if (commit !== request) return refuseRef(update, 'only one request can be judged at a time');
  const swallowed = merge.swallowed && `it brings in the seal in ${merge.swallowed.slice(0, 7)}, and does not land it`;
  const below = tainted.get(line.tip);
  return [
    ...(await unsealedAt(judging, commit, merge.unsealed ? `once it is merged, ${merge.unsealed}` : swallowed)),
    ...(below ? [below] : []),
  ];
}

async function detourHint(judging: Judging, { tip, from }: Update, detour: Detour): Promise<string[]> {
  const { context, change } = judging;
  if ('precedesSeal' in detour)
    return [`first push what comes before it: git push origin ${detour.precedesSeal}:${change.settings.policyRef}`];
  const isMerge = from && tip?.commit && change.gate !== 'ci' && (await isAncestor(context, from, tip.commit));
  const { terms } = (await judging.inspector()).authority;
  const command = terms.approvals.length > 0 ? `git fetch && ${rebaseCommand(terms)}` : 'git pull --rebase';
  return isMerge ? [`to put your commits after the seal, run: ${command}`] : [];
}

export const seal: Rule = {
  name: 'The sealed policy stays in force',
  apply: async (judging, update) => (update.tip?.commit ? findingsOn(judging, update, update.tip.commit) : []),
  async remedy(judging, update, offenders) {
    if (!judging.hasRun(judgeNewCommits)) return [];
    const { sealing } = await judging.inspector();
    if (sealing?.branch.detour && isOfPolicyBranch(judging.change, update))
      return detourHint(judging, update, sealing.branch.detour);
    const unsealed = offenders.filter(({ verdict }) => verdict.cause === 'unsealed');
    if (!sealing || unsealed.length === 0) return [];
    const { line, merge } = sealing.branch;
    const swallowed = merge?.swallowed ?? unsealed.map(({ object }) => line.swallowed.get(object.id)).find(Boolean);
    const restore = (commit: string): string =>
      `git restore --source ${commit.slice(0, 12)} --staged --worktree :/${POLICY_DIRECTORY}`;
    if (swallowed) return [`make the merge again, and before you commit it, run: ${restore(swallowed)}`];
    if (unsealed.some(({ verdict }) => verdict.isOfPolicy))
      return ['a seal that is refused cannot stay in the history: drop its commit, and have a maintainer seal anew'];
    return [
      `to have a change to ${POLICY_DIRECTORY} count, each maintainer who is needed runs: keysign policy seal`,
      `to drop the change, run this and commit: ${restore(line.inForce.commit)}`,
    ];
  },
};
