// The file of a challenge to a TPM. It holds no secret, so one and the same file is sent, and kept to check the answer.
import type { Challenge } from '../../crypto/evidence.js';
import { encodeSpki, parseSpki } from '../../crypto/public-key.js';
import { encodeCredential, parseCredential } from '../../crypto/tpm/credential.js';
import { KeysignError, malformed } from '../../errors.js';
import { armorParts, parseArmoredParts, partsOf, refuseOtherParts, requiredPart } from './parts.js';

const LABEL = {
  /** The file that tpm2_activatecredential reads. */
  credential: 'TPM2 CREDENTIAL',
  endorsementKey: 'PUBLIC KEY',
  name: 'TPM2 NAME',
  digest: 'TPM2 SECRET SHA256',
} as const;

export function armorChallenge({ credential, expected }: Challenge): string {
  return armorParts(
    partsOf(
      [LABEL.credential, encodeCredential(credential)],
      [LABEL.endorsementKey, expected && encodeSpki(expected.endorsementKey)],
      [LABEL.name, expected?.name],
      [LABEL.digest, expected?.digest],
    ),
  );
}

/** It also takes tpm2_makecredential's file. */
export function parseChallenge(data: Buffer): Challenge {
  const bare = parseCredential(data);
  if (bare) return { credential: bare, expected: null };
  const parts = parseArmoredParts(data);
  if (!parts.some(({ label }) => label === LABEL.credential))
    throw new KeysignError(
      'malformed',
      'it is not a challenge to a TPM',
      'name the file that keysign attestation challenge wrote',
    );
  refuseOtherParts(parts, Object.values(LABEL));
  const credential = parseCredential(requiredPart(parts, LABEL.credential));
  if (!credential) throw malformed(`its ${LABEL.credential} block is damaged`);
  const endorsementKey = parseSpki(requiredPart(parts, LABEL.endorsementKey));
  return {
    credential,
    expected: { endorsementKey, name: requiredPart(parts, LABEL.name), digest: requiredPart(parts, LABEL.digest) },
  };
}
