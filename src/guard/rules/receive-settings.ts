// git applies receive.denyDeletes and receive.denyNonFastForwards only where a push names a branch. This applies them to
// the other guarded refs, or anybody could take a release's tag away and give its name to a branch.
import { isAncestor } from '../../git/rev-list.js';
import { peel } from '../../history/tags.js';
import type { Update } from '../change.js';
import type { Judging } from '../judging.js';
import { type Rule, refuseRef } from './rule.js';

async function faultOf({ context, settings, objects, change }: Judging, update: Update): Promise<string | null> {
  const { ref, pushedAs = ref, tip } = update;
  const before = ref && !pushedAs?.startsWith('refs/heads/') && change.refs.refs.get(ref);
  if (!before) return null;
  if (!tip)
    return (await settings.flag('receive.denyDeletes', false)) ? 'receive.denyDeletes forbids deleting it' : null;
  if (!(await settings.flag('receive.denyNonFastForwards', false))) return null;
  const { commit } = await peel(objects, before, null);
  const goesOn = commit && tip.commit && (await isAncestor(context, commit, tip.commit));
  return goesOn ? null : 'receive.denyNonFastForwards forbids moving it back or aside: choose another name';
}

const ON_SERVER = 'only the server has these settings';

export const receiveSettings: Rule = {
  name: 'Deleting or rewinding a tag',
  notAt: { 'pre-push': ON_SERVER, range: ON_SERVER, ci: ON_SERVER, audit: ON_SERVER },
  apply: async (judging, update) => refuseRef(update, await faultOf(judging, update)),
};
