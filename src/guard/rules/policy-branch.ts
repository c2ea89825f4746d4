// keysign.policyRef: the branch that holds the signers only ever goes forward. Deleting or rewinding it takes no
// signature, and would undo what took a maintainer's.
import { isAncestor } from '../../git/rev-list.js';
import { hasHappened, type Update } from '../change.js';
import type { Judging } from '../judging.js';
import { judgeNewCommits } from '../new-commits.js';
import { NOTHING_MOVES, type Rule, refuseRef } from './rule.js';

const REWOUND = 'it holds the signers, so it cannot be rewound';

async function faultOf(judging: Judging, { ref, tip, from, base }: Update): Promise<string | null> {
  if (!tip) return 'it holds the signers, so it cannot be deleted';
  const { commit, layers } = tip;
  if (!commit || layers.length > 0) return 'it holds the signers, so it must be a commit';
  // The seals are followed to one tip alone, and git might take the other.
  if (judging.change.updates.some((other) => other.ref === ref && other.tip?.id !== tip.id))
    return 'it holds the signers, so one push cannot take it to two places';
  if (base !== undefined) return null;
  const { graph, tainted, inspector } = await judging.once(judgeNewCommits);
  if (from)
    return graph.lineFrom(commit).end === from || (await isAncestor(judging.context, from, commit)) ? null : REWOUND;
  // A policy is read only once its maker has passed.
  const unfit = tainted.has(commit) ? null : await inspector.unsealed?.unfitnessAsTip(commit);
  return unfit ? `it is to hold the signers, and ${unfit}` : null;
}

export const policyBranch: Rule = {
  name: 'The policy branch only goes forward',
  notAt: { range: 'a range is taken for a request, which is merged and never forced', audit: NOTHING_MOVES },
  async apply(judging, update) {
    return update.ref && update.ref === judging.change.settings.policyRef
      ? refuseRef(update, await faultOf(judging, update))
      : [];
  },
  async remedy({ change }, { tip, from }, offenders) {
    const isRewound = offenders.some(({ verdict }) => verdict.reason === REWOUND);
    if (!isRewound || !tip) return [];
    return hasHappened(change)
      ? [`put the branch back at ${from}, and undo what is wrong in a commit on top of that`]
      : ['to undo a commit that the branch has, add one that reverts it'];
  },
};
