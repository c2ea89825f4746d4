// Judges by a sealed policy. Each step of the policy branch falls under the policy in force before it, and everything
// else under the newest. docs/reference/sealed-policy.md has the rules.

import type { GitObject } from '../../git/objects.js';
import { CommitMap } from '../../history/commit-map.js';
import type { Finding } from '../../history/finding.js';
import { notAllowed, type Submission } from '../../history/judge.js';
import { commitLinks, type SignedPayload } from '../../history/signed-object.js';
import type { Trust } from '../../trust/trust.js';
import type { FullVerdict } from '../../trust/verdict.js';
import { MAINTAINERS } from '../approval-terms.js';
import type { Authority } from '../authority.js';
import { policyIdAt } from '../ids.js';
import { judgeUnder, type Policies, type Policy, type Role } from '../policies.js';
import { type AllowRule, allowRulesFor, combine, demandsEvidence, type Terms } from '../terms.js';
import type { PolicySources, UnsealedAuthority } from '../unsealed/authority.js';
import type { SealedBranch } from './branch.js';
import type { Landing } from './fit.js';
import { ancestryOf } from './root.js';
import type { KeptRef } from './seal.js';

export interface SealedInputs {
  readonly sources: PolicySources;
  readonly branch: SealedBranch;
  /** The policies together with all of this machine's settings. */
  readonly strict: Policies;
  /** The same without what the settings demand or revoke, which may be newer than a commit that has landed. */
  readonly plain: Policies;
  /** Nothing but the configured revocations. */
  readonly revocations: Trust;
  /** For the history before a first seal, where that is not below the line's floor. */
  readonly unsealed: UnsealedAuthority | null;
  /** By commit, why its step is refused whoever has signed it. */
  readonly faults: ReadonlyMap<string, FullVerdict>;
  /** The policy that judges the other refs, and whose exceptions count. */
  readonly newest: Landing;
  readonly terms: Terms;
  /** Whether the policy branch had the commit before the change. It is false of all in an audit. */
  hasLanded(commit: string): boolean;
}

/** In place of a commit's id: any commit that the policy branch does not have. */
const UNLANDED: string = 'unlanded';

interface Asked {
  /** Whether the key must be valid now, unless the policy branch already has the object or this is an audit. */
  readonly mayBeNew: boolean;
  readonly role?: Role;
}

/**
 * Combines the verdicts on an X.509 signature with the settings' CRLs and without. Those may revoke a certificate, but
 * must not clear one, because no clone has them.
 */
function withSettingsCrls(strict: FullVerdict, plain: FullVerdict): FullVerdict {
  if (strict.status === 'good') return plain;
  return strict.status === 'revoked' && plain.status !== 'revoked'
    ? { ...strict, cause: 'revoked-by-settings' }
    : strict;
}

export class SealedAuthority implements Authority {
  readonly terms: Terms;
  readonly branch: SealedBranch;
  readonly newest: Landing;
  readonly faults: ReadonlyMap<string, FullVerdict>;
  readonly hasLanded: (commit: string) => boolean;
  readonly #inputs: SealedInputs;
  /** By commit, a good verdict on a signature by the same key and name. It is kept only where approvals are counted. */
  readonly #signers = new CommitMap<FullVerdict>();
  readonly #samples = new Map<string, FullVerdict>();
  #formerSigners: Promise<Trust[]> | undefined;

  constructor(inputs: SealedInputs) {
    this.#inputs = inputs;
    this.terms = inputs.terms;
    this.branch = inputs.branch;
    this.newest = inputs.newest;
    this.faults = inputs.faults;
    this.hasLanded = inputs.hasLanded;
  }

  /** The landing whose policy judges a commit or a tag. Undefined for the history before a first seal. */
  landingFor(id: string): Landing | undefined {
    const { line, request } = this.branch;
    const index = line.indexFor(id);
    if (index !== undefined) return line.landings[index];
    return request ? line.inForce : this.newest;
  }

