// ML-DSA (FIPS 204): Node's own where it has one, else @noble/post-quantum.
import { createPrivateKey, createPublicKey, type KeyObject, sign, verify } from 'node:crypto';
import { createRequire } from 'node:module';
import { EMPTY } from '../../encoding/bytes.js';
import { der, derInteger, derOid, derSequence, TAG } from '../../encoding/der.js';
import { ML_DSA, type MlDsaLevel } from '../algorithms.js';

export const SEED_BYTES = 32;

export interface MlDsa {
  publicKeyOf(seed: Buffer): Buffer;
  sign(seed: Buffer, message: Uint8Array): Buffer;
  /** It may throw for a signature that is merely wrong. */
  verify(publicKey: Buffer, message: Uint8Array, signature: Buffer): boolean;
}

/** The tag of a private key that is only its seed: RFC 9881 section 6. */
const SEED_TAG = 0x80;

function importPublic(level: MlDsaLevel, publicKey: Buffer): KeyObject {
  const key = derSequence(derSequence(derOid(ML_DSA[level].oid)), der(TAG.bitString, Buffer.of(0), publicKey));
  return createPublicKey({ key, format: 'der', type: 'spki' });
}

function importSeed(level: MlDsaLevel, seed: Buffer): KeyObject {
  const algorithm = derSequence(derOid(ML_DSA[level].oid));
  const key = derSequence(derInteger(Buffer.of(0)), algorithm, der(TAG.octetString, der(SEED_TAG, seed)));
  return createPrivateKey({ key, format: 'der', type: 'pkcs8' });
}

function nodesOwn(level: MlDsaLevel, context: Buffer): MlDsa {
  const inContext = (key: KeyObject): { key: KeyObject } => ({ key, ...(context.length > 0 && { context }) });
  return {
    publicKeyOf: (seed) =>
      createPublicKey(importSeed(level, seed))
        .export({ format: 'der', type: 'spki' })
        .subarray(-ML_DSA[level].keyBytes),
    sign: (seed, message) => sign(null, message, inContext(importSeed(level, seed))),
    verify: (publicKey, message, signature) =>
      verify(null, message, inContext(importPublic(level, publicKey)), signature),
  };
}

/** Some versions of Node have ML-DSA and silently ignore its context, so a version number would not tell. */
function nodeHasIt(level: MlDsaLevel, context: Buffer): boolean {
  try {
    if (context.length === 0)
      return `${importPublic(level, Buffer.alloc(ML_DSA[level].keyBytes)).asymmetricKeyType}` === `ml-dsa-${level}`;
    const [own, seed, text] = [nodesOwn(level, context), Buffer.alloc(SEED_BYTES), Buffer.of(1)];
    const [publicKey, signature] = [own.publicKeyOf(seed), own.sign(seed, text)];
    return own.verify(publicKey, text, signature) && !nodesOwn(level, EMPTY).verify(publicKey, text, signature);
  } catch {
    return false;
  }
}

/**
 * `context` is FIPS 204's context string. The library is required rather than imported, because an OpenPGP
 * certificate's own signatures are checked at its first use, by callers that cannot wait.
 */
export function loadMlDsa(level: MlDsaLevel, context: Buffer = EMPTY): MlDsa {
  if (nodeHasIt(level, context)) return nodesOwn(level, context);
  // The build knows a package by just this form.
  const library: typeof import('@noble/post-quantum/ml-dsa.js') = createRequire(import.meta.url)(
    '@noble/post-quantum/ml-dsa.js',
  );
  const noble = library[`ml_dsa${level}`];
  return {
    publicKeyOf: (seed) => Buffer.from(noble.keygen(seed).publicKey),
    sign: (seed, message) => Buffer.from(noble.sign(message, noble.keygen(seed).secretKey, { context })),
    verify: (publicKey, message, signature) => noble.verify(signature, message, publicKey, { context }),
  };
}
