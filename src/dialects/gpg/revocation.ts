// keysign's revocations, for a signature that was judged without keysign's trust files.
import { isUsable } from '../../crypto/openpgp/keyring.js';
import type { Trust } from '../../trust/trust.js';

/** Why a key, or the certificate that it belongs to, is withdrawn; null if neither is. */
export async function revocationOf(trust: Trust, fingerprints: readonly string[]): Promise<string | null> {
  const { certificates } = trust.openpgp;
  for (const fingerprint of fingerprints) {
    const keyId = fingerprint.length > 40 ? fingerprint.slice(0, 16) : fingerprint.slice(-16);
    await certificates.consult(keyId);
    const key = certificates
      .holding(keyId)
      .filter(isUsable)
      .flatMap(({ keys }) => keys)
      .find((one) => one.fingerprint === fingerprint && one.crossCertified);
    const file = trust.store.revocations.ofOpenPgp(key ?? { fingerprint, keyId, publicKey: null });
    if (file) return `is revoked by ${file}`;
    if (typeof key?.revoked === 'number') return 'has been revoked by its owner';
  }
  return null;
}
