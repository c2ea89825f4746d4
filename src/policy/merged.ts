import { mergedTree } from '../git/merge.js';
import type { ObjectReader } from '../git/objects.js';
import { mergeBases } from '../git/rev-list.js';
import type { Context } from '../host/context.js';
import { type PolicyId, policyIdAt, policyIdOf } from './ids.js';

export interface MergedPolicy {
  readonly id: PolicyId;
  /** Whether git has had to merge it. Otherwise it is plainly one side's. */
  readonly isMerged: boolean;
}

/** The policy directory that merging `head` into `base` would leave. */
export async function mergedPolicy(
  { context, objects }: { context: Context; objects: ObjectReader },
  base: string,
  head: string,
): Promise<MergedPolicy> {
  const partings = await mergeBases(context, base, head);
  const ids = await Promise.all([base, head, ...partings].map((commit) => policyIdAt(objects, commit)));
  const [ofBase = '', ofHead = ''] = ids;
  if (partings.includes(base)) return { id: ofHead, isMerged: false };
  // Where neither side has touched the policy, none of its files can be an end of a rename.
  if (partings.includes(head) || (partings.length === 1 && new Set(ids).size === 1))
    return { id: ofBase, isMerged: false };
  return { id: policyIdOf(await objects.read(await mergedTree(context, base, head))), isMerged: true };
}
