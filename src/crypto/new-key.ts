// Makes private keys. Node 20 can hang for ever on a key that comes straight from `generateKeyPairSync`: exporting it as
// a JWK takes a lock, which the garbage collector needs too when it frees the job that made the key. A key that is read
// back from its encoding shares no lock with that job.
import { createPrivateKey, type ED25519KeyPairOptions, generateKeyPairSync, type KeyObject } from 'node:crypto';

const ENCODED: ED25519KeyPairOptions<'der', 'der'> = {
  publicKeyEncoding: { type: 'spki', format: 'der' },
  privateKeyEncoding: { type: 'pkcs8', format: 'der' },
};

export function newPrivateKey(
  type: 'ed25519' | 'ed448' | 'rsa' | 'ec',
  options: { readonly modulusLength?: number; readonly namedCurve?: string } = {},
): KeyObject {
  // Node's types have an overload for each kind of key, and all give the same with these encodings.
  const all: typeof ENCODED = { ...options, ...ENCODED };
  const { privateKey } = generateKeyPairSync(type as 'ed25519', all);
  return createPrivateKey({ key: privateKey, format: 'der', type: 'pkcs8' });
}
