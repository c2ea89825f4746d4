// Under a sealed policy, a commit can pass for another's sake: because a kept commit stands on it, or because a merge on
// another ref has vouched for it. That does not let it stand on its own:
//
//     A---B-------M    main, where M vouches for the unsigned C
//          \     /
//           --C--      no ref may end here, or go on from here
import type { Finding } from '../../history/finding.js';
import { parentsIn } from '../../history/signed-object.js';
import type { SealedAuthority } from '../../policy/sealed/authority.js';
import { endsOf, type Update } from '../change.js';
import type { Judging } from '../judging.js';
import { keptAmong } from '../keeping.js';
import { judgeNewCommits } from '../new-commits.js';
import { isOfPolicyBranch } from '../sealed.js';
import type { Rule } from './rule.js';

/** The update's commits that are kept, or vouched for, only for some other ref. */
async function excusedElsewhere(judging: Judging, sealed: SealedAuthority, update: Update): Promise<Finding[]> {
  const { graph, excused, isVouchedFor } = await judging.once(judgeNewCommits);
  const { line } = sealed.branch;
  // What the policy branch has is judged as a part of that branch, whichever ref leads to it.
  const isStep = (commit: string): boolean => line.steps.depthOf(commit) !== undefined;
  const isOtherRef = update.ref !== null && !isOfPolicyBranch(judging.change, update);
  const reached = graph.under(excused.size > 0 ? endsOf(update) : [], (id) => isOtherRef && isStep(id));
  const findings = [...reached].flatMap((id) => (isVouchedFor(update, id) ? [] : (excused.get(id) ?? [])));
  const own = new Set(keptAmong(sealed, graph, findings, (commit) => reached.has(commit) || isStep(commit)));
  return findings.filter((finding) => !own.has(finding));
}

/** The commits on the tip's line that the policy branch has merged, and that the newest policy would not pass. */
async function onlyVouched(judging: Judging, sealed: SealedAuthority, tip: string): Promise<Finding[]> {
  const { inspector, graph, lines, surplus } = await judging.once(judgeNewCommits);
  const { line } = sealed.branch;
  const kept = new Set(sealed.newest.seal?.keeps.map(({ id }) => id));
  const findings: Finding[] = [];
  for (const id of await lines.beyond(tip, [line.tip])) {
    if (kept.has(id)) break;
    if (graph.has(id) && !surplus.has(id) && line.steps.depthOf(id) === undefined) continue;
    const object = await judging.objects.read(id);
    const parents = parentsIn(object.data);
    const verdict = await sealed.atSigningTime(object);
    if (verdict.status !== 'good') findings.push(await inspector.except({ object, parents, verdict }));
  }
  return findings;
}

async function mayHaveVouched(judging: Judging): Promise<boolean> {
  return Boolean(await (await judging.inspector()).sealed?.mayHaveVouched());
}

export const ownLine: Rule = {
  name: 'Kept and vouched commits on another ref',
  async apply(judging, update) {
    const tip = update.tip?.commit;
    const sealed = tip && (await judging.inspector()).sealed;
    if (!tip || !sealed) return [];
    const { change } = judging;
    const isOtherRef = (update.ref !== null || change.gate === 'audit') && !isOfPolicyBranch(change, update);
    return [
      ...(await excusedElsewhere(judging, sealed, update)),
      ...(isOtherRef && (await judging.once(mayHaveVouched)) ? await onlyVouched(judging, sealed, tip) : []),
    ];
  },
};
