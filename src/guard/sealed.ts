// What a change means under a sealed policy, where being on another ref excuses nothing. The policy branch is judged from
// its root or a checkpoint, and every other ref from where it leaves that branch.
import type { ObjectReader } from '../git/objects.js';
import { countCommits, isAncestor } from '../git/rev-list.js';
import { commitTip } from '../history/tags.js';
import type { Context } from '../host/context.js';
import type { SignerSource } from '../policy/inspector.js';
import type { SealedAuthority } from '../policy/sealed/authority.js';
import type { SealOptions } from '../policy/sealed/open.js';
import { type Change, endsOf, headsOf, moveOf, type Update } from './change.js';

export interface SealedView extends SealOptions {
  /** The change's own listing, where that still chooses the commits. */
  readonly listing: readonly string[] | undefined;
}

export function isOfPolicyBranch({ settings }: Change, { ref, tip }: Update): boolean {
  return ref !== null && ref === settings.policyRef && Boolean(tip?.commit);
}

/**
 * Tells the sealed policy what the change does to the policy branch. A push takes the branch to a new tip. A CI job's
 * request, and any `check --ref`, is to be merged into it.
 *
 * `check --ref` must answer as a hook would, for the ref's whole history. So its range is set aside, unless the policy
 * branch has all of it already and there would be nothing left to report on.
 */
export async function sealedView(context: Context, change: Change, { branch }: SignerSource): Promise<SealedView> {
  const { gate, updates } = change;
  const isForRef = gate === 'range' && updates.some(({ ref }) => ref !== null);
  const isPending = isForRef && branch?.tip && (await countCommits(context, headsOf(change), [branch.tip])) > 0;
  const listing = isPending ? undefined : change.listing;
  const update = updates.find((one) => isOfPolicyBranch(change, one));
  const head = update?.tip?.commit ?? undefined;
  const isRequest = gate === 'range' || update?.base !== undefined;
  // A job's git directory may be left over from another job, which ran somebody's request.
  const checkpoints = listing || gate === 'ci' ? undefined : (change.checkpoints ?? 'use');
  return {
    listing,
    checkpoints,
    arriving: isRequest && branch?.tip ? undefined : head,
    request: isRequest && branch?.tip && !listing ? head : undefined,
  };
}

/** The guarded updates. A request brings the policy branch with it, as its merge would. */
export function updatesWithBase(change: Change, sealed: SealedAuthority | null): Update[] {
  const updates = change.updates.filter(({ isGuarded }) => isGuarded);
  if (!sealed?.branch.request) return updates;
  return [...updates, moveOf(change.settings, change.settings.policyRef ?? '', null, commitTip(sealed.branch.tip))];
}

/** The commits that need no judging, with their ancestors. */
export function settledUnder(change: Change, { branch: { line, detour } }: SealedAuthority): string[] {
  const isLineJudged = !detour && change.updates.some((update) => isOfPolicyBranch(change, update));
  if (!isLineJudged) return [line.tip];
  return line.floor ? [line.floor] : [];
}

/** The part of a `Judging` that is needed here. */
interface Surroundings {
  readonly context: Context;
  readonly objects: ObjectReader;
  readonly change: Change;
}

/** The commits that the newest seal keeps, for these updates' refs or for any, as far as they are here. */
export async function keptCommits(
  objects: ObjectReader,
  sealed: SealedAuthority,
  updates?: readonly Update[],
): Promise<string[]> {
  const refs = updates && new Set(updates.map(({ ref }) => ref));
  const keeps = sealed.newest.seal?.keeps.filter(({ ref }) => !refs || refs.has(ref)) ?? [];
  const commits = await Promise.all(keeps.map(({ id }) => objects.find(`${id}^{commit}`)));
  return commits.flatMap((commit) => commit?.id ?? []);
}

/** Those that it keeps for this very ref, as far as the update has them. */
export async function keptFor(
  { context, objects }: Surroundings,
  sealed: SealedAuthority,
  update: Update,
): Promise<string[]> {
  const kept: string[] = [];
  for (const commit of await keptCommits(objects, sealed, [update]))
    for (const end of endsOf(update)) if (await isAncestor(context, commit, end)) kept.push(commit);
  return kept;
}

/**
 * For `allow`, which judges a first-parent line from an update's tip down to its `starts`. Under a sealed policy that
 * line does not end at the ref's old tip, so this returns the update with other `starts`, once for each stretch:
 *
 * - The policy branch, down to its root or checkpoint. A request adds its own commits, down to that branch.
 * - Another ref, down to the policy branch or to what a seal keeps for it.
 * - Where the gate sees that ref move, also down to its old tip, which takes in commits of the policy branch.
 */
export async function asWholeLines(judging: Surroundings, sealed: SealedAuthority, update: Update): Promise<Update[]> {
  const { change } = judging;
  const { line, before, request } = sealed.branch;
  if (isOfPolicyBranch(change, update)) {
    const whole = {
      ...(updatesWithBase({ ...change, updates: [update] }, sealed).at(-1) as Update),
      from: line.tip,
      starts: line.floor ? [line.floor] : [],
    };
    return request ? [{ ...update, from: line.tip, starts: [line.tip] }, whole] : [whole];
  }
  const kept = await keptFor(judging, sealed, update);
  const whole = { ...update, from: line.tip, starts: [line.tip, ...kept] };
  // Only a gate that sees a branch being made or moved can ask who has signed what it takes from the policy branch.
  const isSeen = before !== null && !kept.includes(update.tip?.commit ?? '');
  return isSeen ? [whole, { ...update, starts: [...update.starts, ...kept] }] : [whole];
}
