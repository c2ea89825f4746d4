// The ways out of a refusal that depend on the signer's key alone.
import type { Finding } from '../history/finding.js';
import type { Cause, FullVerdict } from '../trust/verdict.js';

function hintForUntrusted(cause: Cause | undefined, admin: string): string {
  if (cause === 'no-current-crl') return `ask ${admin} to add the authority's current CRL to the revocations`;
  if (cause === 'identity-not-listed')
    return `to have a keyless identity trusted, ask ${admin} for: keysign signers add EMAIL sigstore:ISSUER-URL`;
  return `to have a key trusted, give ${admin} the output of: keysign key export`;
}

/** A key's owner can renew a certificate, but cannot undo what the trust files say. */
function hintForEnded({ details }: FullVerdict, isSealed: boolean): string {
  if (isSealed)
    return 'the key has ended, and only a seal can change that; to see which keys are valid, run: keysign policy show';
  const isByFiles =
    details?.format === 'ssh'
      ? !details.sshsig.identity.certificate
      : details?.format !== 'sigstore' && details?.fault === 'retired';
  return isByFiles
    ? 'the key is retired, or does not count yet: have a new one trusted'
    : 'renew the key, or have a new one trusted';
}

/** Where the signers are listed. */
export type SignersPlace = 'settings' | 'unsealed' | 'sealed';

/** What to do about the keys that have signed the offenders. */
export function keyHints(offenders: readonly Pick<Finding, 'verdict'>[], place: SignersPlace): string[] {
  const has = (...statuses: string[]): boolean => offenders.some(({ verdict }) => statuses.includes(verdict.status));
  const admin = place === 'settings' ? 'an admin' : 'a maintainer';
  const strangers = offenders.filter(({ verdict }) => ['untrusted', 'unknown-key'].includes(verdict.status));
  return [
    ...new Set(strangers.map(({ verdict }) => hintForUntrusted(verdict.cause, admin))),
    has('wrong-identity') && 'user.email must be an address that the key is trusted for',
    offenders.some(({ verdict }) => verdict.unattested) &&
      `sign with a key in a device, and give ${admin} the output of: keysign attestation make`,
    ...new Set(
      offenders.flatMap(({ verdict }) =>
        verdict.status === 'expired' ? hintForEnded(verdict, place === 'sealed') : [],
      ),
    ),
    has('revoked') && 'a revoked key never counts again: sign with another, and have that trusted',
  ].filter((hint) => typeof hint === 'string');
}
