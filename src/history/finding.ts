import type { GitObject } from '../git/objects.js';
import type { FullVerdict } from '../trust/verdict.js';

/** The verdict on one commit, tag or ref. */
export interface Finding {
  readonly object: Pick<GitObject, 'id' | 'type' | 'data'>;
  readonly verdict: FullVerdict;
  readonly parents?: readonly string[];
  /** Set where a setting lets it pass, though its own signature does not. */
  readonly passedAs?: 'excepted' | 'vouched';
}

export function passes({ verdict, passedAs }: Finding): boolean {
  return verdict.status === 'good' || passedAs !== undefined;
}

export function offendersAmong(findings: readonly Finding[]): Finding[] {
  return findings.filter((finding) => !passes(finding));
}

/** Each commit once, with the first finding on it. Two tags or refs may have one id, so all of those stay. */
export function distinctFindings(findings: readonly Finding[]): Finding[] {
  const seen = new Set<string>();
  return findings.filter(({ object: { id, type } }) => type !== 'commit' || (!seen.has(id) && seen.add(id)));
}
