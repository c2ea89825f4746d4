// Judges commits and tags by an unsealed policy. There are two tests:
// - The policy in force, at the tip of the policy branch, must trust the signer now.
// - The policy that the commit inherits from its parents must trust the signer too, or a stand-in for it must.
// An audit applies only the second. A server applies both, so it admits nothing that an audit would refuse.
import { formatTime, isAhead } from '../../encoding/time.js';
import type { GitObject, ObjectReader } from '../../git/objects.js';
import { CommitMap } from '../../history/commit-map.js';
import { type Judge, notAllowed, type Submission } from '../../history/judge.js';
import { commitLinks, commitTime, parentsIn, type SignedPayload } from '../../history/signed-object.js';
import type { Context } from '../../host/context.js';
import { TrustStore } from '../../trust/store/store.js';
import type { TrustSource } from '../../trust/store/trust-file.js';
import { Trust } from '../../trust/trust.js';
import type { FullVerdict } from '../../trust/verdict.js';
import type { Authority } from '../authority.js';
import type { PolicyBranch } from '../branch.js';
import { hasSeal, type PolicyId, policyIdAt, policyIdsIn } from '../ids.js';
import { POLICY_DIRECTORY, POLICY_SEAL } from '../layout.js';
import { judgeUnder, Policies, type Policy, type Role, unfitness } from '../policies.js';
import type { GuardSettings } from '../settings.js';
import { type AllowRule, allowRulesFor, combine, type Terms } from '../terms.js';
import { carriesOver } from './carry-over.js';
import { hiddenChangeIn } from './hidden-changes.js';
import { Lineage, type State, UNROOTED } from './lineage.js';
import { StandIns } from './stand-ins.js';

export interface PolicySources {
  readonly context: Context;
  readonly objects: ObjectReader;
  readonly judge: Judge;
  readonly settings: GuardSettings;
  /** The configured revocations. */
  readonly revoked: readonly TrustSource[];
  readonly timestampRoots: TrustStore | undefined;
  readonly branch: PolicyBranch;
  /** Everything that will be judged is among these commits and their ancestors. */
  readonly heads: readonly string[];
}

const NO_ROOT = `it does not descend from a commit in keysign.since that has ${POLICY_DIRECTORY}`;

interface InForce {
  readonly id: PolicyId;
  readonly policy: Policy;
}

export class UnsealedAuthority implements Authority {
  readonly terms: Terms;
  readonly #sources: PolicySources;
  readonly #policies: Policies;
  readonly #inForce: InForce | null;
  readonly #takesOldCommits: boolean;
  readonly #ids = new CommitMap<PolicyId>();
  /** The commits whose change to the policy is refused, and their descendants, each with the reason. */
  readonly #refusals = new Map<string, string>();
  readonly #merges = new Map<string, Promise<boolean>>();
  readonly #lineage: Lineage;
  readonly #standIns: StandIns;

