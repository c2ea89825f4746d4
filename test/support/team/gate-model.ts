// A model of what a server, an audit and a CI job refuse, from docs/reference/{guard,ref-rules,policy,ci}.md. It uses
// nothing from src/.
//
// An update is `{ ref, commit, tag, claimed, isRequest }`, and has no commit if it deletes the ref. Each check gives
// the reason for a refusal, or something falsy.
import {
  inherited,
  lists,
  mergeBases,
  mergePolicies,
  PolicyModel,
  samePolicy,
  signerOf,
  without,
} from './policy-model.js';

export const MAIN = 'refs/heads/main';
export const RELEASE = 'refs/heads/release';
/** Who may sign for RELEASE, and for the tags that start with v. */
export const ALLOWED = ['dev0@example.com', 'dev1@example.com'];

export const isBranch = (ref) => ref.startsWith('refs/heads/');
const isTag = (ref) => ref.startsWith('refs/tags/');
export const isGuarded = (ref) => isBranch(ref) || isTag(ref);

export const lineOf = (commit) => (commit ? [commit, ...lineOf(commit.parents[0])] : []);
const linesOf = (tips) => new Set(tips.flatMap(lineOf));
const historyOf = (tips) => new Set(tips.flatMap(({ history }) => [...history]));
const firstFault = (commits, faultOf) =>
  commits.map((commit) => faultOf(commit) && `${faultOf(commit)}: ${commit.id.slice(0, 7)}`).find(Boolean);

class Gates {
  /** `repository` has `refs`, `root`, and the settings. `inForce` is the commit whose policy judges. */
  constructor(repository, isGenerous, inForce = repository.refs.get(MAIN).commit) {
    const { root, refs, hasRoot } = repository;
    const main = refs.get(MAIN).commit;
    const isRoot = (version) => version === root || (!hasRoot && main.history.has(version));
    const history = new PolicyModel({ branch: inForce, isRoot, isGenerous });
    Object.assign(this, { ...repository, repository, isGenerous, inForce, main, history });
  }

