// Raw signature checks on Node's thread pool, for a history whose commits are all in memory.
import { verify } from 'node:crypto';
import type { HashName } from './algorithms.js';
import { digestOf } from './digest.js';
import { isEdwards, isOpenPgpComposite, type PublicKey, signsWholeMessage, toKeyObject } from './public-key.js';
import { type Checker, type Deferred, verifyMessage } from './verifier.js';

/** The result of one signature's check in a batch. */
export class PoolResult {
  /** How many parts have not passed yet: the format's own check, and each raw check that it has deferred. */
  unconfirmed = 1;

  /** True only once every part has passed. Read it after the batch has run. */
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

/** Collects chunks without copying them. */
class Gathered {
  readonly #chunks: Uint8Array[] = [];

  readonly update = (chunk: Uint8Array): void => {
    if (chunk.length > 0) this.#chunks.push(chunk);
  };

  get bytes(): Uint8Array {
    return this.#chunks.length === 1 && this.#chunks[0] ? this.#chunks[0] : Buffer.concat(this.#chunks);
  }
}

/** Checks that go to the thread pool together, because waking a thread costs as much as one check. */
export class CheckBatch {
  readonly #checks: RawCheck[] = [];
  /** The result that `add` is building, to which `#defer` attaches its raw checks. */
  #outcome = new PoolResult();

  readonly #defer = (key: PublicKey, hash: HashName | null, message: Uint8Array, raw: Buffer): boolean | Deferred => {
    // The pool runs only Node's own crypto, which may have no ML-DSA.
    if (isOpenPgpComposite(key)) return verifyMessage(key, hash, message, raw);
    if (isEdwards(key) !== (hash === null)) return false;
    const options = { key: toKeyObject(key), dsaEncoding: 'ieee-p1363' } as const;
    this.#outcome.unconfirmed++;
    this.#checks.push({ options, hash, message, raw, outcome: this.#outcome });
    return 'deferred';
  };

  readonly #checker: Checker<Deferred> = {
    verifyOrDefer: this.#defer,
    createDigest(hash) {
      const data = new Gathered();
      return { update: data.update, digest: () => digestOf(hash, data.bytes) };
    },
    createVerifier: (key, hash) => {
      const data = new Gathered();
      const matches = (raw: Buffer): boolean | Deferred =>
        signsWholeMessage(key)
          ? this.#defer(key, null, digestOf(hash, data.bytes), raw)
          : this.#defer(key, hash, data.bytes, raw);
      return { update: data.update, matches };
    },
  };

  /**
   * Runs a format's own check now, and queues the raw checks that it asks for. The result holds only if `check` does
   * not return false and all of those pass. The data that `check` feeds in must not change until the batch has run.
   */
  add(check: (checker: Checker<Deferred>) => boolean | Deferred): PoolResult {
    const outcome = new PoolResult();
    this.#outcome = outcome;
    const answer = check(this.#checker);
    if (answer === true || answer === 'deferred') outcome.unconfirmed--;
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
