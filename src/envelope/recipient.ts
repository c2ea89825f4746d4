// What the two kinds of recipient share: key-transport.ts has RSA's, and key-agreement.ts has ECDH's.
import { HASHES, type HashName } from '../crypto/algorithms.js';
import { digestOf } from '../crypto/digest.js';
import type { PublicKey } from '../crypto/public-key.js';
import type { X509Certificate } from '../crypto/x509/certificate.js';
import { uint32 } from '../encoding/bytes.js';
import { der, derSequence, TAG } from '../encoding/der.js';

/** One copy of the content key, encrypted for one certificate. */
export interface EnvelopeRecipient {
  names(certificate: X509Certificate): boolean;
  /**
   * How to get a content key of `keyBytes` with the private half of `key`. Null if it is plainly for another key.
   * Throws if it is damaged, or has an algorithm that keysign does not know. It looks at nothing secret.
   */
  attempt(key: PublicKey, keyBytes: number): KeyAttempt | null;
}

export interface KeyAttempt {
  /** For `Signer.decrypt`. */
  readonly input: Buffer;
  /** The content key, from the signer's result. It may be a wrong one. Null only where that gives nothing away. */
  finish(result: Buffer): Buffer | null;
}

export function issuerAndSerial({ issuer, serial }: X509Certificate): Buffer {
  return derSequence(issuer.raw, der(TAG.integer, Buffer.from(serial, 'hex')));
}

/** Digests of the seed, a counter and `suffix`. MGF1 counts from 0, and X9.63's key derivation from 1. */
export function expand(hash: HashName, seed: Buffer, from: 0 | 1, suffix: Buffer, length: number): Buffer {
  const blocks = Array.from({ length: Math.ceil(length / HASHES[hash].bytes) }, (_, index) =>
    digestOf(hash, seed, uint32(from + index), suffix),
  );
  return Buffer.concat(blocks, length);
}
