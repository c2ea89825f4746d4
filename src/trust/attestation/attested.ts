// What the evidence in the trust files shows of each key, under one set of roots. Only a call that needs it loads it.
import { fidoApplication, type PublicKey } from '../../crypto/public-key.js';
import { keyFingerprint } from '../../crypto/ssh/key.js';
import type { KeptEvidence } from '../store/evidence-lines.js';
import type { TrustSource } from '../store/trust-file.js';
import { type Attestation, type EvidenceVerdict, touchShortfall } from './attestation.js';
import { parseEvidence } from './evidence.js';
import { judgeEvidence, unreadableEvidence } from './judge.js';
import { Roots } from './roots.js';

/** What is asked of a key beyond its evidence. */
export interface TouchDemand {
  readonly requireTouch: boolean;
  /** Whether the signature is a FIDO one with the user-presence flag. */
  readonly wasTouched: boolean;
}

export class AttestedKeys {
  readonly #lines: ReadonlyMap<string, readonly KeptEvidence[]>;
  readonly #roots: Roots;
  /** Cached by fingerprint, for this call only: the agent shares the store between calls that may have other roots. */
  readonly #verdicts = new Map<string, readonly EvidenceVerdict[]>();

  constructor(lines: ReadonlyMap<string, readonly KeptEvidence[]>, roots: readonly TrustSource[] | null) {
    this.#lines = lines;
    this.#roots = new Roots(roots);
  }

  #judge({ base64, where }: KeptEvidence, keys: readonly PublicKey[] | null): EvidenceVerdict {
    let verdict: EvidenceVerdict;
    try {
      const evidence = parseEvidence(Buffer.from(base64, 'base64'));
      verdict = judgeEvidence(evidence, { roots: this.#roots, keys, answerCheck: 'vouched' });
    } catch (error) {
      verdict = unreadableEvidence(error);
    }
    return verdict.status === 'good' ? verdict : { ...verdict, reason: `${where}: ${verdict.reason}` };
  }

  /** A verdict for each line of evidence under the key's fingerprint. The evidence itself must be about the key too. */
  verdictsOf(key: PublicKey): readonly EvidenceVerdict[] {
    const fingerprint = keyFingerprint(key);
    const verdicts =
      this.#verdicts.get(fingerprint) ?? this.#lines.get(fingerprint)?.map((line) => this.#judge(line, [key])) ?? [];
    if (verdicts.length > 0) this.#verdicts.set(fingerprint, verdicts);
    return verdicts;
  }

  /** The keys that accepted evidence is about, listed or not. */
  keys(): PublicKey[] {
    const verdicts = [...this.#lines.values()].flat().map((line) => this.#judge(line, null));
    return verdicts.flatMap((verdict) => (verdict.status === 'good' && verdict.key ? [verdict.key] : []));
  }

  /** Why a signature by this key is not allowed; null if it is. */
  shortfall(key: PublicKey | null, { requireTouch, wasTouched }: TouchDemand): string | null {
    const verdicts = key ? this.verdictsOf(key) : [];
    const accepted = verdicts.filter((verdict): verdict is Attestation => verdict.status === 'good');
    if (!key || accepted.length === 0) {
      const [refusal] = verdicts.filter((verdict) => verdict.status !== 'good');
      const fault = refusal
        ? `the key's evidence is refused: ${refusal.reason}`
        : 'there is no evidence that the key was made inside a device';
      return `${requireTouch ? 'keysign.requireTouch' : 'keysign.requireAttestation'} is set, and ${fault}`;
    }
    if (!requireTouch) return null;
    if (fidoApplication(key) !== undefined)
      return wasTouched ? null : 'keysign.requireTouch is set, and the FIDO key was not touched for this signature';
    const faults = accepted.map(touchShortfall);
    return faults.includes(null) ? null : `keysign.requireTouch is set, and ${faults[0]}`;
  }
}
