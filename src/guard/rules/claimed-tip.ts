// git moves a ref only if it stands where the client has claimed, and it looks after the hook has run. Some rules depend
// on where the ref stood, so for their refs the claim must be what was judged.
import { type Rule, refuseRef } from './rule.js';

const NO_CLAIM = 'only a server is told where the pusher takes the ref to be';

export const claimedTip: Rule = {
  name: 'Claimed tip',
  notAt: { 'pre-push': NO_CLAIM, range: NO_CLAIM, ci: NO_CLAIM, audit: NO_CLAIM },
  async apply(judging, update) {
    const { ref, tip, claimed = null } = update;
    const { refs, settings } = judging.change;
    if (!ref || !tip || claimed === (refs.refs.get(ref) ?? null)) return [];
    const { authority } = await judging.inspector();
    const matters =
      ref === settings.policyRef || authority.terms.trustMerges || (await authority.allowRules(ref)).length > 0;
    return refuseRef(update, matters ? 'it has moved meanwhile: fetch, and push again' : null);
  },
};
