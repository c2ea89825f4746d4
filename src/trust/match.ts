// Whether a signature matches its data under a key does not depend on trust. So in a long history it is worked out
// ahead of time on the thread pool, and the judge later uses that result in place of a check of its own.
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import type { CheckBatch, PoolResult } from '../crypto/thread-pool.js';
import type { Checker, Deferred, SignatureCheck } from '../crypto/verifier.js';
import type { Reading } from './x509/reading.js';

/** Whether one signature matches its payload under `key`. */
export interface Match {
  readonly key: PublicKey;
  readonly outcome: PoolResult;
  /** For X.509, the parsed signature, so that its judge need not parse it again. */
  readonly reading: Reading | undefined;
}

/** A payload, and the batch that its signature is checked in. */
export interface Ahead {
  readonly payload: Uint8Array;
  readonly batch: CheckBatch;
}

/** Queues the check that `start` makes. Until the batch has run, the result reads as a mismatch. */
export function matchAhead(
  key: PublicKey,
  { payload, batch }: Ahead,
  start: (checker: Checker<Deferred>) => SignatureCheck<Deferred>,
  reading?: Reading,
): Match {
  const outcome = batch.add((checker) => {
    const check = start(checker);
    check.update(payload);
    return check.matches();
  });
  return { key, outcome, reading };
}

/** A check that only returns the match's result. Null if there is no match, or if it was made with another key. */
export function knownCheck(match: Match | undefined, key: PublicKey | null): SignatureCheck | null {
  return match && key && (match.key === key || sameKey(match.key, key))
    ? { update() {}, matches: () => match.outcome.holds }
    : null;
}
