// A public half as a service sends it.
import { CURVES, type HashName } from '../../crypto/algorithms.js';
import { type PublicKey, parseSpki, toKeyObject } from '../../crypto/public-key.js';
import { parseArmor } from '../../encoding/armor.js';
import { EMPTY } from '../../encoding/bytes.js';
import { about } from '../../errors.js';
import type { JsonFields } from './fields.js';

/** The key that `read` finds, once it is known to be a valid one. */
export function keyIn({ subject }: JsonFields, read: () => PublicKey): PublicKey {
  try {
    const key = read();
    toKeyObject(key);
    return key;
  } catch (error) {
    throw about(`the public key in ${subject}`, error);
  }
}

export function pemKey(fields: JsonFields, name: string): PublicKey {
  const text = fields.text(name);
  return keyIn(fields, () => parseSpki(parseArmor(text).blocks[0]?.data ?? EMPTY));
}

/** For a service that ties each curve to one hash, and RSA to none. */
export function usualHashes(key: PublicKey): HashName[] {
  return key.type === 'ecdsa' ? [CURVES[key.curve].hash] : ['sha512', 'sha384', 'sha256'];
}

/** The number in a hash's name, which the services' names for algorithms have too. */
export function hashBits(hash: HashName): string {
  return hash.slice('sha'.length);
}
