// Whether a store revokes the key of an OpenPGP signature that may have been judged under another store.
import { isUsable } from '../../crypto/openpgp/keyring.js';
import type { TrustStore } from '../store/store.js';
import type { FullVerdict } from '../verdict.js';

type OpenPgpDetails = Extract<FullVerdict['details'], { format: 'openpgp' }>;

/** The file of signers in which the key's certificate carries its owner's revocation. */
function revokedByOwner({ keyring, openpgp }: TrustStore, keyId: string): string | null {
  const holder = keyring
    .byKeyId(keyId)
    .filter(isUsable)
    .find(({ keys }) => keys.some((key) => key.keyId === keyId && key.crossCertified && key.revoked !== null));
  return (holder && openpgp.get(holder.primary.fingerprint)?.[0]?.label) ?? null;
}

/** The file that revokes the key, or null. */
export function openPgpRevokedBy(store: TrustStore, { signedBy, packet }: OpenPgpDetails): string | null {
  const { revocations } = store;
  const keyId = signedBy?.key.keyId ?? packet.issuerKeyId ?? '';
  const named = signedBy
    ? (revocations.ofOpenPgp(signedBy.key) ?? revocations.ofOpenPgp(signedBy.certificate.primary))
    : (revocations.ofOpenPgp({ fingerprint: packet.issuerFingerprint ?? '', keyId, publicKey: null }) ??
      revocations.ofUnknownKey(keyId));
  // The store's copy of the certificate may lack the subkey.
  return (
    named ?? revokedByOwner(store, keyId) ?? (signedBy && revokedByOwner(store, signedBy.certificate.primary.keyId))
  );
}
