// A merge can change the policy without its signer meaning to, and no commit's diff shows that:
// - git takes a file elsewhere for one of the policy's under an old name, and merges an edit of that into the policy;
// - `git merge -s ours` drops what the other side has changed;
// - one side brings a stale or copied commit, whose change the other side has since taken back.
// So a merge may only take each entry from the one side that has changed it. That holds for a maintainer's merge too.
import type { TrustSource } from '../../trust/store/trust-file.js';
import type { PolicyId } from '../ids.js';
import { POLICY_DIRECTORY } from '../layout.js';
import type { Policies } from '../policies.js';
import { knows, type Lineage, type State } from './lineage.js';
import { differences, pathOfSubject, type Subjects, subjectsOf } from './subjects.js';

interface PolicyHistory {
  readonly lineage: Lineage;
  readonly policies: Policies;
  readonly now: number;
}

/** A policy that cannot be read has no subjects. */
async function subjectsAt({ policies, now }: PolicyHistory, id: PolicyId): Promise<Subjects> {
  return (await subjectsOf(await policies.get(id), now)) ?? new Map();
}

/** The subjects that one side has edited since it diverged from the other, even if it has then undone the edit. */
async function editedSince(history: PolicyHistory, side: State, other: State): Promise<Set<string>> {
  const edited = new Set<string>();
  for (const { id, before } of history.lineage.versionsIn(side.known & ~other.known)) {
    const after = await subjectsAt(history, id);
    const [first = new Map(), ...more] = await Promise.all(before.map((state) => subjectsAt(history, state.id)));
    for (const subject of differences(after, first))
      if (more.every((earlier) => earlier.get(subject) !== after.get(subject))) edited.add(subject);
  }
  return edited;
}

/**
 * The first subject in which the merge differs from `side` for no good reason. The only good reason is that the merge
 * takes it from another side, which has edited it while `side` has not.
 */
async function unaccountedFor(
  history: PolicyHistory,
  merged: Subjects,
  side: State,
  others: readonly State[],
): Promise<string | undefined> {
  let open = differences(merged, await subjectsAt(history, side.id));
  for (const other of open.length > 0 ? others : []) {
    const theirs = await subjectsAt(history, other.id);
    const [byThem, byUs] = [await editedSince(history, other, side), await editedSince(history, side, other)];
    open = open.filter((one) => theirs.get(one) !== merged.get(one) || !byThem.has(one) || byUs.has(one));
  }
  return open[0];
}

/**
 * Finds a file that git has merged across a rename: some side lacks it, and no side has its content. Comparing subjects
 * can miss that, as they ignore the order of lines. The first of `ids` is the merge's policy, and the others are its
 * sides'.
 */
async function mergedByRename({ policies }: PolicyHistory, ids: readonly PolicyId[]): Promise<string | undefined> {
  const filesOf = async (id: PolicyId): Promise<TrustSource[]> => {
    const policy = await policies.get(id);
    return policy.fault === null ? [...policy.files.signers, ...policy.files.maintainers, ...policy.files.revoked] : [];
  };
  const [merged = [], ...lists] = await Promise.all(ids.map(filesOf));
  const sides = lists.map((files) => new Map(files.map(({ label, data }) => [label, data])));
  return merged.find(
    ({ label, data }) =>
      !sides.every((side) => side.has(label)) && !sides.some((side) => side.get(label)?.equals(data)),
  )?.label;
}

/** The policy branch's state before the change, and just before it takes the merge in. The two may be one. */
interface BranchStates {
  readonly inForce: State;
  readonly previous: State;
}

/**
 * Whether the merge keeps a version from the policy branch unchanged, and drops only changes that this branch has never
 * had:
 *
 *     R---P---Q    main     M may keep Q's policy and drop X's change.
 *      \       \            It may not keep R's or P's, as that would drop a change of main's.
 *       X-------M  topic
 */
function keepsOfficial(
  { lineage }: PolicyHistory,
  { inForce, previous }: BranchStates,
  own: PolicyId,
  sides: readonly State[],
): boolean {
  function isNewest(kept: State): boolean {
    // A line that has never had the kept policy is a side branch, on which the policy branch was merged in.
    const had = inForce.known | (knows(previous, kept) ? previous.known : 0n);
    return sides.every(({ known }) => knows(kept, { known: known & had }));
  }
  const earlier = lineage.versionsIn(inForce.known).flatMap(({ before }) => before);
  return [inForce, ...earlier, ...sides].some((kept) => kept.id === own && knows(inForce, kept) && isNewest(kept));
}

/** The path at which a merge with the policy `own` hides a change; null if it hides none. */
export async function hiddenChangeIn(
  history: PolicyHistory,
  branch: BranchStates,
  own: PolicyId,
  sides: readonly State[],
): Promise<string | null> {
  if (sides.length === 0 || keepsOfficial(history, branch, own, sides)) return null;
  const merged = await subjectsAt(history, own);
  for (const side of sides) {
    const others = sides.filter((other) => other !== side);
    const subject = await unaccountedFor(history, merged, side, others);
    if (subject !== undefined) return pathOfSubject(subject) ?? POLICY_DIRECTORY;
  }
  return (await mergedByRename(history, [own, ...sides.map(({ id }) => id)])) ?? null;
}