  policyOf({ id }: Landing, commit: string = UNLANDED): Promise<Policy> {
    return (this.hasLanded(commit) ? this.#inputs.plain : this.#inputs.strict).get(id);
  }

  async #termsOf(landing: Landing, commit?: string): Promise<Terms> {
    const policy = await this.policyOf(landing, commit);
    return policy.fault === null ? policy.terms : combine(this.#inputs.sources.settings.stated);
  }

  /** Only the history before a first seal has no landing, and it has this authority in its place. */
  get #unsealed(): UnsealedAuthority {
    return this.#inputs.unsealed as UnsealedAuthority;
  }

  /** The terms that judge a commit, or with none, whatever has not landed. Null for the history before a first seal. */
  async termsFor(id: string = UNLANDED): Promise<Terms | null> {
    const landing = this.landingFor(id);
    return landing ? this.#termsOf(landing, id) : null;
  }

  /** The policy that lands in the step which has this commit, or through the merge of its request. */
  landingInStepOf(id: string): Landing | undefined {
    const { line, merge } = this.branch;
    const index = line.indexFor(id);
    const next = index === undefined ? merge?.landing : line.landings[index + 1];
    return next && line.steps.depthOf(id) === line.steps.depthOf(next.commit) ? next : undefined;
  }

  /** The policy that a commit lands, be that on the line or through a merge of its branch. */
  async #landedBy({ id, data }: GitObject): Promise<Landing | null> {
    const next = this.landingInStepOf(id);
    if (!next || !data) return null;
    if (this.branch.line.steps.isOnLine(id)) return next;
    const { objects } = this.#inputs.sources;
    const ids = await Promise.all([id, ...commitLinks(data).parents].map((commit) => policyIdAt(objects, commit)));
    return ids.lastIndexOf(next.id) === 0 ? next : null;
  }

  /** For the good verdict by which a commit has passed, under the policy that judges it. */
  noteSigner(commit: string, verdict: FullVerdict): void {
    const key = `${this.landingFor(commit)?.id} ${verdict.fingerprint} ${verdict.signer}`;
    if (!this.#samples.has(key)) this.#samples.set(key, verdict);
    this.#signers.set(commit, this.#samples.get(key) ?? verdict);
  }

  /** Who has signed a commit that has been judged. Undefined unless that signature is good. */
  signerOf(commit: string): FullVerdict | undefined {
    return this.#signers.get(commit);
  }

  async #under(landing: Landing, { id }: GitObject, submission: Submission, asked: Asked): Promise<FullVerdict> {
    const validNow = asked.mayBeNew && this.branch.before !== null && !this.hasLanded(id);
    const demand = { validNow, notBefore: landing.seal?.date };
    const policy = await this.policyOf(landing, id);
    const under = (one: Policy): Promise<FullVerdict> => judgeUnder(one, asked.role ?? 'signers', submission, demand);
    let verdict = await under(policy);
    const plain = verdict.format === 'x509' ? await this.#inputs.plain.get(landing.id) : policy;
    if (plain !== policy) verdict = withSettingsCrls(verdict, await under(plain));
    const mayCount = verdict.status === 'good' && policy.fault === null && policy.terms.approvals.length > 0;
    // The policy that counts approvals cannot tell whose a key is that only the next one lists.
    if (mayCount && asked.mayBeNew && landing === this.landingFor(id)) this.noteSigner(id, verdict);
    return verdict;
  }

  async #readFormerSigners(): Promise<Trust[]> {
    const all: Trust[] = [];
    for await (const [id] of ancestryOf(this.#inputs.sources.objects, this.newest.id)) {
      const policy = await this.#inputs.plain.get(id);
      if (policy.fault === null) all.push(policy.signers);
    }
    return all;
  }

  /**
   * For a signature whose certificate is no longer listed, the verdict under the last policy that had it. Only that one
   * tells whose key it is, and so whether a revocation is meant for it.
   */
  async identify({ id }: Pick<GitObject, 'id'>, verdict: FullVerdict): Promise<FullVerdict> {
    if (verdict.status !== 'unknown-key') return verdict;
    const { judge, objects } = this.#inputs.sources;
    const submission = judge.read(await objects.read(id));
    this.#formerSigners ??= this.#readFormerSigners();
    for (const signers of await this.#formerSigners) {
      const then = submission.mayBeKnownTo(signers) ? await submission.under(signers) : verdict;
      if (then.status !== 'unknown-key') return then;
    }
    return verdict;
  }

  async #judge(landing: Landing, object: GitObject, submission: Submission, asked: Asked): Promise<FullVerdict> {
    const verdict = await this.#under(landing, object, submission, asked);
    if (verdict.status === 'good') return verdict;
    const mayBeStopped = this.#inputs.sources.revoked.length > 0 && !this.hasLanded(object.id);
    const revoked = mayBeStopped && (await this.#inputs.revocations.revocationOf(await this.identify(object, verdict)));
    if (revoked) return { ...revoked, cause: 'revoked-by-settings' };
    // A commit that lands a policy may also be signed under that policy, so that a maintainer can change keys.
    const landed = object.type === 'commit' && (await this.#landedBy(object));
    const other = landed && (await this.#under(landed, object, submission, asked));
    return other && other.status === 'good' ? other : verdict;
  }

  async prepare(commits: readonly GitObject[]): Promise<void> {
    await this.#inputs.unsealed?.prepare(commits.filter(({ id }) => !this.landingFor(id)));
  }

  async commit(commit: GitObject, parents: readonly string[], submission: Submission): Promise<FullVerdict> {
    const landing = this.landingFor(commit.id);
    if (!landing) return this.#unsealed.commit(commit, parents, submission);
    const signed = await this.#judge(landing, commit, submission, { mayBeNew: true });
    // An exception can cover a step's fault, and must not cover a key that the settings revoke along with it.
    const fault = this.faults.get(commit.id);
    const verdict = fault && (fault.isOfPolicy || signed.cause !== 'revoked-by-settings') ? fault : signed;
    if (verdict.status !== 'good' || landing === this.newest) return verdict;
    const newest = await this.policyOf(this.newest, commit.id);
    return newest.fault === null ? newest.signers.markIfRevoked(verdict) : verdict;
  }

  /** `@maintainers` names a role, and not an address. */
  #readAs(object: GitObject, address: string | undefined): [Submission, Role] {
    const { judge } = this.#inputs.sources;
    return address === MAINTAINERS ? [judge.read(object), 'maintainers'] : [judge.read(object, address), 'signers'];
  }

  /** A commit's key need not be valid now: `commit` has asked that of those that are new. */
  signature(object: GitObject, base: readonly string[], address?: string): Promise<FullVerdict> {
    const landing = this.landingFor(object.id);
    if (!landing) return this.#unsealed.signature(object, base, address);
    const [submission, role] = this.#readAs(object, address);
    return this.#judge(landing, object, submission, { mayBeNew: object.type === 'tag', role });
  }

  /** Like the commit that lands a policy, it may be signed under either. */
  async pushCertificate(certificate: SignedPayload): Promise<FullVerdict> {
    const submission = this.#inputs.sources.judge.readSigned(certificate);
    const under = async (landing: Landing): Promise<FullVerdict> =>
      judgeUnder(await this.policyOf(landing), 'signers', submission, { validNow: true });
    const verdict = await under(this.branch.formerly);
    return verdict.status === 'good' ? verdict : under(this.newest);
  }

  async revisit(commit: GitObject, parents: readonly string[]): Promise<FullVerdict> {
    const landing = this.landingFor(commit.id);
    if (!landing) return this.#unsealed.revisit(commit, parents);
    const [verdict, policy] = [await this.signature(commit, parents), await this.policyOf(landing, commit.id)];
    return (policy.fault === null && (await policy.signers.revocationOf(verdict))) || verdict;
  }

  /** By the newest policy, wherever the object stands. */
  async #underNewest(object: GitObject, validNow: boolean, address?: string): Promise<FullVerdict> {
    const [submission, role] = this.#readAs(object, address);
    const demand = { validNow, notBefore: this.newest.seal?.date };
    return judgeUnder(await this.policyOf(this.newest), role, submission, demand);
  }

  atSigningTime(object: GitObject, address?: string): Promise<FullVerdict> {
    return this.#underNewest(object, false, address);
  }

  asNew(object: GitObject): Promise<FullVerdict> {
    return this.#underNewest(object, true);
  }

  /** Null asks the newest policy. */
  async grants(commit: string | null, isLenient: (terms: Terms) => boolean): Promise<boolean> {
    const landing = this.landingFor(commit ?? UNLANDED);
    return landing
      ? isLenient(await this.#termsOf(landing, commit ?? UNLANDED))
      : this.#unsealed.grants(commit, isLenient);
  }

  /** The newest policy's exceptions hold for any commit. Only the settings can except what the settings revoke. */
  async excepts({ object: { id }, verdict }: Finding): Promise<boolean> {
    if (this.#inputs.sources.settings.stated.except?.has(id)) return true;
    if (verdict.cause === 'revoked-by-settings') return false;
    if ((await this.#termsOf(this.newest, id)).except.has(id)) return true;
    return !this.landingFor(id) && this.#unsealed.grants(id, ({ except }) => except.has(id));
  }

  async allowRules(ref: string, commit?: GitObject): Promise<readonly AllowRule[]> {
    const isStep = commit !== undefined && ref === this.#inputs.sources.settings.policyRef;
    const landing = this.landingFor(isStep ? commit.id : UNLANDED);
    if (!landing) return this.#unsealed.allowRules(ref, commit);
    // The settings' own rules spare what has landed, but not a commit that was only merged and now comes onto the line.
    const hasStood = isStep && this.branch.formerSteps.isOnLine(commit.id);
    return allowRulesFor(await this.#termsOf(landing, hasStood ? commit.id : UNLANDED), ref);
  }

  /** Those of the policy that this commit lands; null if it lands none. */
  async allowRulesLandedBy(ref: string, commit: GitObject): Promise<readonly AllowRule[] | null> {
    const landed = await this.#landedBy(commit);
    return landed && allowRulesFor(await this.#termsOf(landed, commit.id), ref);
  }

  /** Whether any policy that the line lists has terms of this kind. One that is unsealed may have had any. */
  async hasHad(isOfKind: (terms: Terms) => boolean): Promise<boolean> {
    for (const landing of this.branch.line.landings) {
      // The settings' demands are left out, since they may have switched such terms off after a commit has landed.
      const terms = await this.#inputs.plain.termsOf(landing.id);
      if (terms && isOfKind(terms)) return true;
    }
    return Boolean(await this.#inputs.unsealed?.hasGranted(isOfKind));
  }

  /** Whether the policy branch may have commits that only a merge has vouched for. */
  async mayHaveVouched(): Promise<boolean> {
    return this.branch.checkpoint?.mayHaveVouched || this.hasHad(({ trustMerges }) => trustMerges);
  }

  /**
   * No seal keeps what the settings revoke. Where they demand evidence, it keeps only the signature of a key that has it,
   * and that has ended or is not allowed on the ref.
   */
  mayKeep({ object, verdict: { status, cause, details, unattested } }: Finding): boolean {
    if (cause === 'revoked-by-settings') return false;
    if (!demandsEvidence(this.#inputs.sources.settings.stated) || this.hasLanded(object.id)) return true;
    return (status === 'expired' || status === 'not-allowed') && details !== null && !unattested;
  }

  /** What is kept by the seal that judges this commit or tag. */
  keepsFor(id: string): readonly KeptRef[] {
    return this.landingFor(id)?.seal?.keeps ?? [];
  }
}

export function unsealedVerdict(reason: string, isOfPolicy = false): FullVerdict {
  return { ...notAllowed(null, reason), cause: 'unsealed', isOfPolicy };
}
