// A rewound branch has nothing wrong with its signatures, and neither has a tag that was signed anew. Only an audit that
// has seen them before can tell.
import { hintWord } from '../../encoding/escape.js';
import { isAncestor } from '../../git/rev-list.js';
import { passesThrough } from '../../policy/sealed/steps.js';
import type { Update } from '../change.js';
import type { Judging } from '../judging.js';
import { type Rule, refuseRef } from './rule.js';

const SINCE_THEN = 'since the last audit';

async function rewriteOf({ context, objects, change }: Judging, { ref, tip }: Update): Promise<string | null> {
  const seen = ref && change.remembered?.refs.get(ref);
  if (!seen || !tip || seen === tip.id) return null;
  const then = seen.slice(0, 7);
  if (tip.tagName !== null) return `it has been moved ${SINCE_THEN}, from ${then}`;
  const commit = (await objects.find(seen)) && tip.commit;
  if (commit && (await passesThrough(context, commit, seen))) return null;
  if (!commit || !(await isAncestor(context, seen, commit)))
    return `it has been rewound ${SINCE_THEN}, and has lost ${then}`;
  const landing = change.remembered?.landing;
  if (!landing || (await passesThrough(context, commit, landing))) return null;
  return `the seal that landed in ${landing.slice(0, 7)} has left its first-parent line ${SINCE_THEN}`;
}

const NO_MEMORY = 'only `keysign audit` remembers where a ref has stood';

export const rewrites: Rule = {
  name: 'Rewrites since the last audit',
  notAt: { server: NO_MEMORY, 'pre-push': NO_MEMORY, range: NO_MEMORY, ci: NO_MEMORY },
  apply: async (judging, update) => refuseRef(update, await rewriteOf(judging, update)),
  async remedy({ context, change }, { ref }, offenders) {
    if (!ref || !offenders.some(({ verdict }) => verdict.reason?.includes(SINCE_THEN))) return [];
    const hasLostRoot = change.settings.since.includes(change.remembered?.refs.get(ref) ?? '');
    return [
      ...(hasLostRoot ? ['if you have just started the policy, push the branch first'] : []),
      `if its maintainers meant that, run: keysign audit --accept-rewrite ${hintWord(context.platform, ref)}`,
    ];
  },
};
