import { mergeBases } from '../git/rev-list.js';
import type { Context } from '../host/context.js';
import type { Update } from './change.js';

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
