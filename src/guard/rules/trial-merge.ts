// A request is merged after its check, so the check works out what that merge would do to the policy. git follows
// renames, so an edit of a file elsewhere can land in the policy with no diff that shows it.
import { notAllowed } from '../../history/judge.js';
import { POLICY_DIRECTORY } from '../../policy/layout.js';
import { mergedPolicy } from '../../policy/merged.js';
import { basesOf } from '../change.js';
import { judgeNewCommits } from '../new-commits.js';
import { NOTHING_MOVES, type Rule } from './rule.js';

const WOULD_CHANGE = 'its merge would change';
const IS_MERGED = 'a push has its merges in it, and those are judged as commits';

export const trialMerge: Rule = {
  name: "A request's merge",
  notAt: { server: IS_MERGED, 'pre-push': IS_MERGED, audit: NOTHING_MOVES },
  async apply(judging, update) {
    const head = update.tip?.commit;
    if (!head) return [];
    const { inspector, tainted } = await judging.once(judgeNewCommits);
    if (!inspector.unsealed || tainted.has(head)) return [];
    for (const base of basesOf(update)) {
      const { id, isMerged } = await mergedPolicy(judging, base, head);
      const path = isMerged ? await inspector.unsealed.hiddenChange(id, [base, head]) : null;
      if (path === null) continue;
      const verdict = notAllowed(null, `${WOULD_CHANGE} ${path} in a way that no maintainer has signed`);
      return [{ object: await judging.objects.read(head), verdict: { ...verdict, isOfPolicy: true } }];
    }
    return [];
  },
  async remedy(_judging, _update, offenders) {
    return offenders.some(({ verdict }) => verdict.reason?.startsWith(WOULD_CHANGE))
      ? [
          `have its author rebase the request onto its base, and make each change to ${POLICY_DIRECTORY} in a commit of its own`,
          `a maintainer who rebases or squashes it signs that change to ${POLICY_DIRECTORY}, and must read it first`,
        ]
      : [];
  },
};
