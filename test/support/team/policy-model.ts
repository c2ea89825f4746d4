// A model of "How a commit is judged" in docs/reference/policy.md, over the scribe's commits. It uses nothing from src/.
//
// Where the page leaves room, the model has a generous and a strict reading. keysign must admit what the strict one
// admits, and refuse what the generous one refuses.

export const samePolicy = (a, b) => a.size === b.size && [...a].every(([key, state]) => b.get(key) === state);
export const lists = (policy, key, role = 'signer') => [role, 'maintainer'].includes(policy.get(key));
export const without = (items, other) => [...items].filter((item) => !other.has(item));

/** The key that a commit or tag counts as signed by. */
export const signerOf = ({ key, email, isAltered }) => (key?.email === email && !isAltered ? key : null);

const versions = new WeakMap();

/** The commits in this one's history that made a version of the policy. */
function versionsIn(commit) {
  if (!versions.has(commit)) {
    const { parents, policy } = commit;
    const isVersion = parents.length === 0 || inherited(parents).some((one) => !samePolicy(one.policy, policy));
    versions.set(commit, new Set([...parents.flatMap((one) => [...versionsIn(one)]), ...(isVersion ? [commit] : [])]));
  }
  return versions.get(commit);
}

const versionsOnlyIn = (side, other) => without(versionsIn(side), versionsIn(other));
const hasSeen = (commit, other) => versionsOnlyIn(other, commit).length === 0;

/** The parents whose version no other parent's supersedes. */
export const inherited = (parents) =>
  parents.filter((one) => !parents.some((other) => hasSeen(other, one) && !hasSeen(one, other)));

/** As opposed to a merge that only takes one side's policy. */
const isEdit = ({ parents, policy }) => !inherited(parents).some((one) => samePolicy(one.policy, policy));
const lastEditTime = (commit) => Math.max(...[...versionsIn(commit)].filter(isEdit).map(({ time }) => time));

/** What a policy says of each key, and of each person as a signer and as a maintainer. */
function entriesOf(policy) {
  const entries = new Map();
  const add = (entry, text) => entries.set(entry, [...(entries.get(entry)?.split('\n') ?? []), text].sort().join('\n'));
  for (const [{ name, email }, state] of policy) {
    add(name, state);
    add(`signer ${email}`, `${name} ${state === 'maintainer' ? 'signer' : state}`);
    if (state === 'maintainer') add(`maintainer ${email}`, name);
  }
  return entries;
}

function differences(one, other) {
  const [ours, theirs] = [entriesOf(one), entriesOf(other)];
  return [...new Set([...ours.keys(), ...theirs.keys()])].filter((entry) => ours.get(entry) !== theirs.get(entry));
}

/** Whether one side has edited the entry since it parted from the other, even if it has put it back. */
const hasEdited = (side, other, entry) =>
  versionsOnlyIn(side, other).some(({ parents, policy }) =>
    inherited(parents).every((earlier) => differences(policy, earlier.policy).includes(entry)),
  );

export function mergeBases(one, other) {
  const shared = [...one.history].filter((commit) => other.history.has(commit));
  const behind = new Set(shared.flatMap(({ parents }) => parents));
  return without(shared, behind);
}

/** As git merges files, following a draft that one side has renamed into the policy. In a conflict, ours is kept. */
export function mergePolicies(ours, theirs) {
  const [base, ...otherBases] = mergeBases(ours, theirs);
  const policy = new Map();
  let isClean = otherBases.length === 0;
  for (const key of new Set([...ours.policy.keys(), ...theirs.policy.keys()])) {
    const [was, mine, yours] = [base, ours, theirs].map((commit) => commit.policy.get(key));
    const state = mine === was ? yours : mine;
    if (state !== undefined) policy.set(key, state);
    if (new Set([was, mine, yours]).size === 3) isClean = false;
  }
  const [editor, renamer] = ours.draft ? [ours, theirs] : [theirs, ours];
  const isRenamed = !renamer.draft && !base.policy.has(base.draft) && lists(renamer.policy, base.draft);
  if (isRenamed && editor.draft && editor.draft !== base.draft) {
    policy.set(editor.draft, renamer.policy.get(base.draft));
    policy.delete(base.draft);
  }
  return { policy, isClean };
}

