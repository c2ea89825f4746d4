// What is new to the policy branch must pass an audit, whichever ref has it already. A site can make a branch without
// running any hook, and a commit that nobody has judged could then change the policy:
//
//     A---B-------M    main
//          \     /
//           C---D      on the server already, and judged again as it lands
import { excluding } from '../../git/rev-list.js';
import { CommitGraph } from '../../history/graph.js';
import { judgeNewCommits } from '../new-commits.js';
import { vouchByMerges } from '../vouching.js';
import { NOTHING_MOVES, type Rule } from './rule.js';

export const landing: Rule = {
  name: 'Landing on the policy branch',
  notAt: { audit: NOTHING_MOVES },
  async apply(judging, update) {
    const { ref, tip, starts } = update;
    if (!tip?.commit || ref === null || ref !== judging.change.settings.policyRef) return [];
    const { inspector, graph, admitted, tainted } = await judging.once(judgeNewCommits);
    const areOwn = (commits: readonly string[]): boolean => commits.every((id) => starts.includes(id));
    if (tainted.has(tip.commit) || areOwn([...admitted]) || areOwn(graph.boundaryUnder([tip.commit]))) return [];

    const auditor = inspector.forOldCommits();
    const brought = new CommitGraph();
    for await (const findings of auditor.commits([], [tip.commit, ...excluding(starts)]))
      for (const finding of findings) brought.add(finding);
    await vouchByMerges(auditor, brought, [update]);
    return [...brought.refused.values()].reverse();
  },
};
