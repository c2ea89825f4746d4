import { mergeBases } from '../git/rev-list.js';
import { commitTip } from '../history/tags.js';
import type { Context } from '../host/context.js';
import { type Change, moveOf, type Update } from './change.js';

/**
 * The same update as a request, which is to be merged and never forced. One that is behind its base is judged from
 * where the two have parted:
 *
 *     o---P---o---B    the base
 *          \
 *           o---T      the tip
 */
export async function asRequest(context: Context, update: Update): Promise<Update> {
  const [base, head] = [update.from, update.tip?.commit];
  if (!base || !head) return update;
  const partings = await mergeBases(context, head, base);
  if (partings.includes(base)) return { ...update, base };
  return { ...update, base, from: null, starts: [base, ...partings.filter((id) => id !== head)] };
}

/**
 * Under a sealed policy, a request that is behind is judged with its base, as its merge would be. The policy branch
 * needs no update for that, since any request for it has it judged.
 */
export function withItsBase(settings: Change['settings'], request: Update): Update[] {
  const { ref, base, from } = request;
  if (!ref || !base || from || ref === settings.policyRef) return [request];
  return [request, moveOf(settings, ref, base, commitTip(base))];
}
