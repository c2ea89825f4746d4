import type { GitObject } from '../git/objects.js';
import type { FullVerdict } from '../trust/verdict.js';

/** The verdict on one commit, tag or ref. */
export interface Finding {
  readonly object: Pick<GitObject, 'id' | 'type' | 'data'>;
  readonly verdict: FullVerdict;
  readonly parents?: readonly string[];
  /**
   * Set if it passes although its signature is not good: by keysign.except, or because a trusted merge vouches for it.
   */
  readonly passedAs?: 'excepted' | 'vouched';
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
