// Judges evidence of any form. The verdict depends only on the evidence and the roots, and needs no device or clock.
import type { Evidence } from '../../crypto/evidence.js';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { keyFingerprint } from '../../crypto/ssh/key.js';
import { isUnreadable } from '../../errors.js';
import type { DeviceKind, EvidenceVerdict, RejectedEvidence } from './attestation.js';
import { judgeFido } from './fido.js';
import type { Roots } from './roots.js';
import { type AnswerCheck, judgeTpm } from './tpm.js';
import { judgeYubiKey } from './yubikey.js';

export interface Inquiry {
  readonly roots: Roots;
  /** The evidence must be about one of these keys. Null accepts any key. */
  readonly keys: readonly PublicKey[] | null;
  readonly answerCheck: AnswerCheck;
}

/** The verdict for a parser's error. Any other error is rethrown. */
export function unreadableEvidence(error: unknown, kind: DeviceKind | null = null): RejectedEvidence {
  if (!isUnreadable(error)) throw error;
  const status = error.code === 'unsupported' ? 'unsupported' : 'malformed';
  return { status, kind, reason: error.message, hint: error.hints[0] };
}

function judgeByForm(evidence: Evidence, { roots, keys, answerCheck }: Inquiry): EvidenceVerdict {
  try {
    if (evidence.form === 'card') return judgeYubiKey(evidence, roots);
    return evidence.form === 'fido' ? judgeFido(evidence, roots, keys ?? []) : judgeTpm(evidence, roots, answerCheck);
  } catch (error) {
    return unreadableEvidence(error, evidence.form === 'card' ? null : evidence.form);
  }
}

export function judgeEvidence(evidence: Evidence, inquiry: Inquiry): EvidenceVerdict {
  const verdict = judgeByForm(evidence, inquiry);
  if (verdict.status !== 'good' || !inquiry.keys) return verdict;
  const { kind, key } = verdict;
  if (key && inquiry.keys.some((one) => sameKey(one, key))) return verdict;
  return { status: 'bad', kind, reason: `it is about another key${key ? `, ${keyFingerprint(key)}` : ''}` };
}
