// ML-DSA-44 and Ed25519 as one key, as in OpenSSH: draft-miller-sshm-composite-sigs. Both halves sign, and both must hold.
import { digestOf } from '../digest.js';
import { type CompositeKey, halvesOf } from '../public-key.js';
import { type Checker, holds, ON_THIS_THREAD, signatureLength, verifyMessage } from '../verifier.js';
import { loadMlDsa, type MlDsa } from './ml-dsa.js';

const PREFIX = 'CompositeAlgorithmSignatures2025';
/** Part of the signed message, and also ML-DSA's context, so that neither half's signature is of any use alone. */
const LABEL = Buffer.from('COMPSIG-MLDSA44-Ed25519-SHA512');

export function loadSshMlDsa(): MlDsa {
  return loadMlDsa(44, LABEL);
}

/** The message that both halves sign. The zero is the length of the application's context, which SSH leaves empty. */
export function representative(message: Uint8Array): Buffer {
  return Buffer.concat([Buffer.from(PREFIX), LABEL, Buffer.of(0), digestOf('sha512', message)]);
}

function verifyComposite(library: MlDsa, key: CompositeKey, message: Uint8Array, raw: Buffer): boolean {
  if (raw.length !== signatureLength(key)) return false;
  const { mlDsa, edwards } = halvesOf(key);
  const signed = representative(message);
  const split = raw.length - signatureLength(edwards);
  return (
    verifyMessage(edwards, null, signed, raw.subarray(split)) &&
    holds(() => library.verify(mlDsa, signed, raw.subarray(0, split)))
  );
}

/** A checker that handles this key as well as all the others. */
export function compositeChecker(): Checker {
  const mlDsa = loadSshMlDsa();
  return {
    ...ON_THIS_THREAD,
    verifyOrDefer: (key, hash, message, raw) =>
      key.type === 'mldsa44-ed25519'
        ? hash === null && verifyComposite(mlDsa, key, message, raw)
        : verifyMessage(key, hash, message, raw),
  };
}
