import type { GitObject } from '../git/objects.js';
import { type FullVerdict, type Status, toVerdict, type Verdict } from '../trust/verdict.js';

/** The verdict on one commit, tag or ref. */
export interface Finding {
  readonly object: Pick<GitObject, 'id' | 'type' | 'data'>;
  readonly verdict: FullVerdict;
  readonly parents?: readonly string[];
  /** Set if it passes although its signature is not good: by keysign.except, a trusted merge, or a seal's `keep`. */
  readonly passedAs?: 'excepted' | 'vouched' | 'kept';
}

export function passes({ verdict, passedAs }: Finding): boolean {
  return verdict.status === 'good' || passedAs !== undefined;
}

export function offendersAmong(findings: readonly Finding[]): Finding[] {
  return findings.filter((finding) => !passes(finding));
}

/** Keeps the first finding for each commit. Findings on tags and refs all stay, as two of them may share an id. */
export function distinctFindings(findings: readonly Finding[]): Finding[] {
  const seen = new Set<string>();
  return findings.filter(({ object: { id, type } }) => type !== 'commit' || (!seen.has(id) && seen.add(id)));
}

/** A finding as `--json` has it. */
export interface FindingFields extends Omit<Verdict, 'status'> {
  readonly status: Status | 'excepted' | 'vouched' | 'kept' | 'unsealed' | 'unapproved';
  readonly id: string;
  readonly type: string;
}

/** The guard tells two kinds of `not-allowed` apart by a status of their own. */
function statusOf({ status, cause }: FullVerdict): Status | 'unsealed' | 'unapproved' {
  return cause === 'unsealed' || cause === 'unapproved' ? cause : status;
}

export function fieldsOf({ object: { id, type }, verdict, passedAs }: Finding): FindingFields {
  const status = passedAs ?? statusOf(verdict);
  return { ...toVerdict(verdict), status, id, type };
}
