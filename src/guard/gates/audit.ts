// `audit`: refs as they stand, as a change that brings them all from nowhere.
import type { Lookup } from '../../git/lookup.js';
import type { ObjectReader } from '../../git/objects.js';
import { peel, tagNameOf } from '../../history/tags.js';
import { forAudit } from '../../policy/branch.js';
import { presentRoots } from '../../policy/inspector.js';
import type { GuardSettings } from '../../policy/settings.js';
import { type Change, moveOf } from '../change.js';
import { type Decision, judgeChange } from '../judge.js';
import type { ChangeListener } from '../ledger.js';

export interface AuditScope extends Pick<Change, 'checkpoints' | 'remembered'> {
  readonly settings: GuardSettings & { readonly policyRef: string };
  /** The policy branch's tip. Its own history is judged only if it is among the refs. */
  readonly tip: string;
  readonly refs: readonly (readonly [ref: string, id: string])[];
}

export async function judgeRefs(
  lookup: Lookup,
  objects: ObjectReader,
  { tip, refs, ...scope }: AuditScope,
  listener: ChangeListener = { problems() {} },
): Promise<Decision> {
  const { settings } = scope;
  await presentRoots(lookup.context, objects, settings, false);
  const updates = await Promise.all(
    refs.map(async ([ref, id]) => moveOf(settings, ref, null, await peel(objects, id, tagNameOf(ref)))),
  );
  const change: Change = {
    ...scope,
    gate: 'audit',
    updates,
    refs: { refs: new Map(refs), aliases: new Map() },
    trunk: { ref: settings.policyRef, tip },
    admitted: [],
    published: updates.flatMap((update) => update.tip?.commit ?? []),
    signers: async () => ({ branch: forAudit([tip]) }),
  };
  return judgeChange(lookup, objects, change, listener);
}
