// A sealed policy stays in force: the commit that has landed it stays on the policy branch's first-parent line, and the
// tip has it. A request is judged as its merge.

import { isAncestor } from '../../git/rev-list.js';
import type { Finding } from '../../history/finding.js';
import { policyIdAt } from '../../policy/ids.js';
import type { Inspector } from '../../policy/inspector.js';
import { POLICY_DIRECTORY } from '../../policy/layout.js';
import { unsealedVerdict } from '../../policy/sealed/authority.js';
import type { Detour } from '../../policy/sealed/branch.js';
import { UNTRUSTED_PAST } from '../../policy/sealed/line.js';
import type { Sealing } from '../../policy/sealed/open.js';
import { hasHappened, type Update } from '../change.js';
import type { Judging } from '../judging.js';
import { judgeNewCommits } from '../new-commits.js';
import { exceptHint, REBASE_WITHOUT_APPROVALS } from '../remedies.js';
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
  if (!from || !tip?.commit || !(await isAncestor(context, from, tip.commit))) return [];
  if (hasHappened(change)) return [`put the branch back at ${from}, and then merge or squash the change`];
  if ('precedesSeal' in detour && (await isAncestor(context, from, detour.precedesSeal)))
    return [`first push what comes before it: git push origin ${detour.precedesSeal}:${change.settings.policyRef}`];
  return [await rebaseHint(judging)];
}

async function rebaseHint(judging: Judging): Promise<string> {
  const { terms } = (await judging.inspector()).authority;
  const command = terms.approvals.length > 0 ? `git fetch && ${REBASE_WITHOUT_APPROVALS}` : 'git pull --rebase';
  return `to put your commits after the server's, run: ${command}`;
}

/** Whether a merge has put the server's commits after a seal of the pusher's own, or that seal before its own base. */
async function isPullAcrossOwnSeal({ context, objects, change }: Judging, { branch }: Sealing): Promise<boolean> {
  const { before, line, formerly } = branch;
  if (hasHappened(change) || before === null || before === line.tip || before === line.floor) return false;
  if (line.steps.isOnLine(before) || !(await isAncestor(context, before, line.tip))) return false;
  return (await policyIdAt(objects, line.tip)) !== formerly.id;
}

/** For a step that the policy branch has on the server, and that cannot be made again. */
function badStepHint(inspector: Inspector, { object: { id }, verdict }: Finding): string {
  return verdict.isOfPolicy
    ? 'a refused seal has landed; unless only its date is ahead, a maintainer must make a new root: keysign policy init'
    : exceptHint(inspector, `the published commit ${id.slice(0, 7)}`, id);
}

async function ruleHints(
  judging: Judging,
  { branch: { line, merge, before } }: Sealing,
  offenders: readonly Finding[],
): Promise<string[]> {
  const { context, change } = judging;
  const inspector = await judging.inspector();
  const served = hasHappened(change) ? line.tip : before;
  for (const finding of offenders) {
    const { object, verdict } = finding;
    const isOfStep =
      inspector.sealed?.faults.has(object.id) || (verdict.status === 'not-allowed' && verdict.cause !== 'unsealed');
    if (
      served &&
      isOfStep &&
      object.type === 'commit' &&
      line.steps.isOnLine(object.id) &&
      (await isAncestor(context, object.id, served))
    )
      return [badStepHint(inspector, finding)];
  }
  const unsealed = offenders.filter(({ verdict }) => verdict.cause === 'unsealed');
  if (unsealed.length === 0) return [];
  const restore = (commit: string): string =>
    `git restore --source ${commit.slice(0, 12)} --staged --worktree :/${POLICY_DIRECTORY}`;
  const swallowed = merge?.swallowed ?? unsealed.map(({ object }) => line.swallowed.get(object.id)).find(Boolean);
  if (swallowed) return [`make the merge again, and before you commit it, run: ${restore(swallowed)}`];
  if (unsealed.some(({ verdict }) => verdict.isOfPolicy))
    return ['a seal that is refused cannot stay in the history: drop its commit, and have a maintainer seal anew'];
  if (before && unsealed.some(({ verdict }) => verdict.reason?.startsWith(UNTRUSTED_PAST)))
    return [
      `once a maintainer has read all of ${POLICY_DIRECTORY} at ${before.slice(0, 7)}, make that the root here and in each clone: keysign policy trust ${before}`,
    ];
  const sound = line.inForce.seal ? line.inForce.commit : before;
  return [
    `to have a change to ${POLICY_DIRECTORY} count, each maintainer who is needed runs: keysign policy seal`,
    ...(sound ? [`to drop the change, run this and commit: ${restore(sound)}`] : []),
  ];
}

export const seal: Rule = {
  name: 'The sealed policy stays in force',
  apply: async (judging, update) => (update.tip?.commit ? findingsOn(judging, update, update.tip.commit) : []),
  async remedy(judging, update, offenders) {
    const sealing = judging.hasRun(judgeNewCommits) && (await judging.inspector()).sealing;
    if (!sealing || (update.ref !== null && !isOfPolicyBranch(judging.change, update))) return [];
    const { detour } = sealing.branch;
    if (detour) return detourHint(judging, update, detour);
    return (await isPullAcrossOwnSeal(judging, sealing))
      ? [await rebaseHint(judging)]
      : ruleHints(judging, sealing, offenders);
  },
};
