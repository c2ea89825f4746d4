// Each new commit must have a good signature, unless keysign.except or a merge admits it.
import { judgeNewCommits } from '../new-commits.js';
import { commitHints, missingBranchHints, overruledHints, unsealedHints } from '../remedies.js';
import type { Rule } from './rule.js';

export const signatures: Rule = {
  name: 'Signatures',
  /** Returns only the refused commit nearest to the tip. Listing them all for each of many refs would take too long. */
  async apply(judging, { tip }) {
    if (!tip) return [];
    const offender = (await judging.once(judgeNewCommits)).tainted.get(tip.commit ?? '');
    return offender ? [offender] : [];
  },
  async remedy(judging, update, offenders) {
    if (offenders.every(({ object }) => object.type === 'ref')) return [];
    return [
      ...(await missingBranchHints(judging)),
      ...(await overruledHints(judging, offenders)),
      ...(await unsealedHints(judging, offenders)),
      ...(await commitHints(judging, update, offenders)),
    ];
  },
};
