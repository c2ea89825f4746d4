// What is new to the policy branch must pass an audit, whichever ref has it already. A site can make a branch without
// running any hook, and a commit that nobody has judged could then change the policy:
//
//     A---B-------M    main
//          \     /
//           C---D      on the server already, and judged again as it lands
import { excluding } from '../../git/rev-list.js';
import type { Finding } from '../../history/finding.js';
import { CommitGraph } from '../../history/graph.js';
import { notAllowed } from '../../history/judge.js';
import { parentsIn } from '../../history/signed-object.js';
import type { Inspector } from '../../policy/inspector.js';
import { POLICY_DIRECTORY } from '../../policy/layout.js';
import type { Update } from '../change.js';
import { judgeNewCommits, type NewCommits } from '../new-commits.js';
import { vouchByMerges } from '../vouching.js';
import { NOTHING_MOVES, type Rule } from './rule.js';

const WAY_OUT = `push that commit first, keep its ${POLICY_DIRECTORY} in the merge, and make any change in a commit of its own`;

async function audit(auditor: Inspector, update: Update, tip: string): Promise<CommitGraph> {
  const brought = new CommitGraph();
  for await (const findings of auditor.commits([], [tip, ...excluding(update.starts)]))
    for (const finding of findings) brought.add(finding);
  // An audit does not know the old tip, so it lets a merge vouch even where that has left the first-parent line.
  await vouchByMerges(auditor, brought, [{ ...update, from: null }]);
  return brought;
}

/**
 * A change may bring a revocation together with a merge that drops it. So each merge is also judged as if the commits
 * on the branch's line had come one at a time.
 */
async function droppingMerges({ objects, unsealed }: Inspector, brought: CommitGraph, tip: string): Promise<Finding[]> {
  const findings: Finding[] = [];
  const landed = new Set<string>();
  for (const commit of brought.lineFrom(tip).ids.reverse()) {
    const [previous] = brought.parentsOf(commit);
    for (const id of brought.under([commit], (one) => landed.has(one))) {
      landed.add(id);
      const parents = brought.parentsOf(id);
      const path = parents.length > 1 && (await unsealed?.hiddenChangeBy(id, parents, previous));
      if (!path) continue;
      const verdict = notAllowed(null, `it is a merge that drops an earlier commit's change to ${path}: ${WAY_OUT}`);
      findings.unshift({ object: await objects.read(id), parents, verdict: { ...verdict, isOfPolicy: true } });
    }
  }
  return findings;
}

/**
 * The commits that the branch has only merged so far, and that an audit would refuse on its own line:
 *
 *     A---B---M      main, where M vouches for the unsigned C
 *          \ / \
 *           C---N    A fast-forward to N puts C on the line. That another branch stands at C proves nothing.
 */
async function unfitForLine(
  { inspector, lines }: NewCommits,
  brought: CommitGraph,
  tip: string,
  from: string,
): Promise<Finding[]> {
  if (brought.lineFrom(tip).end === from) return [];
  const auditor = inspector.forOldCommits();
  const findings: Finding[] = [];
  for (const id of (await lines.beyond(tip, [from])).filter((one) => !brought.has(one))) {
    const object = await inspector.objects.read(id);
    const parents = parentsIn(object.data);
    const verdict = await auditor.authority.signature(object, parents);
    if (verdict.status !== 'good') findings.push(await auditor.except({ object, parents, verdict }));
  }
  return findings;
}

export const newToPolicyBranch: Rule = {
  name: 'New to the policy branch',
  notAt: { audit: NOTHING_MOVES },
  async apply(judging, update) {
    const { ref, tip, from, starts } = update;
    if (!tip?.commit || ref === null || ref !== judging.change.settings.policyRef) return [];
    const newCommits = await judging.once(judgeNewCommits);
    const { inspector, graph, admitted, tainted } = newCommits;
    if (!inspector.unsealed) return [];
    const areOwn = (commits: readonly string[]): boolean => commits.every((id) => starts.includes(id));
    if (tainted.has(tip.commit)) return [];
    const areAllNew = areOwn([...admitted]) || areOwn(graph.boundaryUnder([tip.commit]));
    const brought = areAllNew ? graph : await audit(inspector.forOldCommits(), update, tip.commit);
    if (!areAllNew && brought.refused.size > 0) return [...brought.refused.values()].reverse();
    if (!from) return [];
    return [
      ...(await droppingMerges(inspector, brought, tip.commit)),
      ...(await unfitForLine(newCommits, brought, tip.commit, from)),
    ];
  },
};
