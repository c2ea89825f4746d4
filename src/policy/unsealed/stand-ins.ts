// A version on the policy branch may stand in for the one that a commit inherits, so that a newcomer can work on an old
// branch:
//
//     R---P    main     P adds the newcomer.
//      \
//       B---C  topic    The newcomer signs C. R's version does not list them, so P's stands in.
//
// R's version must accept whoever signed P as a maintainer, and P must be the latest word on the newcomer.
// docs/reference/policy.md says why that is safe.
import type { ObjectReader } from '../../git/objects.js';
import type { Demand, Judge, Submission } from '../../history/judge.js';
import type { Trust } from '../../trust/trust.js';
import type { FullVerdict, Status } from '../../trust/verdict.js';
import { judgeUnder, type Policies, type Role } from '../policies.js';
import { furtherDemands, type Terms } from '../terms.js';
import { knows, type Lineage, type State, UNROOTED, type Version } from './lineage.js';

/** With one of these statuses there is no point in looking for a stand-in. */
const FINAL: readonly Status[] = ['good', 'unsigned', 'bad', 'malformed'];

export interface StandInInputs {
  readonly lineage: Lineage;
  readonly policies: Policies;
  readonly objects: ObjectReader;
  readonly judge: Judge;
  /** The tips of the copies of the policy branch. */
  readonly ends: readonly string[];
  readonly validNow: boolean;
  /** False where commits are judged as an audit would. */
  readonly judgesNewCommits: boolean;
  /** An empty trust, for commits that descend from no root. */
  readonly nobody: Trust;
}

/** A signature, and the role in which it is to count. */
interface Claim {
  readonly submission: Submission;
  readonly role: Role;
  /**
   * The earliest time at which the signature counts as made. It is set only for the object that is being judged, and
   * not for the commit that made a stand-in, which need not descend from the inherited state.
   */
  readonly notBefore?: number;
  /** False to ask about the key alone, whatever the policy demands. */
  readonly requireIdentity?: boolean;
  readonly waivesCrls?: boolean;
}

/** Tests whether terms allow something, such as an exception for a commit, or vouching by merges. */
type Leniency = (terms: Terms) => boolean;

/** A key that is `misnamed` is listed, but not for the address that the object claims. */
type Standing = 'listed' | 'misnamed' | 'withdrawn' | 'absent';

/** The versions in a state's history that have added a signer, and those that have removed them. */
interface Past {
  readonly additions: readonly Version[];
  readonly removals: readonly Version[];
}

export class StandIns {
  readonly #inputs: StandInInputs;
  /** The cached answers of `#isVouchedFor`. */
  readonly #vouched = new Map<State, Map<Version, boolean>>();

  constructor(inputs: StandInInputs) {
    this.#inputs = inputs;
  }