  #tipsOf(isWanted) {
    return [...this.refs].filter(([ref, tip]) => isWanted(ref, tip)).map(([, { commit }]) => commit);
  }

  #isRevoked({ key }) {
    return this.inForce.policy.get(key) === 'revoked';
  }

  /** Whether the policy in force has the signer as valid at the time that the object claims. */
  #wasValid(object) {
    const { policy } = this.inForce;
    return lists(policy, signerOf(object)) || object.time < policy.get(signerOf(object));
  }

  #isGoodInHistory(object, role, parents = object.parents) {
    return inherited(parents).every((base) => this.history.trusts(base, signerOf(object), role));
  }

  #isGoodNow(object, role, parents) {
    return lists(this.inForce.policy, signerOf(object), role) && this.#isGoodInHistory(object, role, parents);
  }

  #changeFault(commit, isGood) {
    if (commit.parents.length === 0) return 'no parent';
    if (!this.history.isChange(commit)) return null;
    if (!isGood(commit, 'signer') || !isGood(commit, 'maintainer')) return 'a change by no maintainer';
    return ![...commit.policy.values()].includes('maintainer') && 'no maintainer is left';
  }

  /** For the `commits` under `tips` that are judged. `before` is the old tip of the branch. */
  #commitsFault(commits, tips, before, isGood) {
    const lines = linesOf(tips);
    const mayVouch = this.trustMerges && (!before || lines.has(before));
    const merges = commits.filter((commit) => mayVouch && commit.parents.length > 1 && isGood(commit, 'signer'));
    const brought = historyOf(merges.map(({ parents }) => parents[1]));
    const isVouchedFor = (commit) =>
      brought.has(commit) &&
      !lines.has(commit) &&
      !commit.isAltered &&
      !inherited(commit.parents).some(({ policy }) => policy.get(commit.key) === 'revoked');
    const passes = (commit) => isGood(commit, 'signer') || this.excepted.has(commit) || isVouchedFor(commit);
    return firstFault(commits, (commit) => this.#changeFault(commit, isGood) || (!passes(commit) && 'not signed'));
  }

  #auditFault(tips, known, before) {
    const isGood = (commit, role) => this.#isGoodInHistory(commit, role);
    return this.#commitsFault(without(historyOf(tips), known.history), tips, before, isGood);
  }

  #hiddenChangeFault(commits) {
    return firstFault(commits, (commit) => this.history.hidesChange(commit) && 'a merge hides a change');
  }

  #newCommitsFault(commits, tip, before, isExcused = () => false) {
    const isGood = (commit, role) => this.#isGoodNow(commit, role) || isExcused(commit);
    const isAhead = (commit) => commit.time > Date.now() / 1000 + 300 && this.history.isChange(commit);
    return (
      this.#commitsFault(commits, [tip], before, isGood) ||
      this.#hiddenChangeFault(commits) ||
      firstFault(commits, (commit) => isAhead(commit) && 'a change from the future')
    );
  }

  /** `known` are the tips of lines that need no merge to vouch for them, and `own` is what the ref has of the commits. */
  #broughtFault(tip, before, { fresh, known, own }) {
    const brought = without(tip.history, historyOf([this.main, ...own]));
    const check = (commits, isFault, reason) =>
      firstFault(commits, (commit) => !this.excepted.has(commit) && isFault(commit) && reason);
    const isNotGood = (commit) =>
      this.trustMerges && !fresh.includes(commit) && !lists(this.inForce.policy, signerOf(commit));
    const leavesLine = before && !lineOf(tip).includes(before);
    return (
      check(brought, (commit) => this.#isRevoked(commit), 'revoked') ||
      check(without(lineOf(tip), linesOf(known)), isNotGood, 'only vouched for') ||
      (leavesLine && check(this.isGenerous ? without(brought, linesOf(known)) : brought, isNotGood, 'off the line'))
    );
  }

  #isAllowed(object, parents) {
    return ALLOWED.includes(object.email) && this.#isGoodNow(object, 'signer', parents);
  }

  /** `starts` are the commits whose lines the branch has already. */
  #allowFault({ ref, commit }, starts) {
    if (ref !== RELEASE) return null;
    const line = without(lineOf(commit), linesOf(starts.length > 0 ? starts : [this.main]));
    const isFree = (one) => one === this.root || this.excepted.has(one) || this.#isAllowed(one);
    return firstFault(starts.length > 0 ? line : [commit, ...line], (one) => !isFree(one) && 'not allowed');
  }

  #tagFault({ ref, commit, tag }) {
    if (!isTag(ref)) return null;
    if (!tag || ref !== `refs/tags/${tag.name}`) return 'no tag of that name';
    if (!this.#isGoodNow(tag, 'signer', [commit])) return 'the tag is not signed';
    return tag.name.startsWith('v') && !this.#isAllowed(tag, [commit]) && 'the tag is not allowed';
  }

  #nameFault(ref) {
    const shortName = (one) => one.replace(/^refs\/(heads\/|tags\/)?/, '').toLowerCase();
    const isTaken = [...this.refs.keys()].some((other) => other !== ref && shortName(other) === shortName(ref));
    return (isTaken || /^refs\/(replace|namespaces)\//.test(ref)) && 'the name';
  }

  /** What a server and a job both say of the ref itself. */
  #refFault(update, before) {
    const { ref, commit, isRequest } = update;
    if (ref === MAIN && !isRequest && !commit?.history.has(before)) return 'main only goes forward';
    return commit && (this.#nameFault(ref) || this.#tagFault(update));
  }

  /** `check --history`. */
  audit(tip) {
    return this.#auditFault([tip], this.root);
  }

  /** The pre-receive hook. */
  server(update) {
    const { ref, commit, claimed } = update;
    const before = isBranch(ref) ? this.refs.get(ref)?.commit : undefined;
    if (!commit && isTag(ref) && this.denyDeletes) return 'a tag is deleted';
    if (claimed && (ref === MAIN || ref === RELEASE || this.trustMerges)) return 'it has moved meanwhile';
    if (!commit || !isGuarded(ref)) return this.#refFault(update, before);

    const branches = this.#tipsOf(isBranch);
    const tags = this.#tipsOf((one, { tag }) => isTag(one) && tag && this.#wasValid(tag));
    const fresh = without(commit.history, historyOf([...branches, ...tags]));
    const own = before ? [before] : [];
    const known = this.isGenerous ? [...branches, ...tags] : branches;
    return (
      this.#refFault(update, before) ||
      this.#newCommitsFault(fresh, commit, before) ||
      this.#broughtFault(commit, before, { fresh, known, own }) ||
      this.#allowFault(update, own) ||
      (ref === MAIN &&
        (this.#auditFault([commit], this.main, before) ||
          this.#hiddenChangeFault(without(commit.history, this.main.history))))
    );
  }

  #trialMergeFault(base, head) {
    const { policy, isClean } = mergePolicies(base, head);
    const isHidden = isClean ? this.history.hidesChange({ parents: [base, head], policy }) : !this.isGenerous;
    return isHidden && 'its merge would hide a change';
  }

  /** What a job asks of the default branch's policy, and of a base's own. */
  jobChangeFault(update, base) {
    const { ref, commit, isRequest } = update;
    const partings = base ? mergeBases(commit, base) : [];
    const isBehind = isRequest && !commit.history.has(base);
    const [before, starts] = isBehind ? [undefined, [base, ...partings]] : [base, base ? [base] : []];
    const fresh = without(commit.history, historyOf([this.main, ...partings]));
    const elsewhere = historyOf(this.#tipsOf((other) => isBranch(other) && other !== ref));
    const isRetiredKeysPast = (one) =>
      (one !== commit || isTag(ref)) &&
      elsewhere.has(one) &&
      this.#wasValid(one) &&
      this.#isGoodInHistory(one, 'signer') &&
      !this.history.isChange(one);
    return (
      this.#newCommitsFault(fresh, commit, before, isRetiredKeysPast) ||
      this.#broughtFault(commit, before, { fresh, known: [this.main, ...starts], own: [] }) ||
      this.#allowFault(update, starts) ||
      (isBehind && this.#trialMergeFault(base, commit))
    );
  }

  /** `check --ci`. */
  job(update) {
    const { ref, commit, isRequest } = update;
    const before = isBranch(ref) ? this.refs.get(ref)?.commit : undefined;
    if (!commit || !isGuarded(ref)) return this.#refFault(update, before);

    // What main has was judged, so a branch that goes back from there may pass as it would on a server.
    const isRewound = before?.history.has(commit) && !(this.isGenerous && before === this.main);
    const base = isRewound ? undefined : before;
    const partings = base ? mergeBases(commit, base) : [];
    const hasOwnPolicy = () =>
      ![this.main, ...mergeBases(base, this.main)].some((one) => samePolicy(one.policy, base.policy));
    return (
      this.#refFault(update, before) ||
      this.jobChangeFault(update, base) ||
      (this.hasRoot ? this.#auditFault([...partings, this.main], this.root) : this.#auditFault(partings, this.main)) ||
      (isRequest && hasOwnPolicy() && new Gates(this.repository, this.isGenerous, base).jobChangeFault(update, base))
    );
  }
}

/** `admitted`, `refused`, or `open` where the two readings differ. `gate` is `server`, `audit` or `job`. */
export function predict(repository, gate, subject) {
  const [generous, strict] = [true, false].map((isGenerous) => new Gates(repository, isGenerous)[gate](subject));
  return { outcome: generous ? 'refused' : strict ? 'open' : 'admitted', reason: generous || strict || '' };
}