export class PolicyModel {
  /** `branch` is the tip of the policy branch. `isRoot` tells the versions that need no maker. */
  constructor({ branch, isRoot, isGenerous }) {
    Object.assign(this, { branch, isRoot, isGenerous });
  }

  /** The versions in a commit's history that took the key out of a role. The strict reading adds any that name it as out. */
  #removals(commit, key, role) {
    const isOut = (state) => state === 'revoked' || typeof state === 'number';
    return [...versionsIn(commit)].filter(
      ({ parents, policy }) =>
        !lists(policy, key, role) &&
        inherited(parents).some(
          (earlier) =>
            lists(earlier.policy, key, role) ||
            (!this.isGenerous && isOut(earlier.policy.get(key)) !== isOut(policy.get(key))),
        ),
    );
  }

  /** The second condition for a stand-in. */
  #isLaterWord(version, base, key, role) {
    if (base.policy.get(key) === 'revoked' && !hasSeen(version, base)) return false;
    const removals = this.#removals(base, key, role);
    if (removals.length === 0) return true;
    const adds = inherited(version.parents).some(({ policy }) => !lists(policy, key, role));
    if (!adds || (!this.isGenerous && version.parents.length > 1)) return false;
    const isOnTop = (removal) => version.history.has(removal);
    const isLater = (removal) => isEdit(version) && version.time > lastEditTime(removal);
    return this.isGenerous
      ? removals.every((removal) => isOnTop(removal) || isLater(removal))
      : hasSeen(version, base) || removals.every((removal) => !isOnTop(removal) && isLater(removal));
  }

  /** Whether the version at `base`, or a stand-in for it, has the key in this role. */
  trusts(base, key, role, tried = new Set()) {
    if (lists(base.policy, key, role)) return true;
    return versionsOnlyIn(this.branch, base).some((version) => {
      if (tried.has(version) || !lists(version.policy, key, role) || !this.#isLaterWord(version, base, key, role))
        return false;
      tried.add(version);
      return this.isRoot(version) || this.trusts(base, signerOf(version), 'maintainer', tried);
    });
  }

  #isUntouched(taken, left) {
    const differing = differences(taken.policy, left.policy);
    if (this.isGenerous) return !differing.some((entry) => hasEdited(left, taken, entry));
    const shared = [...versionsIn(left)].filter((version) => versionsIn(taken).has(version));
    return [...inherited(shared), ...versionsOnlyIn(left, taken)].every(
      ({ policy }) => !differences(policy, left.policy).some((entry) => differing.includes(entry)),
    );
  }

  /** The two cases in which a merge may take one side's policy without a maintainer. */
  #carriesOver(taken, left) {
    const editsSince = (commit) => versionsOnlyIn(taken, commit).filter(isEdit);
    const isRemoved = (key) =>
      !lists(left.policy, key, 'maintainer') && this.#removals(left, key, 'maintainer').length > 0;
    const stand = (edits) => !edits.map(signerOf).some(isRemoved);
    if (this.#isUntouched(taken, left) && stand(editsSince(left))) return true;
    return [...versionsIn(taken)]
      .filter(({ policy }) => samePolicy(policy, left.policy))
      .map(editsSince)
      .some((edits) => edits.length > 0 && edits.every(({ time }) => time > lastEditTime(left)) && stand(edits));
  }

  isChange({ parents, policy }) {
    const sides = inherited(parents);
    const taken = sides.find((side) => samePolicy(side.policy, policy));
    return !taken || sides.some((left) => !samePolicy(left.policy, policy) && !this.#carriesOver(taken, left));
  }

  /** Whether a merge breaks the rule that holds even for a maintainer's. */
  hidesChange(merge) {
    const { parents, policy } = merge;
    if (parents.length < 2 || samePolicy(policy, this.branch.policy) || !this.isChange(merge)) return false;
    const orders = [parents, parents.toReversed()];
    const keepsOfficial = ([kept, dropped]) =>
      samePolicy(kept.policy, policy) &&
      hasSeen(this.branch, kept) &&
      !versionsOnlyIn(dropped, kept).some((version) => this.branch.history.has(version));
    const takesFromEditor = ([side, other]) =>
      differences(policy, side.policy).every(
        (entry) =>
          !differences(policy, other.policy).includes(entry) &&
          hasEdited(other, side, entry) &&
          !hasEdited(side, other, entry),
      );
    return !orders.some(keepsOfficial) && !orders.every(takesFromEditor);
  }
}
