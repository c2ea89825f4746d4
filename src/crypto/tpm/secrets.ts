// Sharing a secret with a TPM's key, and deriving keys from it: part 1 of the TPM 2.0 Library specification.
import { createECDH, createHmac, publicEncrypt, randomBytes } from 'node:crypto';
import { uint32 } from '../../encoding/bytes.js';
import { unsupported } from '../../errors.js';
import { HASHES, type HashName } from '../algorithms.js';
import { digestOf } from '../digest.js';
import { toKeyObject } from '../public-key.js';
import { type PublicArea, sized } from './structures.js';

const CURVE_NAMES: Readonly<Record<string, string>> = {
  'P-256': 'prime256v1',
  'P-384': 'secp384r1',
  'P-521': 'secp521r1',
};

export function hmac(hash: HashName, key: Buffer, ...parts: Buffer[]): Buffer {
  return createHmac(hash, key).update(Buffer.concat(parts)).digest();
}

/** KDFa for up to one block of the hash, which is all that a session or a credential needs. */
export function derive(
  hash: HashName,
  key: Buffer,
  label: string,
  context: readonly Buffer[],
  bytes: number = HASHES[hash].bytes,
): Buffer {
  return hmac(hash, key, uint32(1), Buffer.from(`${label}\0`), ...context, uint32(8 * bytes)).subarray(0, bytes);
}

/** A fresh seed, and the same sealed so that only the holder of this key can read it, and only for this purpose. */
export function sealSeed(
  { key, nameHash }: Pick<PublicArea, 'key' | 'nameHash'>,
  purpose: 'SECRET' | 'IDENTITY',
): { seed: Buffer; sealed: Buffer } {
  const label = Buffer.from(`${purpose}\0`);
  if (key?.type === 'rsa') {
    const seed = randomBytes(HASHES[nameHash].bytes);
    return { seed, sealed: publicEncrypt({ key: toKeyObject(key), oaepHash: nameHash, oaepLabel: label }, seed) };
  }
  if (key?.type !== 'ecdsa') throw unsupported('the TPM offers no key to protect the password with');
  // This throws for a point that is not on the curve.
  toKeyObject(key);
  const exchange = createECDH(CURVE_NAMES[key.curve] ?? '');
  const point = exchange.generateKeys();
  const middle = (point.length + 1) / 2;
  const [x, y] = [point.subarray(1, middle), point.subarray(middle)];
  const seed = digestOf(
    nameHash,
    uint32(1),
    exchange.computeSecret(key.point),
    label,
    x,
    key.point.subarray(1, middle),
  );
  return { seed, sealed: Buffer.concat([sized(x), sized(y)]) };
}
