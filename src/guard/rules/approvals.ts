// `approvals` in a sealed policy: each commit that changes a file needs other people's approval. That is an empty commit
// on top of it, whose trailer names the ref and a range that holds the commit:
//
//     B-----------M    main, where M is a clean merge, and so changes nothing itself
//      \         /
//       C---D---A      A approves B..D for main

import { hintWord } from '../../encoding/escape.js';
import { mergedTree } from '../../git/merge.js';
import { isAncestor } from '../../git/rev-list.js';
import type { Finding } from '../../history/finding.js';
import { notAllowed } from '../../history/judge.js';
import { approvalRulesFor } from '../../policy/approval-terms.js';
import type { SealedAuthority } from '../../policy/sealed/authority.js';
import type { Terms } from '../../policy/terms.js';
import { ApprovalWalk, type RefSpan } from '../approvals/collect.js';
import { ApprovalCounter } from '../approvals/count.js';
import { demandsOn, someOf } from '../approvals/demands.js';
import { basesOf, endsOf, hasHappened, type Update } from '../change.js';
import { findSigners, type Judging } from '../judging.js';
import { judgeNewCommits } from '../new-commits.js';
import { exceptHint } from '../remedies.js';
import { keptFor } from '../sealed.js';
import { surplusAmong } from '../surplus.js';
import type { Rule } from './rule.js';

const MERGE_WOULD = 'its merge would not be a clean one';

async function unapproved({ objects }: Judging, id: string, reason: string): Promise<Finding> {
  return { object: await objects.read(id), verdict: { ...notAllowed(null, reason), cause: 'unapproved' } };
}

/** What the policy branch has already needs no approval for another ref, and neither does what a seal keeps for it. */
async function spanOf(judging: Judging, sealed: SealedAuthority, update: Update, ref: string): Promise<RefSpan> {
  const { line, request } = sealed.branch;
  if (ref !== judging.change.settings.policyRef)
    return { ref, tips: endsOf(update), settled: [line.tip, ...(await keptFor(judging, sealed, update))] };
  const tips = [update.tip?.commit ?? [], request ? line.tip : []].flat();
  return { ref, tips, settled: line.floor ? [line.floor] : [] };
}

/** A site's merge has nobody's approval. So a request is refused if that merge would change a file of its own accord. */
async function mergeFindings(
  judging: Judging,
  sealed: SealedAuthority,
  { walk, files }: ApprovalWalk,
  { ref, base, head }: Record<'ref' | 'base' | 'head', string>,
): Promise<Finding[]> {
  const { context, change } = judging;
  const rules = approvalRulesFor((await sealed.termsFor())?.approvals ?? [], ref, change.settings.policyRef);
  if (rules.length === 0 || (await isAncestor(context, base, head)) || (await isAncestor(context, head, base)))
    return [];
  const trees = await walk.treesOf(await mergedTree(context, base, head), [base, head]);
  const demands = await demandsOn(files, trees, rules, Boolean(sealed.branch.merge?.landing));
  const paths = someOf([...new Set(demands.flatMap((demand) => demand.paths))]);
  return demands.length > 0 ? [await unapproved(judging, head, `${MERGE_WOULD}${paths && `, in ${paths}`}`)] : [];
}

async function newCounter(judging: Judging): Promise<ApprovalCounter> {
  return new ApprovalCounter((await judging.inspector()).sealed as SealedAuthority, judging.context.clock.now());
}

async function findingsOn(
  judging: Judging,
  sealed: SealedAuthority,
  update: Update,
  ref: string,
  tip: string,
): Promise<Finding[]> {
  const { inspector, graph } = await judging.once(judgeNewCommits);
  const { listing } = await judging.once(findSigners);
  const span = await spanOf(judging, sealed, update, ref);
  const walk = new ApprovalWalk(judging, sealed, span);
  const counter = await judging.once(newCounter);
  const nameOf = (commit: string): string | null => sealed.signerOf(commit)?.signer ?? null;
  const lacking: Finding[] = [];
  for (const change of await walk.changes()) {
    const { id } = change;
    if (graph.refused.has(id) || (listing && !graph.has(id))) continue;
    const { counted, shortfalls } = await counter.count(change);
    const approvals = counted.map((approval) => ({ commit: approval.id, approver: nameOf(approval.id) }));
    judging.ledger.approved({ commit: id, ref, signer: nameOf(id), approvals });
    if (shortfalls.length > 0)
      lacking.push(await inspector.except(await unapproved(judging, id, shortfalls.join('; '))));
  }
  const surplus = await surplusAmong(
    judging.context,
    lacking.map(({ object }) => object.id),
    span.settled,
  );
  const findings = lacking.filter(({ object }) => !surplus.has(object.id));
  const isPolicyBranch = ref === judging.change.settings.policyRef;
  const bases = isPolicyBranch ? (sealed.branch.request ? [sealed.branch.tip] : []) : basesOf(update);
  for (const base of bases) findings.push(...(await mergeFindings(judging, sealed, walk, { ref, base, head: tip })));
  return findings.reverse();
}

export const approvals: Rule = {
  name: 'Approvals',
  async apply(judging, update) {
    const tip = update.tip?.commit;
    const sealed = tip && (await judging.inspector()).sealed;
    if (!tip || !sealed) return [];
    const { policyRef } = judging.change.settings;
    // With no --ref, `check` takes a commit on the policy branch's line for that branch as it then stood.
    const isOnLine = update.tip?.layers.length === 0 && sealed.branch.line.steps.isOnLine(tip);
    const ref = update.ref ?? (isOnLine ? policyRef : null);
    const hasRules = (terms: Terms | null): boolean =>
      approvalRulesFor(terms?.approvals ?? [], ref ?? '', policyRef).length > 0;
    const isRuled = ref === policyRef ? await sealed.hasHad(hasRules) : hasRules(await sealed.termsFor());
    return ref && isRuled ? findingsOn(judging, sealed, update, ref, tip) : [];
  },
  async remedy(judging, { ref }, offenders) {
    const { context, change } = judging;
    const lacking = offenders.filter(({ verdict }) => verdict.cause === 'unapproved');
    if (lacking.length === 0) return [];
    const inspector = await judging.inspector();
    const { branch, hasLanded } = inspector.sealed as SealedAuthority;
    const isOnBranch = (id: string): boolean =>
      hasHappened(change) ? branch.line.steps.depthOf(id) !== undefined : hasLanded(id);
    const landed = lacking.find(({ object }) => isOnBranch(object.id))?.object.id;
    if (landed) return [exceptHint(inspector, `the published commit ${landed.slice(0, 7)}`, landed)];
    const target = ref && ref !== change.settings.policyRef ? ` --for ${hintWord(context.platform, ref)}` : '';
    const landsSeal = ref === change.settings.policyRef && branch.line.inForce.id !== branch.formerly.id;
    return [
      ...(landsSeal
        ? [
            'a seal speaks only for the step that lands it; to make its whole branch one step, merge that with: git merge --no-ff',
          ]
        : []),
      ...(lacking.some(({ verdict }) => verdict.reason?.startsWith(MERGE_WOULD))
        ? ['merge the base into the request yourself, and have that merge approved']
        : []),
      `put the commits on a branch of their own; a reviewer checks it out, and before pushing it runs: keysign approve${target}`,
    ];
  },
};
