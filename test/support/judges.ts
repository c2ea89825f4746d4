// The judges of trust, asked directly and by a clock that stands still, so that a test can name the very second.
import { CheckBatch } from '../../src/crypto/thread-pool.js';
import { compactTime } from '../../src/encoding/time.js';
import { parseSignatures } from '../../src/formats/read.js';
import { TrustStore } from '../../src/trust/store/store.js';
import { Trust } from '../../src/trust/trust.js';

export const T = Date.UTC(2026, 0, 15) / 1000;
export const CLOCK = { now: () => T, utcOffset: () => 0 };
export const DATA = Buffer.from('data');

/** For an option such as valid-before, so many seconds after `T`. */
export const stamp = (seconds) => `"${compactTime(T + seconds)}"`;

const sources = (label, entries) =>
  entries.map((entry) => ({ label, data: Buffer.isBuffer(entry) ? entry : Buffer.from(`${entry.pem ?? entry}\n`) }));

export const storeOf = (signers, revoked = []) =>
  new TrustStore(CLOCK, sources('signers', signers), sources('revoked', revoked));

export const trustOf = (signers, { revoked, ...options } = {}) => new Trust(storeOf(signers, revoked), options);

export const parsed = (signature) => parseSignatures(Buffer.from(signature))[0];

export async function verdictOf(trust, signature, { data = DATA, ...circumstances } = {}) {
  const [check] = (await trust.prepare(parsed(signature)))({ now: T, namespace: 'git', ...circumstances });
  check.update(data);
  return check.finish();
}

/** A verdict in one line: `STATUS SIGNER: REASON`. */
export async function judged(...args) {
  const { status, signer, reason } = await verdictOf(...args);
  return `${status}${signer === null ? '' : ` ${signer}`}${reason === null ? '' : `: ${reason}`}`;
}

/** What `Trust.matchAhead` gives for `DATA`, once its batch has run. */
export async function matchOf(trust, signature) {
  const batch = new CheckBatch();
  const match = trust.matchAhead(parsed(signature), { payload: DATA, batch });
  await batch.run();
  return match;
}
