// Whether a signature matches its data under a key depends on no trust, so a history finds that out ahead of time.
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import type { CheckBatch, PoolResult } from '../crypto/thread-pool.js';
import type { Checker, Deferred, SignatureCheck } from '../crypto/verifier.js';
import type { Reading } from './x509/reading.js';

/** Of one signature and its payload. */
export interface Match {
  readonly key: PublicKey;
  readonly outcome: PoolResult;
  /** An X.509 signature is parsed only by its judge, which need not do so again. */
  readonly reading: Reading | undefined;
}

/** A payload, and the batch that its signature is checked in. */
export interface Ahead {
  readonly payload: Uint8Array;
  readonly batch: CheckBatch;
}

/** It is of use once the batch has run. */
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

/** A check that is done already, if the match is for this key; else null. */
export function knownCheck(match: Match | undefined, key: PublicKey | null): SignatureCheck | null {
  return match && key && (match.key === key || sameKey(match.key, key))
    ? { update() {}, matches: () => match.outcome.holds }
    : null;
}
