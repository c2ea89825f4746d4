// Counts the findings on a change, and passes each to the listener once no rule can alter it.
import { type Finding, passes } from '../history/finding.js';
import { type Stamps, StampTally } from './stamps.js';

/** A commit that needs approvals for a ref, with those that count. */
export interface ApprovedChange {
  readonly commit: string;
  readonly ref: string;
  /** Null unless its signature is good. */
  readonly signer: string | null;
  readonly approvals: readonly { readonly commit: string; readonly approver: string | null }[];
}

export interface ChangeListener {
  /** Hears of entries in the trust files that could not be read. */
  problems(problems: readonly string[]): void;
  /** Hears how many commits have been judged so far. */
  readonly progress?: (count: number) => void;
  /** Gets each new commit's finding as soon as its signature is judged, which a rule may yet overrule. */
  readonly judged?: (findings: readonly Finding[]) => void;
  readonly approved?: (change: ApprovedChange) => void;
  /** Gets each finding once, in the order of listing. */
  readonly findings?: ((findings: readonly Finding[]) => void) | undefined;
}

export interface Totals {
  readonly total: number;
  readonly hasTags: boolean;
  /** How many are excepted, or vouched for. */
  readonly passedOtherwise: number;
  readonly stamps?: Stamps;
}

export class Ledger {
  readonly #listener: ChangeListener;
  /** By id, the commits that the listener has yet to get. */
  readonly #held = new Map<string, Finding>();
  /** By id, what the rules have found on commits beyond their signatures. */
  readonly #revised = new Map<string, Finding>();
  /** The commits that the listener has got as refused. */
  readonly #refusedAtOnce = new Set<string>();
  /** The findings on tags and refs. */
  readonly #others: Finding[] = [];
  readonly #passedOtherwise = new Set<string>();
  readonly #stamps = new StampTally();
  #isListed: (commit: string) => boolean = () => false;
  #total = 0;

  constructor(listener: ChangeListener) {
    this.#listener = listener;
  }

  approved(change: ApprovedChange): void {
    this.#listener.approved?.(change);
  }

  warn(problems: readonly string[]): void {
    this.#listener.problems(problems);
  }

  /**
   * `isListed` tells whether a commit has been counted. The ledger does not keep those ids itself, as there may be
   * millions.
   */
  startListing(isListed: (commit: string) => boolean): void {
    this.#isListed = isListed;
  }

  /**
   * Takes the findings on a batch of new commits. If a rule may still change them, the listener gets them only at
   * `close`. If a rule refuses one that was taken for final, the listener gets it a second time.
   */
  list(findings: readonly Finding[], areFinal: boolean): void {
    for (const finding of findings) this.#count(finding);
    this.#listener.judged?.(findings);
    this.#listener.progress?.(this.#total);
    if (!this.#listener.findings) return;
    if (areFinal) {
      this.#listener.findings(findings);
      for (const finding of findings) if (!passes(finding)) this.#refusedAtOnce.add(finding.object.id);
    } else
      for (const { object, verdict, passedAs } of findings)
        this.#held.set(object.id, {
          object: { ...object, data: null },
          verdict: { ...verdict, details: null },
          passedAs,
        });
  }

  /** Takes a rule's findings. One on a commit replaces any earlier one that let the commit pass. */
  add(findings: readonly Finding[]): void {
    for (const finding of findings) {
      if (finding.object.type === 'commit') this.#revise(finding);
      else {
        this.#count(finding);
        this.#others.push(finding);
      }
    }
  }

  /** For a commit that was listed by mistake. The listener must not have got its finding yet. */
  drop(id: string): void {
    if (this.#isListed(id)) this.#total--;
    this.#held.delete(id);
  }

  #count(finding: Finding): void {
    this.#total++;
    this.#stamps.add(finding);
    if (finding.passedAs) this.#passedOtherwise.add(finding.object.id);
  }

  #revise(finding: Finding): void {
    const { id } = finding.object;
    const earlier = this.#revised.get(id);
    if (earlier && !passes(earlier)) return;
    this.#revised.set(id, finding);
    const isUnlisted = !earlier && !this.#isListed(id);
    if (isUnlisted) this.#total++;
    const isNewRefusal = !passes(finding) && !this.#refusedAtOnce.has(id);
    if (isUnlisted || isNewRefusal || this.#held.has(id)) this.#held.set(id, finding);
    if (finding.passedAs) this.#passedOtherwise.add(id);
  }

  close(): Totals {
    this.#listener.findings?.([...this.#held.values(), ...this.#others]);
    return {
      total: this.#total,
      hasTags: this.#others.length > 0,
      passedOtherwise: this.#passedOtherwise.size,
      stamps: this.#stamps,
    };
  }
}
