// `Signer.decrypt` for a key in memory.
import { constants, diffieHellman, type KeyObject, privateDecrypt } from 'node:crypto';
import { KeysignError, malformed } from '../errors.js';
import { ecdsaKey, type PublicKey, toKeyObject } from './public-key.js';

export function decryptLocally(key: PublicKey, privateKey: KeyObject, inputs: readonly Buffer[]): Buffer[] {
  if (privateKey.asymmetricKeyType === 'rsa-pss')
    throw new KeysignError('key-unusable', 'the key is for RSA-PSS only, so it cannot decrypt', 'name another key');
  try {
    return inputs.map((input) =>
      key.type === 'ecdsa'
        ? diffieHellman({ privateKey, publicKey: toKeyObject(ecdsaKey(key.curve, input)) })
        : privateDecrypt({ key: privateKey, padding: constants.RSA_NO_PADDING }, input),
    );
  } catch {
    throw malformed('the private key is damaged');
  }
}
