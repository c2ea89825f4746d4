// The policy that is in force at a tip of the policy branch, once each change that led to it from the root has been found
// to be its maintainers'. Without that, whoever serves the branch could choose whom a clone trusts.
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { ObjectReader } from '../git/objects.js';
import { forAudit, type PolicyBranch } from './branch.js';
import { policyIdAt } from './ids.js';
import { Inspector, presentRoots } from './inspector.js';
import type { Policy, SoundPolicy } from './policies.js';
import type { SealedAuthority } from './sealed/authority.js';
import type { Landing } from './sealed/fit.js';
import type { GuardSettings } from './settings.js';

export interface PolicyInForce {
  readonly policy: SoundPolicy;
  /** For an unsealed policy, it names the tip and has no seal. */
  readonly landing: Landing;
  /** Whether any policy up to it has had trustMerges. */
  mayHaveVouched(): Promise<boolean>;
}

/** A seal that is refused, such as one that is dated ahead, spoils those that follow it too. */
export async function newestPolicyOf(sealed: SealedAuthority): Promise<Policy> {
  const fault = [...sealed.faults.values()].find(({ isOfPolicy }) => isOfPolicy)?.reason;
  return fault ? { fault } : sealed.policyOf(sealed.newest);
}

export async function policyInForce(
  lookup: Lookup,
  objects: ObjectReader,
  settings: GuardSettings,
  tip: string,
): Promise<PolicyInForce> {
  await presentRoots(lookup.context, objects, settings, false);
  const open = (branch: PolicyBranch): Promise<Inspector> =>
    Inspector.open(lookup, { settings, objects, heads: [tip], branch, purpose: 'audit' });
  // With the tip given, a key that the settings revoke does not undo the seals that it has signed.
  const { sealed } = await open({ ...forAudit([tip]), tip });
  const unsealed = sealed ? null : (await open(forAudit([tip]))).unsealed;
  const policy = await (sealed ? newestPolicyOf(sealed) : unsealed?.authenticate(tip));
  const mayHaveVouched = async (): Promise<boolean> =>
    Boolean(await (sealed?.mayHaveVouched() ?? unsealed?.hasGranted(({ trustMerges }) => trustMerges)));
  const landing = sealed?.newest ?? { commit: tip, id: await policyIdAt(objects, tip), seal: null, sealers: [] };
  if (policy?.fault === null) return { policy, landing, mayHaveVouched };
  throw new KeysignError(
    'settings',
    `the policy on ${settings.policyRef} cannot be trusted: ${policy?.fault}`,
    `to see each commit at fault, run: keysign check --history ${tip}`,
  );
}
