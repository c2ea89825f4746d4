// Raw signature checks on Node's thread pool, for a history whose commits are all in memory.
import { verify } from 'node:crypto';
import { digestOf, type HashName } from './algorithms.js';
import { isEdwards, type PublicKey, toKeyObject } from './public-key.js';
import type { Checker } from './verifier.js';

/** The checks of a batch are handed over together, after it has been read: waking a thread costs as much as a check. */
function verifyLater(key: PublicKey, hash: HashName | null, message: Uint8Array, raw: Buffer): Promise<boolean> {
  const options = { key: toKeyObject(key), dsaEncoding: 'ieee-p1363' } as const;
  return new Promise((resolve) => {
    // Not queueMicrotask, which does several times the work.
    void Promise.resolve().then(() => {
      try {
        verify(hash, message, options, raw, (error, holds) => resolve(!error && holds));
      } catch {
        resolve(false);
      }
    });
  });
}

/** Data that is in memory already. */
class Gathered {
  readonly #chunks: Uint8Array[] = [];

  readonly update = (chunk: Uint8Array): void => {
    if (chunk.length > 0) this.#chunks.push(chunk);
  };

  get bytes(): Uint8Array {
    return this.#chunks.length === 1 && this.#chunks[0] ? this.#chunks[0] : Buffer.concat(this.#chunks);
  }
}

/**
 * Runs a format's own check, and puts its raw check off. `check` is told that this holds, so it must be of the kind
 * that can only fail when it does not. The data that it feeds in must stay as it is until the answer has come.
 */
export function onThreadPool(check: (checker: Checker) => boolean): Promise<boolean> {
  const pending: Promise<boolean>[] = [];
  const verifyMessage: Checker['verifyMessage'] = (key, hash, message, raw) =>
    isEdwards(key) === (hash === null) && pending.push(verifyLater(key, hash, message, raw)) > 0;
  const isSound = check({
    verifyMessage,
    createDigest(hash) {
      const data = new Gathered();
      return { update: data.update, digest: () => digestOf(hash, data.bytes) };
    },
    createVerifier(key, hash) {
      const data = new Gathered();
      const matches = (raw: Buffer): boolean =>
        isEdwards(key)
          ? verifyMessage(key, null, digestOf(hash, data.bytes), raw)
          : verifyMessage(key, hash, data.bytes, raw);
      return { update: data.update, matches };
    },
  });
  if (!isSound) return Promise.resolve(false);
  return pending.length === 1 && pending[0] ? pending[0] : Promise.all(pending).then((all) => all.every(Boolean));
}
