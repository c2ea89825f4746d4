// ML-DSA-44 and Ed25519 as one key, as in OpenSSH: draft-miller-sshm-composite-sigs. Both halves sign, and both must hold.
import { COMPOSITE, EDWARDS } from '../algorithms.js';
import { digestOf } from '../digest.js';
import { type CompositeKey, type EdwardsKey, edwardsKey, isComposite } from '../public-key.js';
import { type Checker, holds, ON_THIS_THREAD, verifyMessage } from '../verifier.js';
import { loadMlDsa, type MlDsa } from './ml-dsa.js';

const PREFIX = 'CompositeAlgorithmSignatures2025';
/** Part of the signed message, and also ML-DSA's context, so that neither half's signature is of any use alone. */
export const LABEL: Buffer = Buffer.from('COMPSIG-MLDSA44-Ed25519-SHA512');

/** The message that both halves sign. The zero is the length of the application's context, which SSH leaves empty. */
export function representative(message: Uint8Array): Buffer {
  return Buffer.concat([Buffer.from(PREFIX), LABEL, Buffer.of(0), digestOf('sha512', message)]);
}

export function halvesOf({ point }: CompositeKey): [mlDsa: Buffer, ed25519: EdwardsKey] {
  const split = point.length - EDWARDS.ed25519.bytes;
  return [point.subarray(0, split), edwardsKey('ed25519', point.subarray(split))];
}

function verifyComposite(mlDsa: MlDsa, key: CompositeKey, message: Uint8Array, raw: Buffer): boolean {
  if (raw.length !== COMPOSITE.signatureBytes) return false;
  const [first, second] = halvesOf(key);
  const signed = representative(message);
  const split = raw.length - 2 * EDWARDS.ed25519.bytes;
  return (
    verifyMessage(second, null, signed, raw.subarray(split)) &&
    holds(() => mlDsa.verify(first, signed, LABEL, raw.subarray(0, split)))
  );
}

/** A checker that handles post-quantum keys as well as all the others. */
export async function compositeChecker(): Promise<Checker> {
  const mlDsa = await loadMlDsa();
  return {
    ...ON_THIS_THREAD,
    verifyOrDefer: (key, hash, message, raw) =>
      isComposite(key)
        ? hash === null && verifyComposite(mlDsa, key, message, raw)
        : verifyMessage(key, hash, message, raw),
  };
}
