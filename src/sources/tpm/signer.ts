// Signing with a key in the TPM.
import { CURVES } from '../../crypto/algorithms.js';
import type { PublicKey } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { ALG, ATTRIBUTE, signsByDecrypting } from '../../crypto/tpm/structures.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { keyAccess, type TpmKey } from './access.js';
import { needsPolicy } from './replies.js';

/** With `forDecrypting`, what only signing needs is left unchecked. */
export function signingKey({ label, area, policy }: TpmKey, forDecrypting = false): PublicKey {
  const { type, attributes, scheme, key } = area;
  const unusable = (text: string): KeysignError =>
    new KeysignError('key-unusable', `${label} ${text}`, 'to make a signing key, run: keysign key generate --tpm FILE');
  if (!key)
    throw unusable(
      type === ALG.keyedHash ? 'holds sealed data or an HMAC key, not a signing key' : 'is not an RSA or ECC key',
    );
  if (!forDecrypting && !(attributes & ATTRIBUTE.sign) && !signsByDecrypting(area))
    throw unusable('is a TPM key that is not allowed to sign');
  if (attributes & ATTRIBUTE.restricted)
    throw unusable("is a restricted TPM key, which signs only the TPM's own reports");
  if (!(attributes & ATTRIBUTE.userWithAuth) && !policy) throw needsPolicy(label);
  if (policy?.unsupported) throw needsPolicy(label, `and keysign does not run its ${policy.unsupported}`);
  if (!forDecrypting && scheme && (!scheme.hash || (scheme.algorithm !== ALG.rsassa && scheme.algorithm !== ALG.ecdsa)))
    throw unusable('is bound to a scheme other than PKCS#1 v1.5 or ECDSA');
  return key;
}

export function tpmSigner(context: Context, key: TpmKey, knownOwnerPassword?: Buffer): Signer {
  const publicKey = signingKey(key, Boolean(context.decrypting));
  const access = keyAccess(context, key, knownOwnerPassword);
  // Many TPMs have no SHA-512.
  const natural = publicKey.type === 'ecdsa' ? CURVES[publicKey.curve].hash : 'sha256';
  return {
    publicKey,
    hashes: [key.area.scheme?.hash ?? natural],
    stake: access.stake,
    decrypt: async (inputs) => (await import('./decrypt.js')).decryptInTpm(key, access, inputs),
    async sign(message) {
      const [hash, digest] = [message.hash ?? natural, await message.digest()];
      return access.use((tpm, object, authorization) => tpm.sign(object, authorization, hash, digest));
    },
  };
}
