// Private keys that are held in this process: from a file's numbers to Node's key, and from that to a signer.
import {
  constants,
  createPrivateKey,
  createSign,
  type JsonWebKey,
  type KeyObject,
  privateEncrypt,
  sign,
} from 'node:crypto';
import { fromBigInt, padInteger, toBigInt } from '../encoding/bytes.js';
import { der, derInteger, derSequence, TAG } from '../encoding/der.js';
import { KeysignError, malformed, unsupported } from '../errors.js';
import { CURVES, digestInfo, EDWARDS, type HashName } from './algorithms.js';
import {
  algorithmIdentifier,
  describeKey,
  isComposite,
  isEdwards,
  type PublicKey,
  publicJwk,
  type RsaKey,
} from './public-key.js';
import type { Signer } from './signer.js';

/** OpenSSL finds some damage when it loads a key, and some only when it signs. */
function orDamaged<T>(use: () => T): T {
  try {
    return use();
  } catch {
    throw malformed('the private key is damaged');
  }
}

function importKey(make: () => JsonWebKey | Buffer): KeyObject {
  return orDamaged(() => {
    const key = make();
    return createPrivateKey(Buffer.isBuffer(key) ? { key, format: 'der', type: 'pkcs8' } : { key, format: 'jwk' });
  });
}

/** `qInverse` is the inverse of q modulo p. */
export function rsaPrivateKey(
  key: RsaKey,
  { d, p, q, qInverse }: Record<'d' | 'p' | 'q' | 'qInverse', Buffer>,
): KeyObject {
  return importKey(() => {
    const reduced = (prime: Buffer): Buffer => fromBigInt(toBigInt(d) % (toBigInt(prime) - 1n));
    const numbers = Object.entries({ d, p, q, dp: reduced(p), dq: reduced(q), qi: qInverse });
    return {
      ...publicJwk(key),
      ...Object.fromEntries(numbers.map(([name, value]) => [name, value.toString('base64url')])),
    };
  });
}

/** For the keys whose secret is one value: a scalar, or EdDSA's seed. */
export function scalarPrivateKey(key: Exclude<PublicKey, RsaKey>, secret: Buffer): KeyObject {
  if (isComposite(key))
    throw unsupported(`keysign reads an ${describeKey(key)} key only from OpenSSH's own kind of file`);
  const pkcs8 = (inner: Buffer): Buffer =>
    derSequence(derInteger(Buffer.of(0)), algorithmIdentifier(key), der(TAG.octetString, inner));
  return importKey(() => {
    if (key.type === 'dsa') return pkcs8(derInteger(secret));
    const d = padInteger(secret, key.type === 'ecdsa' ? CURVES[key.curve].bytes : EDWARDS[key.type].bytes);
    const jwk = publicJwk(key);
    return jwk
      ? { ...jwk, d: d.toString('base64url') }
      : pkcs8(derSequence(derInteger(Buffer.of(1)), der(TAG.octetString, d)));
  });
}

/** SHA-1 is there for `ssh-dss`, which has no other. */
const ALL_HASHES: readonly HashName[] = ['sha512', 'sha384', 'sha256', 'sha1'];

/** Returns a function that runs `make` at its first call and caches the result. A failure is not cached. */
export function onFirstUse<T>(make: () => T | Promise<T>): () => Promise<T> {
  let made: Promise<T> | undefined;
  return () => {
    made ??= (async () => make())();
    return made.catch((error: unknown) => {
      made = undefined;
      throw error;
    });
  };
}

/** A signer for a key in memory. `unlock` runs at the first signature, so listing a key asks for no passphrase. */
export function localSigner(publicKey: PublicKey, unlock: () => KeyObject | Promise<KeyObject>): Signer {
  const open = onFirstUse(unlock);
  return {
    publicKey,
    hashes: ALL_HASHES,
    decrypt: async (inputs) => (await import('./local-decrypt.js')).decryptLocally(publicKey, await open(), inputs),
    async signPss(message, { hash, saltLength }) {
      const key = await open();
      return orDamaged(() => sign(hash, message, { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength }));
    },
    async sign(request) {
      const key = await open();
      if (key.asymmetricKeyType === 'rsa-pss')
        throw new KeysignError(
          'key-unusable',
          'the key is for RSA-PSS only, so it signs only as X.509, with a certificate that says the same',
          'name that certificate in keysign.certificate, or use another key',
        );
      const { hash } = request;
      if (hash === null || isEdwards(publicKey)) {
        const message = await request.bytes();
        return orDamaged(() => sign(null, message, key));
      }
      if (publicKey.type === 'rsa') {
        const info = digestInfo(hash, await request.digest());
        return orDamaged(() => privateEncrypt(key, info));
      }
      // Node has no way to sign a ready digest with ECDSA or DSA.
      const state = createSign(hash);
      await request.writeTo(state);
      return orDamaged(() => state.sign({ key, dsaEncoding: 'ieee-p1363' }));
    },
  };
}