  /** `original` is given only by `forOldCommits`. The two authorities then share one lineage. */
  private constructor(
    sources: PolicySources,
    policies: Policies,
    inForce: InForce | null,
    original?: UnsealedAuthority,
  ) {
    const { context, objects, judge, settings, branch, heads } = sources;
    this.#sources = sources;
    this.#policies = policies;
    this.#inForce = inForce;
    this.#takesOldCommits = original !== undefined;
    this.terms = inForce?.policy.fault === null ? inForce.policy.terms : combine(settings.stated);
    this.#lineage = original
      ? original.#lineage
      : new Lineage({ context, objects, roots: settings.since, heads: [...heads, ...branch.copies] });
    this.#standIns = new StandIns({
      lineage: this.#lineage,
      policies,
      objects,
      judge,
      ends: branch.copies.length > 0 ? branch.copies : settings.since,
      validNow: branch.validNow && !original,
      judgesNewCommits: inForce !== null && !original,
      nobody: new Trust(new TrustStore(context.clock)),
    });
  }

  get hasBranch(): boolean {
    return this.#sources.branch.copies.length > 0;
  }

  /**
   * An authority for commits that another ref has already. It judges their signatures as an audit does, and also
   * refuses a merge that hides a change to the policy.
   */
  forOldCommits(): UnsealedAuthority {
    return new UnsealedAuthority(this.#sources, this.#policies, this.#inForce, this);
  }

  static async open(sources: PolicySources): Promise<UnsealedAuthority> {
    const { context, objects, settings, revoked, timestampRoots, branch } = sources;
    const policies = new Policies(context, objects, settings.stated, revoked, timestampRoots);
    if (!branch.tip) {
      const authority = new UnsealedAuthority(sources, policies, null);
      // Every verdict will need the lineage, and an audit passes through most of it anyway.
      await authority.#lineage.startFollowing();
      return authority;
    }
    const id = await policyIdAt(objects, branch.tip);
    // If the policy in force checks every signature, it already applies the configured revocations to all that is new.
    // The earlier versions then go without them, so that revoking a key does not undo the policy changes that it once
    // signed.
    const past =
      branch.contains || revoked.length === 0
        ? policies
        : new Policies(context, objects, settings.stated, [], timestampRoots);
    return new UnsealedAuthority(sources, past, { id, policy: await policies.get(id) });
  }

  /** This may list the whole history, so an ordinary push must not need it. */
  async #stateOf(commit: string): Promise<State> {
    await this.#lineage.cover([commit]);
    return this.#lineage.stateOf(commit);
  }

  async #idAt(commit: string): Promise<PolicyId> {
    const known = this.#ids.get(commit);
    if (known !== undefined) return known;
    const id = await policyIdAt(this.#sources.objects, commit);
    this.#ids.set(commit, id);
    return id;
  }

  async prepare(commits: readonly GitObject[]): Promise<void> {
    const ids = await policyIdsIn(this.#sources.objects, commits);
    commits.forEach(({ id }, index) => {
      this.#ids.set(id, ids[index] ?? '');
    });
  }

  /**
   * A shortcut that avoids listing the history: a signature that is good now under the policy of each commit in `base`
   * is also good in an audit. Call it only if the policy in force has accepted the signature.
   */
  async #isPlainlyGood(submission: Submission, role: Role, base: readonly string[]): Promise<boolean> {
    for (const commit of base) {
      const id = await this.#idAt(commit);
      if (id === this.#inForce?.id) continue;
      const { status } = await judgeUnder(await this.#policies.get(id), role, submission, { validNow: true });
      if (status !== 'good') return false;
    }
    return base.length > 0;
  }

  /**
   * The audit's test: judges under each policy that is inherited from `base`, which is a commit's parents or a tag's
   * commit. Returns the first verdict that is not good, or else the last.
   */
  async #byHistory(submission: Submission, role: Role, base: readonly string[]): Promise<FullVerdict> {
    await this.#lineage.cover(base);
    const [first = UNROOTED, ...others] = this.#lineage.inheritedFrom(base);
    const notBefore = others.reduce((latest, { time }) => Math.max(latest, time), first.time);
    let verdict = await this.#standIns.judge(submission, role, first, notBefore);
    for (const state of others)
      if (verdict.status === 'good') verdict = await this.#standIns.judge(submission, role, state, notBefore);
    return verdict;
  }

  #judge(submission: Submission, role: Role, { id }: GitObject, base: readonly string[]): Promise<FullVerdict> {
    if (!this.#inForce || this.#sources.branch.contains?.has(id)) return this.#byHistory(submission, role, base);
    return this.#asNew(this.#inForce.policy, submission, role, base);
  }

  async #asNew(inForce: Policy, submission: Submission, role: Role, base: readonly string[]): Promise<FullVerdict> {
    const now = await judgeUnder(inForce, role, submission, { validNow: true });
    if (now.status === 'good' ? await this.#isPlainlyGood(submission, role, base) : !this.#takesOldCommits) return now;
    const past = await this.#byHistory(submission, role, base);
    if (this.#takesOldCommits) return past;
    if (past.status === 'good') return now;
    const reason = `${now.signer} is trusted on the policy branch, and not by the ${POLICY_DIRECTORY} of this branch`;
    return notAllowed(now, `${reason}: a maintainer can merge the policy branch into it`);
  }

  /** Whether it is known already that the commit has its parents' policy, as nearly every commit does. */
  #keepsPolicy(commit: string, parents: readonly string[]): boolean {
    const own = this.#ids.get(commit);
    return own !== undefined && parents.length > 0 && parents.every((parent) => this.#ids.get(parent) === own);
  }

  /**
   * Whether a commit with the policy `own` changes the policy, and so needs a maintainer. A merge that keeps one
   * parent's policy does so only if `carriesOver` says no.
   */
  async #isChange(own: PolicyId, parents: readonly string[]): Promise<boolean> {
    const ids = await Promise.all(parents.map((parent) => this.#idAt(parent)));
    if (!ids.includes(own)) return parents.length > 0 || own !== '';
    if (ids.every((id) => id === own)) return false;
    const [lineage, standIns] = [this.#lineage, this.#standIns];
    await lineage.cover(parents);
    const inherited = lineage.inheritedFrom(parents);
    if (inherited.includes(UNROOTED)) return false;
    const key = [own, ...inherited.flatMap(({ id, known }) => [id, known.toString(32)])].join();
    const inputs = { lineage, standIns, policies: this.#policies, now: this.#sources.context.clock.now() };
    const isCarried = this.#merges.get(key) ?? carriesOver(inputs, own, inherited);
    this.#merges.set(key, isCarried);
    return !(await isCarried);
  }

  /**
   * The path at which a merge of these parents with the policy `own` hides a change; null if it hides none. `previous` is
   * the commit at which the policy branch stands just before it takes the merge in.
   */
  async hiddenChange(
    own: PolicyId,
    parents: readonly string[],
    previous: string | null = this.#sources.branch.tip,
  ): Promise<string | null> {
    const { context, branch } = this.#sources;
    if (!branch.tip || !previous || parents.length < 2) return null;
    if (own === (await this.#idAt(previous)) || !(await this.#isChange(own, parents))) return null;
    const lineage = this.#lineage;
    await lineage.cover([branch.tip, previous, ...parents]);
    const sides = parents.map((parent) => lineage.stateOf(parent)).filter((state) => state !== UNROOTED);
    const history = { lineage, policies: this.#policies, now: context.clock.now() };
    const states = { inForce: lineage.stateOf(branch.tip), previous: lineage.stateOf(previous) };
    return hiddenChangeIn(history, states, own, sides);
  }

  /** `hiddenChange` for an existing merge commit. */
  async hiddenChangeBy(merge: string, parents: readonly string[], previous?: string): Promise<string | null> {
    return this.#sources.branch.contains?.has(merge)
      ? null
      : this.hiddenChange(await this.#idAt(merge), parents, previous);
  }

  async #mergeFault({ id }: GitObject, parents: readonly string[]): Promise<string | null> {
    const own = await this.#idAt(id);
    const path = await this.hiddenChangeBy(id, parents);
    if (path === null) return null;
    const isOfOneSide = (await Promise.all(parents.map((parent) => this.#idAt(parent)))).includes(own);
    const what = isOfOneSide
      ? `that brings back an older ${POLICY_DIRECTORY}`
      : `with a ${POLICY_DIRECTORY} that neither side has`;
    return `it is a merge ${what}, in ${path}: keep the policy branch's in the merge, and make any change in a commit of its own`;
  }

  /** Why a good signer may not make this change; null if they may. The new policy is read only for a maintainer. */
  async #changeFault(
    commit: GitObject,
    parents: readonly string[],
    submission: Submission,
    signer: string | null,
  ): Promise<string | null> {
    if ((await this.#judge(submission, 'maintainers', commit, parents)).status !== 'good')
      return `it changes ${POLICY_DIRECTORY}, and ${signer} is not a maintainer`;
    const hasSealAt = (id: string): Promise<boolean> => hasSeal(this.#sources.objects, id);
    if ((await Promise.all(parents.map(hasSealAt))).includes(true) && !(await hasSealAt(commit.id)))
      return `it drops ${POLICY_SEAL}, and a sealed policy cannot be unsealed`;
    const hidden = await this.#mergeFault(commit, parents);
    if (hidden) return hidden;
    const { context, branch } = this.#sources;
    const isAudit = !this.#inForce && !branch.validNow;
    const [claimed, now] = [commitTime(commit.data), context.clock.now()];
    // A descendant never counts as older than this change. With a date in the future, an audit would therefore take
    // keys for expired that are valid today.
    if (!isAudit && isAhead(claimed, now))
      return `it changes ${POLICY_DIRECTORY}, and is dated ${formatTime(claimed)}, in the future: correct the clock, and commit it again`;
    const time = ((isAudit || this.#takesOldCommits) && claimed) || now;
    const unfit = await unfitness(await this.#policies.get(await this.#idAt(commit.id)), time);
    if (!unfit || (await this.#stateOf(commit.id)) === UNROOTED) return null;
    return `it leaves a policy that cannot be used: ${unfit}`;
  }

  /**
   * Adjusts the verdict on a commit that does not descend from the policy's root. One with no parent is refused,
   * because its signer could have made it for any other project.
   */
  async #inItsPlace(verdict: FullVerdict, { id }: GitObject, parents: readonly string[]): Promise<FullVerdict> {
    const { status } = verdict;
    if (parents.length === 0 && status === 'good')
      return notAllowed(verdict, 'it has no parent, so no policy vouches for it');
    // The key may be listed in a .keysign from before the root, which counts for nothing. Say so, as "untrusted" would
    // puzzle.
    const isStranger = status === 'untrusted' || status === 'unknown-key';
    if (!isStranger || (await this.#idAt(id)) === this.#inForce?.id) return verdict;
    if ((await this.#stateOf(id)) !== UNROOTED) return verdict;
    return notAllowed(
      verdict,
      'it builds on history from before keysign.since, and the policy branch does not list its key',
    );
  }

  async commit(commit: GitObject, parents: readonly string[], submission: Submission): Promise<FullVerdict> {
    const keepsPolicy = this.#keepsPolicy(commit.id, parents);
    await this.#lineage.follow(commit, parents, keepsPolicy);
    const refusal = this.#refusalAmong(parents);
    if (refusal) {
      this.#refusals.set(commit.id, refusal);
      return { ...notAllowed(null, refusal), isOfPolicy: true };
    }
    const signed = await this.#judge(submission, 'signers', commit, parents);
    return signed.status === 'good' && keepsPolicy ? signed : this.#ruleOn(commit, parents, submission, signed);
  }

  #refusalAmong(commits: readonly string[]): string | undefined {
    return this.#refusals.size > 0 ? commits.map((commit) => this.#refusals.get(commit)).find(Boolean) : undefined;
  }

  /** For a commit that may change the policy, or whose signature is not good. */
  async #ruleOn(
    commit: GitObject,
    parents: readonly string[],
    submission: Submission,
    signed: FullVerdict,
  ): Promise<FullVerdict> {
    const verdict = await this.#inItsPlace(signed, commit, parents);
    if (!(await this.#isChange(await this.#idAt(commit.id), parents))) return verdict;
    const isGood = verdict.status === 'good';
    const fault = isGood ? await this.#changeFault(commit, parents, submission, verdict.signer) : null;
    if (isGood && !fault) return verdict;
    const short = commit.id.slice(0, 7);
    this.#refusals.set(commit.id, `it builds on ${short}, whose change to ${POLICY_DIRECTORY} is refused`);
    return { ...(fault ? notAllowed(verdict, fault) : verdict), isOfPolicy: true };
  }

  async signature(object: GitObject, base: readonly string[], address?: string): Promise<FullVerdict> {
    const refusal = this.#refusalAmong(base);
    const submission = this.#sources.judge.read(object, address);
    return refusal ? notAllowed(null, refusal) : this.#judge(submission, 'signers', object, base);
  }

  /** If no policy is in force yet, anyone whom a version on the policy branch lists may sign the push. */
  async pushCertificate(certificate: SignedPayload): Promise<FullVerdict> {
    const submission = this.#sources.judge.readSigned(certificate);
    if (this.#inForce) return judgeUnder(this.#inForce.policy, 'signers', submission, { validNow: true });
    return this.#standIns.judge(submission, 'signers', UNROOTED, this.#sources.context.clock.now());
  }

  /**
   * Judges an old commit by the policy in force, to find out whether its key has been revoked since. That policy may
   * lack the key's certificate, in which case the inherited policy identifies the key.
   */
  async revisit(commit: GitObject, parents: readonly string[]): Promise<FullVerdict> {
    const submission = this.#sources.judge.read(commit);
    const policy = this.#inForce?.policy;
    if (policy?.fault !== null) return this.#judge(submission, 'signers', commit, parents);
    const now = await judgeUnder(policy, 'signers', submission, { validNow: true });
    const then = now.status === 'unknown-key' ? await this.#byHistory(submission, 'signers', parents) : now;
    const verdict = (await policy.signers.revocationOf(then)) ?? now;
    const isOfPolicy = verdict.status !== 'good' && (await this.#isChange(await this.#idAt(commit.id), parents));
    return isOfPolicy ? { ...verdict, isOfPolicy } : verdict;
  }

  /** For an old commit that a merge may have vouched for: it must pass both tests, and not just the first. */
  async standingAlone(commit: GitObject, parents: readonly string[]): Promise<FullVerdict> {
    const verdict = await this.revisit(commit, parents);
    return verdict.status === 'good'
      ? this.#inItsPlace(await this.signature(commit, parents), commit, parents)
      : verdict;
  }

  atSigningTime(object: GitObject): Promise<FullVerdict> {
    const policy = this.#inForce?.policy ?? { fault: 'no policy is in force' };
    return judgeUnder(policy, 'signers', this.#sources.judge.read(object), { validNow: false });
  }

  /** What an audit says of a commit's signature, if the policy in force also has its key as valid at that time. */
  async whenSigned(commit: GitObject, parents: readonly string[]): Promise<FullVerdict> {
    const past = await this.#byHistory(this.#sources.judge.read(commit), 'signers', parents);
    return past.status === 'good' ? this.atSigningTime(commit) : past;
  }

  /** The signers and revocations at the tip of each copy of the policy branch. They are not authenticated. */
  async newestSigners(): Promise<Trust[]> {
    const policies: Policy[] = [];
    for (const copy of this.#sources.branch.copies) policies.push(await this.#policies.get(await this.#idAt(copy)));
    return policies.flatMap((policy) => (policy.fault === null ? policy.signers : []));
  }

  /** Whether the terms of any version of the policy, past or present, pass `isLenient`. */
  async hasGranted(isLenient: (terms: Terms) => boolean): Promise<boolean> {
    // The server may have begun to demand evidence, or turned trustMerges off, after a policy had let commits in. So
    // those settings are left out here.
    const { trustMerges, ...stated } = this.#sources.settings.stated;
    const server = { ...stated, ...(trustMerges && { trustMerges }), requireAttestation: false, requireTouch: false };
    await this.#lineage.complete();
    for (const { id } of this.#lineage.versions) {
      const policy = await this.#policies.get(id);
      if (policy.fault === null && isLenient(combine(server, policy.stated))) return true;
    }
    return false;
  }

  async grants(commit: string | null, isLenient: (terms: Terms) => boolean): Promise<boolean> {
    const isLenientNow = this.#inForce && isLenient(this.terms);
    if (isLenientNow === false && !this.#takesOldCommits) return false;
    if (isLenientNow && commit && (await this.#idAt(commit)) === this.#inForce?.id) return true;
    return this.#standIns.grants(commit ? await this.#stateOf(commit) : UNROOTED, isLenient);
  }

  /** On the policy branch, a commit's parent tells which rules were in force when it came. */
  async allowRules(ref: string, commit?: GitObject): Promise<readonly AllowRule[]> {
    const firstParent = commit?.data && commitLinks(commit.data).parents[0];
    const now = allowRulesFor(this.terms, ref);
    if (ref !== this.#sources.settings.policyRef || !firstParent) return now;
    const id = await this.#idAt(firstParent);
    const terms = id === this.#inForce?.id ? null : await this.#policies.termsOf(id);
    return terms ? [...now, ...allowRulesFor(terms, ref)] : now;
  }

  /** The policy at a commit, or a fault unless every change to it since the root is a maintainer's. */
  async authenticate(commit: string): Promise<Policy> {
    const { objects, judge } = this.#sources;
    const state = await this.#stateOf(commit);
    if (state === UNROOTED) return { fault: NO_ROOT };
    for (const { maker } of this.#lineage.versionsIn(state.known).filter(({ isRoot }) => !isRoot)) {
      const object = await objects.read(maker);
      const parents = parentsIn(object.data);
      const { isOfPolicy, status, reason } = await this.commit(object, parents, judge.read(object));
      if (isOfPolicy) return { fault: `${maker.slice(0, 7)} is ${status}${reason ? `: ${reason}` : ''}` };
    }
    return this.#policies.get(await this.#idAt(commit));
  }

  /** Why the policy branch may not start at this commit; null if it may. */
  async unfitnessAsTip(commit: string): Promise<string | null> {
    if ((await this.#stateOf(commit)) === UNROOTED) return NO_ROOT;
    return unfitness(await this.#policies.get(await this.#idAt(commit)), this.#sources.context.clock.now());
  }
}
