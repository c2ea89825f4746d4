// Checks raw signatures: PKCS#1 v1.5 for RSA, r‖s at fixed width for ECDSA and DSA, RFC 8032 for EdDSA.
import { createHash, createVerify, publicDecrypt, verify } from 'node:crypto';
import { padInteger } from '../encoding/bytes.js';
import { derUnsigned, parseDerSequence } from '../encoding/der.js';
import { malformed } from '../errors.js';
import type { Sink } from '../host/payload.js';
import { COMPOSITES, CURVES, digestInfo, EDWARDS, type HashName, ML_DSA } from './algorithms.js';
import { loadMlDsa } from './post-quantum/ml-dsa.js';
import {
  type CompositeKey,
  halvesOf,
  isComposite,
  isEdwards,
  isOpenPgpComposite,
  type PublicKey,
  type RsaKey,
  signsWholeMessage,
  toKeyObject,
} from './public-key.js';

export function signatureLength(key: PublicKey): number {
  if (isComposite(key)) {
    const { level, edwards } = COMPOSITES[key.type];
    return ML_DSA[level].signatureBytes + 2 * EDWARDS[edwards].bytes;
  }
  if (key.type === 'rsa') return key.n.length;
  if (key.type === 'dsa') return 2 * key.q.length;
  return 2 * (key.type === 'ecdsa' ? CURVES[key.curve].bytes : EDWARDS[key.type].bytes);
}

/** The raw form, from RSA's one integer or the others' two. */
export function joinSignature(key: PublicKey, integers: readonly Buffer[]): Buffer {
  const count = key.type === 'rsa' ? 1 : 2;
  if (integers.length !== count) throw malformed('the signature does not have the shape that its key gives');
  const width = signatureLength(key) / count;
  const raw = Buffer.allocUnsafe(count * width);
  integers.forEach((integer, index) => {
    raw.set(padInteger(integer, width), index * width);
  });
  return raw;
}

export function splitSignature(key: PublicKey, raw: Buffer): Buffer[] {
  return key.type === 'rsa' ? [raw] : [raw.subarray(0, raw.length / 2), raw.subarray(raw.length / 2)];
}

/** The raw form of an ECDSA or DSA signature in DER. */
export function signatureFromDer(key: PublicKey, data: Buffer): Buffer {
  return joinSignature(key, parseDerSequence(data).map(derUnsigned));
}

/**
 * Runs a check, with an exception as false: OpenSSL throws for some wrong signatures, such as one above the modulus.
 */
export function holds(check: () => boolean): boolean {
  try {
    return check();
  } catch {
    return false;
  }
}

/** For OpenPGP's composite keys, whose halves each sign the message as it is. */
function bothHalvesHold(key: CompositeKey, message: Uint8Array, raw: Buffer): boolean {
  const { mlDsa, edwards } = halvesOf(key);
  const split = signatureLength(edwards);
  if (raw.length !== signatureLength(key) || !verifyMessage(edwards, null, message, raw.subarray(0, split)))
    return false;
  // Loaded outside `holds`: if a missing library read as a wrong signature, a revocation would be passed over.
  const library = loadMlDsa(COMPOSITES[key.type].level);
  return holds(() => library.verify(mlDsa, message, raw.subarray(split)));
}

/** `hash` is null for a key that takes the message itself. SSH's composite key needs `postQuantumChecker`. */
export function verifyMessage(key: PublicKey, hash: HashName | null, message: Uint8Array, raw: Buffer): boolean {
  if (isOpenPgpComposite(key)) return hash === null && bothHalvesHold(key, message, raw);
  if (isEdwards(key) !== (hash === null)) return false;
  const object = toKeyObject(key);
  return holds(() => verify(hash, message, { key: object, dsaEncoding: 'ieee-p1363' }, raw));
}

export function verifyRsaDigest(key: RsaKey, hash: HashName, digest: Buffer, raw: Buffer): boolean {
  const object = toKeyObject(key);
  return holds(() => publicDecrypt(object, raw).equals(digestInfo(hash, digest)));
}

/**
 * What the thread pool's checker answers in place of true or false: the check is queued, and its result is not known
 * yet. The types below take it as their `Later` parameter. By default that is `never`, so the answer is a plain
 * boolean.
 */
export type Deferred = 'deferred';

export interface Verifier<Later = never> extends Sink {
  /** Call it once, after the whole message. */
  matches(raw: Buffer): boolean | Later;
}

/** Checks a message of any size. With an EdDSA or composite key, its digest is what was signed, as in OpenPGP. */
export function createVerifier(key: PublicKey, hash: HashName): Verifier {
  if (signsWholeMessage(key)) {
    // A key that cannot be imported is an error now, and not after all the data has been read.
    toKeyObject(isComposite(key) ? halvesOf(key).edwards : key);
    const state = createHash(hash);
    return { update: (chunk) => state.update(chunk), matches: (raw) => verifyMessage(key, null, state.digest(), raw) };
  }
  const object = toKeyObject(key);
  const state = createVerify(hash);
  return {
    update: (chunk) => state.update(chunk),
    matches: (raw) => holds(() => state.verify({ key: object, dsaEncoding: 'ieee-p1363' }, raw)),
  };
}

/** The mathematical check of one signature over the data that is fed in. */
export interface SignatureCheck<Later = never> extends Sink {
  matches(): boolean | Later;
}

/** Makes the raw checks that a format's own check ends in: at once, or later on the thread pool (thread-pool.ts). */
export interface Checker<Later = never> {
  /** Like `verifyMessage`, except that the thread pool's checker only queues the check, and answers `Deferred`. */
  verifyOrDefer(key: PublicKey, hash: HashName | null, message: Uint8Array, raw: Buffer): boolean | Later;
  createVerifier(key: PublicKey, hash: HashName): Verifier<Later>;
  createDigest(hash: HashName): Sink & { digest(): Buffer };
}

export const ON_THIS_THREAD: Checker = { verifyOrDefer: verifyMessage, createVerifier, createDigest: createHash };
