// Raw signature checks on Node's thread pool, for a history whose commits are all in memory.
import { verify } from 'node:crypto';
import type { HashName } from './algorithms.js';
import { digestOf } from './digest.js';
import { isEdwards, type PublicKey, toKeyObject } from './public-key.js';
import type { Checker } from './verifier.js';

/** What has come of one format's check. */
export class PoolResult {
  /** The format's own check, and each raw one. Only a yes takes one away. */
  unconfirmed = 1;

  /** False until its batch has run. */
  get holds(): boolean {
    return this.unconfirmed === 0;
  }
}

interface RawCheck {
  readonly options: Parameters<typeof verify>[2];
  readonly hash: HashName | null;
  readonly message: Uint8Array;
  readonly raw: Buffer;
  readonly outcome: PoolResult;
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

/** Checks that are handed over together, because waking a thread costs as much as one of them. */
export class CheckBatch {
  readonly #checks: RawCheck[] = [];
  /** Of the check that is being added. */
  #outcome = new PoolResult();

  readonly #putOff = (key: PublicKey, hash: HashName | null, message: Uint8Array, raw: Buffer): boolean => {
    if (isEdwards(key) !== (hash === null)) return false;
    const options = { key: toKeyObject(key), dsaEncoding: 'ieee-p1363' } as const;
    this.#outcome.unconfirmed++;
    this.#checks.push({ options, hash, message, raw, outcome: this.#outcome });
    return true;
  };

  readonly #checker: Checker = {
    verifyMessage: this.#putOff,
    createDigest(hash) {
      const data = new Gathered();
      return { update: data.update, digest: () => digestOf(hash, data.bytes) };
    },
    createVerifier: (key, hash) => {
      const data = new Gathered();
      const matches = (raw: Buffer): boolean =>
        isEdwards(key)
          ? this.#putOff(key, null, digestOf(hash, data.bytes), raw)
          : this.#putOff(key, hash, data.bytes, raw);
      return { update: data.update, matches };
    },
  };

  /**
   * Runs a format's own check, and puts its raw check off. `check` is told that this holds, so it must be of the kind
   * that can only fail when it does not. The data that it feeds in must stay as it is until the batch has run.
   */
  add(check: (checker: Checker) => boolean): PoolResult {
    const outcome = new PoolResult();
    this.#outcome = outcome;
    if (check(this.#checker)) outcome.unconfirmed--;
    return outcome;
  }

  run(): Promise<void> {
    const checks = this.#checks.splice(0);
    return new Promise((resolve) => {
      let running = checks.length;
      function settle(outcome: PoolResult, holds: boolean): void {
        if (holds) outcome.unconfirmed--;
        if (--running === 0) resolve();
      }
      if (running === 0) resolve();
      for (const { options, hash, message, raw, outcome } of checks) {
        try {
          verify(hash, message, options, raw, (error, holds) => settle(outcome, !error && holds));
        } catch {
          settle(outcome, false);
        }
      }
    });
  }
}
