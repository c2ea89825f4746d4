// `verify --at TAG`: whom a release's files are judged by, and as of when.

import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { findRepository } from '../git/repository.js';
import { judgeRefs } from '../guard/gates/audit.js';
import { Judge, STANDARDS } from '../history/judge.js';
import { splitTag } from '../history/signed-object.js';
import { peel } from '../history/tags.js';
import { memoryDirectory } from '../policy/audited.js';
import { policyInForce } from '../policy/in-force.js';
import { judgeUnder } from '../policy/policies.js';
import { ancestryOf } from '../policy/sealed/root.js';
import { passesThrough } from '../policy/sealed/steps.js';
import type { TrustSource } from '../trust/store/trust-file.js';
import { servedForAudit } from './audit.js';
import { readAuditMemory } from './memory.js';
import { plainPolicies } from './propose.js';
import { inRepository, type Workplace } from './served.js';

export interface TrustAtTag {
  readonly signers: readonly TrustSource[];
  /** The newest policy's. */
  readonly revoked: readonly TrustSource[];
  /** The later of the tag's date and that of the seal that judges it. */
  readonly time: number;
}

async function trustAt(place: Workplace, ref: string, id: string): Promise<TrustAtTag> {
  const { context, objects } = place;
  const { settings, tip } = await servedForAudit(place);
  const { landing, policy: newest } = await policyInForce(place, objects, settings, tip);
  if (!landing.seal) throw new KeysignError('usage', '--at takes a tag only under a sealed policy', 'give it a time');
  const memory = readAuditMemory(context, (await memoryDirectory(place)) ?? '');
  const audited = memory?.since.join() === settings.since.join() ? memory.landing : null;
  if (audited && !((await objects.find(audited)) && (await passesThrough(context, tip, audited))))
    throw new KeysignError('settings', 'the policy branch has lost a seal since the last audit', 'run: keysign audit');
  // The tag is judged even if the settings leave it unguarded.
  const guarding = { ...settings, protect: [ref], leftOut: [] };
  const { offenders, passedOtherwise } = await judgeRefs(place, objects, {
    settings: guarding,
    tip,
    refs: [[ref, id]],
    remembered: { refs: new Map(Object.entries(memory?.seen ?? {})), landing: null },
  });
  const fault = offenders[0]?.verdict;
  if (fault)
    throw new KeysignError(
      'settings',
      `${ref} does not pass the policy: ${fault.reason ?? fault.status}`,
      'run: keysign audit',
    );

  const now = context.clock.now();
  const [tag] = (await peel(objects, id, null)).layers;
  const signedAt = tag?.data && splitTag(tag.data, tag.id)?.time;
  const judge = new Judge({ ...STANDARDS.audit, now });
  const policies = await plainPolicies(place);
  const isKept = passedOtherwise > 0 && landing.seal.keeps.some((kept) => kept.ref === ref && kept.id === id);
  for await (const [policyId, seal] of ancestryOf(objects, landing.id)) {
    const policy = await policies.get(policyId);
    const verdict = tag && (await judgeUnder(policy, 'signers', judge.read(tag), { notBefore: seal?.date }));
    if (policy.fault !== null || (isKept && verdict?.status !== 'good')) continue;
    const signers = [...policy.files.signers, ...policy.files.maintainers];
    return { signers, revoked: newest.files.revoked, time: Math.min(now, Math.max(signedAt || now, seal?.date ?? 0)) };
  }
  throw new KeysignError(
    'settings',
    `${ref} is kept, and no policy here has passed it, so none says who could sign its files`,
    'name the key that signed them, with --key',
  );
}

/** Null where no policy is set, and there is no such tag. */
export async function trustAtTag(lookup: Lookup, name: string): Promise<TrustAtTag | null> {
  if ((await findRepository(lookup.context)) === null) return null;
  const ref = name.startsWith('refs/tags/') ? name : `refs/tags/${name}`;
  return inRepository(lookup, async (place) => {
    const id = place.own.refs.get(ref);
    if (id) return trustAt(place, ref, id);
    if (!place.guard.policyRef) return null;
    const hint = 'fetch the tag, or write a time as 2026-01-31 or 2026-01-31T12:00:00Z';
    throw new KeysignError('usage', `--at ${name} is not a time, nor a tag in this repository`, hint);
  });
}
