// Under a sealed policy, a commit can pass for another's sake: because a kept commit stands on it, or because a merge on
// another ref has vouched for it. That does not let it stand on its own:
//
//     A---B-------M    main, where M vouches for the unsigned C
//          \     /
//           --C--      no ref may end here, or go on from here
import type { Finding } from '../../history/finding.js';
import { parentsIn } from '../../history/signed-object.js';
import type { SealedAuthority } from '../../policy/sealed/authority.js';
import { endsOf, stoodAt, type Update } from '../change.js';
import { findSigners, type Judging } from '../judging.js';
import { keptAmong, keptBelow } from '../keeping.js';
import { judgeNewCommits, signedTagTargets } from '../new-commits.js';
import { isFromOtherLine } from '../retired-keys.js';
import { isOfPolicyBranch } from '../sealed.js';
import { surplusAmong } from '../surplus.js';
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

/** The surplus among the excused commits too. Like any search for it, this is only for what would be refused. */
async function wholeSurplus(judging: Judging): Promise<Set<string>> {
  const { excused, surplus, admitted } = await judging.once(judgeNewCommits);
  const suspects = (await judging.once(findSigners)).listing ? [] : excused.keys();
  return new Set([...surplus, ...(await surplusAmong(judging.context, suspects, [...admitted]))]);
}

/** The commits on the tip's line that the policy branch has merged, and that the newest policy would not pass. */
async function onlyVouched(
  judging: Judging,
  sealed: SealedAuthority,
  tip: string,
  surplus: ReadonlySet<string>,
): Promise<Finding[]> {
  const { inspector, graph, lines } = await judging.once(judgeNewCommits);
  const { line } = sealed.branch;
  const kept = new Set(sealed.newest.seal?.keeps.map(({ id }) => id));
  const findings = new Map<string, Finding>();
  for (const id of await lines.beyond(tip, [line.tip])) {
    if (kept.has(id)) break;
    if (graph.has(id) && !surplus.has(id) && line.steps.depthOf(id) === undefined) continue;
    const object = await judging.objects.read(id);
    const parents = parentsIn(object.data);
    const verdict = await sealed.atSigningTime(object);
    if (verdict.status !== 'good') findings.set(id, await inspector.except({ object, parents, verdict }));
  }
  const keepable = [...findings].flatMap(([id, { verdict }]) => (verdict.status === 'revoked' ? [] : id));
  for (const id of await keptBelow(judging, sealed, tip, keepable)) findings.delete(id);
  return [...findings.values()];
}

async function knownLines(judging: Judging): Promise<Set<string>> {
  return (await judging.once(judgeNewCommits)).lines.union(stoodAt(judging.change));
}

/** Whether a guarded ref is known to have stood at the commit. */
async function hasStood(judging: Judging, sealed: SealedAuthority, commit: string): Promise<boolean> {
  return (
    sealed.newest.seal?.keeps.some(({ id }) => id === commit) ||
    (await judging.once(knownLines)).has(commit) ||
    (await judging.once(signedTagTargets)).includes(commit) ||
    isFromOtherLine(judging, await judging.inspector(), commit)
  );
}

/**
 * An old commit that becomes a tip, or comes onto the policy branch's line, must pass as a new one. Its key may have
 * signed it after its end, with an earlier date, and only a merge got it in. An audit cannot tell that.
 */
async function failingAsNew(
  judging: Judging,
  sealed: SealedAuthority,
  update: Update,
  tip: string,
): Promise<Finding[]> {
  const { inspector, graph, lines, passedAsOld } = await judging.once(judgeNewCommits);
  const { before, request } = sealed.branch;
  // A request's head is to be merged, and becomes no tip.
  if (before === null || update.ref === null || request || update.base !== undefined) return [];
  const isPolicyBranch = isOfPolicyBranch(judging.change, update);
  const newOnLine = await lines.beyond(tip, [before, ...update.starts]);
  const findings: Finding[] = [];
  for (const id of isPolicyBranch ? newOnLine : newOnLine.slice(0, 1)) {
    if (graph.refused.has(id) || (isPolicyBranch && !sealed.hasLanded(id) && !passedAsOld.has(id))) continue;
    const object = await judging.objects.read(id);
    const verdict = await sealed.asNew(object);
    if (verdict.status === 'good') continue;
    // On another ref, the other checks decide on a commit that fails at its signing time too.
    if (!isPolicyBranch && (await sealed.atSigningTime(object)).status !== 'good') continue;
    if (await hasStood(judging, sealed, id)) continue;
    findings.push(await inspector.except({ object, parents: parentsIn(object.data), verdict }));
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
    const elsewhere = await excusedElsewhere(judging, sealed, update);
    const surplus =
      elsewhere.length > 0 ? await judging.once(wholeSurplus) : (await judging.once(judgeNewCommits)).surplus;
    const findings = elsewhere.filter(({ object }) => !surplus.has(object.id));
    if (!(await judging.once(mayHaveVouched))) return findings;
    return [
      ...findings,
      ...(isOtherRef ? await onlyVouched(judging, sealed, tip, surplus) : []),
      ...(await failingAsNew(judging, sealed, update, tip)),
    ];
  },
};