  /** The verdict under one state's policy. If `inherited` is given, that policy's demands apply as well. */
  async #under(claim: Claim, state: State, validNow: boolean, inherited?: State): Promise<FullVerdict> {
    const { submission, role, notBefore = 0, ...rest } = claim;
    const { nobody, policies } = this.#inputs;
    const demand: Demand = { validNow, notBefore: Math.max(notBefore, state.time), ...rest };
    if (state === UNROOTED) return submission.under(nobody, demand);
    const policy = inherited ? policies.tightened(state.id, inherited.id) : policies.get(state.id);
    return judgeUnder(await policy, role, submission, demand);
  }

  async #standing(state: State, given: Claim, validNow = false): Promise<Standing> {
    // That a CRL has run out neither removes a signer, nor hides that they were listed or retired.
    const claim = { ...given, waivesCrls: true };
    const policy = await this.#inputs.policies.get(state.id);
    if (policy.fault !== null || !claim.submission.mayBeKnownTo(policy[claim.role])) return 'absent';
    const named = await this.#under(claim, state, validNow);
    const isMisnamed = named.status === 'wrong-identity';
    // A change of address looks like a removed key under another name. So only a new commit is refused for that.
    if (isMisnamed && !this.#inputs.judgesNewCommits) return 'absent';
    // The wrong address would hide that the key is retired.
    const { status } = isMisnamed ? await this.#under({ ...claim, requireIdentity: false }, state, validNow) : named;
    if (status === 'good') return isMisnamed ? 'misnamed' : 'listed';
    return status === 'expired' || status === 'revoked' ? 'withdrawn' : 'absent';
  }

  async #lists(state: State, claim: Claim, validNow = false): Promise<boolean> {
    return (await this.#standing(state, claim, validNow)) === 'listed';
  }

  /**
   * The versions in a state's history that drop, retire or revoke the signer's key, even if it was never listed before.
   */
  async #removals(state: State, { submission, role }: Claim): Promise<Version[]> {
    const claim = { submission, role };
    const removals: Version[] = [];
    for (const version of this.#inputs.lineage.versionsIn(state.known)) {
      const standing = await this.#standing(version, claim);
      if (standing === 'listed') continue;
      const before = await Promise.all(version.before.map((earlier) => this.#standing(earlier, claim)));
      const isLoss = (earlier: Standing): boolean =>
        earlier !== standing && (earlier !== 'absent' || standing !== 'misnamed');
      if (before.length > 0 ? before.some(isLoss) : isLoss('absent')) removals.push(version);
    }
    return removals;
  }

  /** The versions in a state's history that list the signer, where none of the states that they replace did. */
  async #additions(state: State, { submission, role }: Claim): Promise<Version[]> {
    const claim = { submission, role };
    const additions: Version[] = [];
    for (const version of this.#inputs.lineage.versionsIn(state.known)) {
      if (!(await this.#lists(version, claim))) continue;
      const wasListed = await Promise.all(version.before.map((earlier) => this.#lists(earlier, claim)));
      if (!wasListed.includes(true)) additions.push(version);
    }
    return additions;
  }

  /**
   * Whether the version replaces a state that descends from all of those additions and yet does not list the signer. It
   * then undoes a removal, rather than merely predating it.
   */
  async #addsBack(version: Version, additions: readonly Version[], { submission, role }: Claim): Promise<boolean> {
    for (const earlier of version.before) {
      const knowsAll = additions.every((addition) => knows(earlier, addition));
      if (knowsAll && !(await this.#lists(earlier, { submission, role }))) return true;
    }
    return false;
  }

  /**
   * Whether the version adds the signer at a later date than all of those removals, though it does not descend from
   * them:
   *
   *     R---X---Y    main     X removes the signer, and Y adds them back.
   *      \
   *       X'--C      topic    X' is a cherry-pick of X. Y may stand in for it if Y has the later date.
   */
  async #addsLater(version: Version, removals: readonly Version[], { submission, role }: Claim): Promise<boolean> {
    if (!removals.every(({ time }) => (version.editedAt ?? 0) > time)) return false;
    const claim = { submission, role };
    const without: State[] = [];
    for (const earlier of version.before) if (!(await this.#lists(earlier, claim))) without.push(earlier);
    // A merge adds the signer only where it overrules a side that had removed them.
    for (const earlier of without) if ((await this.#removals(earlier, claim)).length > 0) return true;
    // Nor is it an addition to let a key that is listed already sign for a further address.
    for (const earlier of without) if ((await this.#standing(earlier, claim)) === 'misnamed') return false;
    return without.length === version.before.length;
  }

  /** Whether a version that lists the signer takes precedence over an inherited state that does not. */
  async #overrules(version: Version, { additions, removals }: Past, claim: Claim): Promise<boolean> {
    if (!removals.every((removal) => knows(version, removal))) return this.#addsLater(version, removals, claim);
    return additions.length === 0 || this.#addsBack(version, additions, claim);
  }

  async #makerOf({ maker }: Version): Promise<Claim> {
    const { judge, objects } = this.#inputs;
    return { submission: judge.read(await objects.read(maker)), role: 'maintainers' };
  }

  /** Whether the state's history has removed the maintainer who signed the version. */
  async hasRemovedMaker(state: State, version: Version): Promise<boolean> {
    const maker = await this.#makerOf(version);
    return !(await this.#lists(state, maker)) && (await this.#removals(state, maker)).length > 0;
  }

  /** The versions on the policy branch that are not in the state's history. */
  async #candidates({ known }: State): Promise<Version[]> {
    const { lineage, ends } = this.#inputs;
    await lineage.cover(ends);
    return lineage.versionsIn(ends.reduce((all, commit) => all | lineage.stateOf(commit).known, 0n) & ~known);
  }

  /**
   * Whether the state accepts the version's signer as a maintainer, directly or through another stand-in. `tried` has
   * the versions that this search has entered, so that two cannot vouch for each other.
   */
  async #isVouchedFor(version: Version, state: State, tried: Set<Version>): Promise<boolean> {
    const answers = this.#vouched.get(state) ?? new Map<Version, boolean>();
    this.#vouched.set(state, answers);
    const known = version.isRoot || answers.get(version);
    if (known !== undefined || tried.has(version)) return known ?? false;
    const isOutermost = tried.size === 0;
    tried.add(version);
    const isVouchedFor = (await this.#judge(await this.#makerOf(version), state, false, tried)).status === 'good';
    // A version that is still being checked counts as unvouched here, so only the outermost call may cache a failure.
    if (isVouchedFor) answers.set(version, true);
    else if (isOutermost) for (const one of tried) answers.set(one, answers.get(one) ?? false);
    return isVouchedFor;
  }

  /**
   * A version can lift the inherited state's demands and revocations only if it descends from that state. The state may
   * revoke a certificate without knowing the subkey that has signed.
   */
  async #inPlaceOf(state: State, version: Version, claim: Claim, validNow: boolean): Promise<FullVerdict> {
    if (knows(version, state)) return this.#under(claim, version, validNow);
    const verdict = await this.#under(claim, version, validNow, state);
    const inherited = await this.#inputs.policies.get(state.id);
    return (inherited.fault === null && (await inherited.signers.revocationOf(verdict))) || verdict;
  }

  /** Whether the version has a CRL of each authority on the verdict's path of which the state has one. */
  async #hasCrlsOf(state: State, version: Version, { details }: FullVerdict): Promise<boolean> {
    const [own, lent] = [await this.#inputs.policies.get(state.id), await this.#inputs.policies.get(version.id)];
    if (own.fault !== null || lent.fault !== null || details?.format !== 'x509') return false;
    const [ours, theirs] = [await own.signers.x509(), await lent.signers.x509()];
    return details.chain.every((one) => ours.crlEndOf(one) === Infinity || theirs.crlEndOf(one) < Infinity);
  }

  async #judge(claim: Claim, state: State, validNow: boolean, tried?: Set<Version>): Promise<FullVerdict> {
    const own = await this.#under(claim, state, validNow);
    if (FINAL.includes(own.status)) return own;
    const lacksOnlyCrl = own.cause === 'no-current-crl' && (await this.#lists(state, claim, validNow));
    let past: Past | undefined;
    let refusal: FullVerdict | undefined;
    for (const version of await this.#candidates(state)) {
      if (own.status === 'revoked' && !knows(version, state)) continue;
      if (!(await this.#lists(version, claim, validNow))) continue;
      past ??= { additions: await this.#additions(state, claim), removals: await this.#removals(state, claim) };
      const renewsCrl = lacksOnlyCrl && (knows(version, state) || (await this.#hasCrlsOf(state, version, own)));
      if (!renewsCrl && !(await this.#overrules(version, past, claim))) continue;
      if (!(await this.#isVouchedFor(version, state, tried ?? new Set()))) continue;
      const verdict = await this.#inPlaceOf(state, version, claim, validNow);
      if (verdict.status === 'good') return verdict;
      refusal ??= verdict;
    }
    return refusal ?? own;
  }

  /** The verdict under an inherited policy, or under one that may stand in for it. */
  judge(submission: Submission, role: Role, state: State, notBefore: number): Promise<FullVerdict> {
    return this.#judge({ submission, role, notBefore }, state, this.#inputs.validNow);
  }

  async #isGranting({ id }: State, isLenient: Leniency): Promise<boolean> {
    const policy = await this.#inputs.policies.get(id);
    return policy.fault === null && isLenient(policy.terms);
  }

  /** Whether the state's config turns off what the version allows, or makes a demand that this would bypass. */
  async #forbids(state: State, version: Version, isLenient: Leniency): Promise<boolean> {
    const { policies } = this.#inputs;
    const [own, lent] = [await policies.get(state.id), await policies.get(version.id)];
    if (own.fault !== null || lent.fault !== null) return false;
    const { requireAttestation, requireTouch, requireCrl } = furtherDemands(lent.terms, own.terms);
    // The state's own `except` is ignored: leaving a commit off that list does not forbid excepting it later.
    return (
      Boolean(requireAttestation || requireTouch || requireCrl) ||
      !isLenient({ ...lent.terms, ...own.stated, except: lent.terms.except })
    );
  }

  /** Whether the state's history has withdrawn the leniency, in a change that the version does not descend from. */
  async #hasEnded(state: State, version: Version, isLenient: Leniency): Promise<boolean> {
    for (const unseen of this.#inputs.lineage.versionsIn(state.known & ~version.known)) {
      if (await this.#isGranting(unseen, isLenient)) continue;
      for (const earlier of unseen.before) if (await this.#isGranting(earlier, isLenient)) return true;
    }
    return false;
  }

  async #mayLend(version: Version, state: State, isLenient: Leniency): Promise<boolean> {
    if (knows(version, state)) return true;
    return !(await this.#forbids(state, version, isLenient)) && !(await this.#hasEnded(state, version, isLenient));
  }

  /** Whether the state's terms pass `isLenient`, or those of a version that may stand in for it. */
  async grants(state: State, isLenient: Leniency): Promise<boolean> {
    if (await this.#isGranting(state, isLenient)) return true;
    for (const version of await this.#candidates(state)) {
      if (!(await this.#isGranting(version, isLenient)) || !(await this.#mayLend(version, state, isLenient))) continue;
      if (await this.#isVouchedFor(version, state, new Set())) return true;
    }
    return false;
  }
}
