// Whether a signature matches its data under a key depends on no trust, so a history finds that out ahead of time.
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import { onThreadPool } from '../crypto/thread-pool.js';
import type { Checker, SignatureCheck } from '../crypto/verifier.js';
import type { Reading } from './x509/reading.js';

/** Of one signature and its payload. */
export interface Match {
  readonly key: PublicKey;
  readonly holds: boolean;
  /** An X.509 signature is parsed only by its judge, which need not do so again. */
  readonly reading: Reading | undefined;
}

export async function matchAhead(
  key: PublicKey,
  payload: Uint8Array,
  start: (checker: Checker) => SignatureCheck,
  reading?: Reading,
): Promise<Match> {
  const holds = await onThreadPool((checker) => {
    const check = start(checker);
    check.update(payload);
    return check.matches();
  });
  return { key, holds, reading };
}

/** A check that is done already, if the match is for this key; else null. */
export function knownCheck(match: Match | undefined, key: PublicKey | null): SignatureCheck | null {
  return match && key && (match.key === key || sameKey(match.key, key))
    ? { update() {}, matches: () => match.holds }
    : null;
}
