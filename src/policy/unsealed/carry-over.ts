// Whether a merge only carries over what maintainers have signed, and so needs none of them.
import type { PolicyId } from './ids.js';
import { type Lineage, latest, type State, type Version } from './lineage.js';
import type { Policies } from './policies.js';
import type { StandIns } from './stand-ins.js';
import { differences, subjectsOf } from './subjects.js';

export interface CarryOverInputs {
  readonly lineage: Lineage;
  readonly policies: Policies;
  readonly standIns: StandIns;
  readonly now: number;
}

function editsIn({ lineage }: CarryOverInputs, state: State, beyond: State): Version[] {
  return lineage.versionsIn(state.known & ~beyond.known).filter(({ editedAt }) => editedAt !== null);
}

/** What a maintainer has left on a branch does not outlive their removal. */
async function areByMaintainersOf(
  { standIns }: CarryOverInputs,
  left: State,
  edits: readonly Version[],
): Promise<boolean> {
  for (const edit of edits) if (await standIns.hasRemovedMaker(left, edit)) return false;
  return true;
}

/**
 * Whether `taken` differs from `left` only in what the side of `left` has never touched since the two parted.
 * Else taking it would drop a change, or bring back what that side has added and removed again.
 */
async function touchesNothing(grounds: CarryOverInputs, taken: State, left: State): Promise<boolean> {
  const { lineage, policies, now } = grounds;
  const subjects = async (id: PolicyId): ReturnType<typeof subjectsOf> => subjectsOf(await policies.get(id), now);
  const [kept, dropped] = [await subjects(taken.id), await subjects(left.id)];
  const parting = latest(lineage.versionsIn(left.known & taken.known));
  if (!kept || !dropped || parting.length === 0) return false;
  const changed = differences(kept, dropped);
  for (const { id } of [...parting, ...lineage.versionsIn(left.known & ~taken.known)]) {
    const earlier = id === left.id ? dropped : await subjects(id);
    if (!earlier || changed.some((subject) => earlier.get(subject) !== dropped.get(subject))) return false;
  }
  return areByMaintainersOf(grounds, left, editsIn(grounds, taken, left));
}

/** Whether the side of `taken` has had the very policy of `left`, and has gone on from it after `left` was made. */
async function comesLater(grounds: CarryOverInputs, taken: State, left: State): Promise<boolean> {
  for (const twin of grounds.lineage.versionsIn(taken.known).filter(({ id }) => id === left.id)) {
    const edits = editsIn(grounds, taken, twin);
    const areLater = edits.length > 0 && edits.every(({ editedAt }) => (editedAt ?? 0) > left.time);
    if (areLater && (await areByMaintainersOf(grounds, left, edits))) return true;
  }
  return false;
}

/** For a merge with the policy `own`, whose parents have the `inherited` ones. */
export async function carriesOver(
  grounds: CarryOverInputs,
  own: PolicyId,
  inherited: readonly State[],
): Promise<boolean> {
  const taken = inherited.find(({ id }) => id === own);
  if (!taken) return false;
  for (const left of inherited.filter(({ id }) => id !== own))
    if (!(await touchesNothing(grounds, taken, left)) && !(await comesLater(grounds, taken, left))) return false;
  return true;
}
