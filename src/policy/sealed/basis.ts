// A basis is a digest of all that a verdict depends on apart from the history. What has passed is remembered with its
// basis, and is judged again under any other.
import { digestOf } from '../../crypto/digest.js';
import type { Lookup } from '../../git/lookup.js';
import { loadTimestampRoots, readAttestationRoots, readSigstoreRoot, readTrustSources } from '../../trust/load.js';
import type { TrustSource } from '../../trust/store/trust-file.js';
import type { GuardSettings } from '../settings.js';
import type { Stated } from '../terms.js';

/** Those of the settings that only ever admit more. History that was admitted under them still needs them. */
export function lenientPart({ requireIdentity, trustMerges, allowUnlogged }: Stated): Stated {
  return {
    ...(requireIdentity === false && { requireIdentity }),
    ...(trustMerges && { trustMerges }),
    ...(allowUnlogged && { allowUnlogged }),
  };
}

function basisOf(
  { since, policyRef }: GuardSettings,
  { except, allow = [], ...flags }: Stated,
  more: readonly string[],
): string {
  const inputs = [KEYSIGN_VERSION, since, policyRef, flags, allow, except && [...except], more];
  return digestOf('sha256', JSON.stringify(inputs)).toString('hex');
}

/** For a hook or `check`, which apply what the settings demand or revoke only to what has not landed. */
export function gateBasis(settings: GuardSettings): string {
  const { except } = settings.stated;
  return basisOf(settings, { ...lenientPart(settings.stated), ...(except && { except }) }, []);
}

/** For an audit, which applies all of the settings to the whole history. */
export async function auditBasis(
  lookup: Lookup,
  settings: GuardSettings,
  revoked?: readonly TrustSource[],
): Promise<string> {
  const files = [
    ...(revoked ?? (await readTrustSources(lookup, 'revoked'))),
    ...((await loadTimestampRoots(lookup))?.x509 ?? []),
    ...((await readAttestationRoots(lookup)) ?? []),
    ...[(await readSigstoreRoot(lookup)) ?? []].flat(),
  ];
  const digests = files.map(({ data }) => digestOf('sha256', data).toString('hex'));
  return basisOf(settings, settings.stated, [...digests, ...(await lookup.settings.all('gpg.minTrustLevel'))]);
}
