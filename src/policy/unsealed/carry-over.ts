// Whether any signer may make a merge whose sides have different policies, because it only carries over what
// maintainers have signed:
//
//     R---L---M    L and T both change the policy, and the merge M keeps T's as it is.
//      \     /     Below, T's state is `taken`, and L's is `left` (behind).
//       `---T
import type { PolicyId } from '../ids.js';
import type { Policies } from '../policies.js';
import { type Lineage, latest, type State, type Version } from './lineage.js';
import type { StandIns } from './stand-ins.js';
import { differences, subjectsOf } from './subjects.js';

export interface CarryOverInputs {
  readonly lineage: Lineage;
  readonly policies: Policies;
  readonly standIns: StandIns;
  readonly now: number;
}

/** The versions in the history of `state`, and not in that of `beyond`, that edit the policy. */
function editsIn({ lineage }: CarryOverInputs, state: State, beyond: State): Version[] {
  return lineage.versionsIn(state.known & ~beyond.known).filter(({ editedAt }) => editedAt !== null);
}

/**
 * False if `left` has removed the maintainer who signed any of the edits: their unmerged changes end with their
 * removal.
 */
async function areByMaintainersOf(
  { standIns }: CarryOverInputs,
  left: State,
  edits: readonly Version[],
): Promise<boolean> {
  for (const edit of edits) if (await standIns.hasRemovedMaker(left, edit)) return false;
  return true;
}

/**
 * Whether `taken` differs from `left` only in subjects that the side of `left` has not touched since the two diverged.
 * Otherwise keeping it would drop a change, or bring back something that this side has added and removed again.
 */
async function touchesNothing(inputs: CarryOverInputs, taken: State, left: State): Promise<boolean> {
  const { lineage, policies, now } = inputs;
  const subjects = async (id: PolicyId): ReturnType<typeof subjectsOf> => subjectsOf(await policies.get(id), now);
  const [kept, dropped] = [await subjects(taken.id), await subjects(left.id)];
  const parting = latest(lineage.versionsIn(left.known & taken.known));
  if (!kept || !dropped || parting.length === 0) return false;
  const changed = differences(kept, dropped);
  for (const { id } of [...parting, ...lineage.versionsIn(left.known & ~taken.known)]) {
    const earlier = id === left.id ? dropped : await subjects(id);
    if (!earlier || changed.some((subject) => earlier.get(subject) !== dropped.get(subject))) return false;
  }
  return areByMaintainersOf(inputs, left, editsIn(inputs, taken, left));
}

/**
 * Whether the side of `taken` once had exactly the policy of `left`, as after a cherry-pick, and all its edits from
 * there are dated later than `left`.
 */
async function comesLater(inputs: CarryOverInputs, taken: State, left: State): Promise<boolean> {
  for (const twin of inputs.lineage.versionsIn(taken.known).filter(({ id }) => id === left.id)) {
    const edits = editsIn(inputs, taken, twin);
    const areLater = edits.length > 0 && edits.every(({ editedAt }) => (editedAt ?? 0) > left.time);
    if (areLater && (await areByMaintainersOf(inputs, left, edits))) return true;
  }
  return false;
}

/** `own` is the merge's policy, and `inherited` are the states of its parents. */
export async function carriesOver(
  inputs: CarryOverInputs,
  own: PolicyId,
  inherited: readonly State[],
): Promise<boolean> {
  const taken = inherited.find(({ id }) => id === own);
  if (!taken) return false;
  for (const left of inherited.filter(({ id }) => id !== own))
    if (!(await touchesNothing(inputs, taken, left)) && !(await comesLater(inputs, taken, left))) return false;
  return true;
}
