// Who may sign, and on what terms: by the settings, or by the policy in the repository.

import type { GitObject } from '../git/objects.js';
import type { Judge, Submission } from '../history/judge.js';
import type { SignedPayload } from '../history/signed-object.js';
import type { Trust } from '../trust/trust.js';
import type { FullVerdict } from '../trust/verdict.js';
import { type AllowRule, allowRulesFor, type Terms } from './terms.js';

export interface Authority {
  /** Those in force now. */
  readonly terms: Terms;
  /** Sees each batch before its commits are judged, parents first, and perhaps before the last batch is. */
  prepare(commits: readonly GitObject[]): Promise<void>;
  commit(commit: GitObject, parents: readonly string[], submission: Submission): Promise<FullVerdict>;
  /**
   * The signature alone, of a commit that stands on `base`, or of a tag that leads there. With an address, the key must
   * be trusted for that.
   */
  signature(object: GitObject, base: readonly string[], address?: string): Promise<FullVerdict>;
  pushCertificate(certificate: SignedPayload): Promise<FullVerdict>;
  /** What is said now of a commit that was admitted before. */
  revisit(commit: GitObject, parents: readonly string[]): Promise<FullVerdict>;
  /** What today's signers say of a signature as of the time that it claims. A revocation still counts. */
  atSigningTime(object: GitObject): Promise<FullVerdict>;
  /** Whether the terms that count for a commit, or for a tag on it, are lenient in this way. */
  grants(commit: string | null, isLenient: (terms: Terms) => boolean): Promise<boolean>;
  /** For a ref, or for a commit on its first-parent line. */
  allowRules(ref: string, commit?: GitObject): Promise<readonly AllowRule[]>;
}

export function configuredAuthority(judge: Judge, trust: Trust, terms: Terms): Authority {
  const demand = { requireIdentity: terms.requireIdentity };
  const signature = (object: GitObject, address?: string): Promise<FullVerdict> =>
    judge.read(object, address).under(trust, demand);
  return {
    terms,
    prepare: async () => {},
    commit: (_commit, _parents, submission) => submission.under(trust, demand),
    signature: (object, _, address) => signature(object, address),
    pushCertificate: (certificate) => judge.readSigned(certificate).under(trust),
    async revisit(commit) {
      const verdict = await signature(commit);
      return (await trust.revocationOf(verdict)) ?? verdict;
    },
    atSigningTime: (object) => judge.read(object).under(trust, { ...demand, validNow: false }),
    grants: async (_, isLenient) => isLenient(terms),
    allowRules: async (ref) => allowRulesFor(terms, ref),
  };
}
