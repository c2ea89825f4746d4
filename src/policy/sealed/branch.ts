// The policy branch of a sealed policy, before and after a change.
import { KeysignError } from '../../errors.js';
import { isAncestor } from '../../git/rev-list.js';
import { isShallow, UNSHALLOW } from '../../history/shallow.js';
import { hasSeal } from '../ids.js';
import type { Checkpoint } from './checkpoints.js';
import type { Landing } from './fit.js';
import { type LineInputs, type LineStart, PolicyLine, type StepOutcome } from './line.js';
import { trustedLanding } from './root.js';
import { passesThrough, Steps } from './steps.js';

export interface BranchMove {
  /** The tip without the change. Null where all of the branch is judged as history: in an audit, and on a new server. */
  readonly before: string | null;
  /** The tip with the change. */
  readonly tip: string;
  /** The head of a request that is to be merged into the tip. */
  readonly request?: string | undefined;
}

export interface SealedBranch extends BranchMove {
  readonly line: PolicyLine;
  /** The policy in force without the change, and the steps that led there. */
  readonly formerly: Landing;
  readonly formerSteps: Steps;
  /** The checkpoint that the line goes on from. */
  readonly checkpoint: Checkpoint | null;
  /** Why the branch may not move so. The line is then the one without the change. */
  readonly detour: Detour | null;
  readonly merge: StepOutcome | null;
}

/** Either a landing would leave the line, or new commits would come between an unsealed policy and its first seal. */
export type Detour = { readonly loses: Landing } | { readonly precedesSeal: string };

/** Null if the line does not pass through the root. */
async function fromRoot(inputs: LineInputs, tip: string): Promise<PolicyLine | null> {
  const { context, objects, roots } = inputs;
  const sealed: string[] = [];
  for (const root of roots) if (await hasSeal(objects, root)) sealed.push(root);
  if (sealed.length === 0) return PolicyLine.follow(inputs, null, tip);
  const commit = sealed.length > 1 ? (await Steps.list(context, tip, sealed)).end : sealed[0];
  if (!commit || !sealed.includes(commit)) return null;
  return PolicyLine.follow(inputs, { commit, inForce: await trustedLanding(objects, commit) }, tip);
}

/**
 * A merge by `git pull` takes the old tip off the line. The line then goes on from where the two lines meet:
 *
 *     L---F-------K        L is the last landing, K the checkpoint, and F the new start
 *          \       \
 *           --A-----M
 */
async function fromCheckpoint(inputs: LineInputs, checkpoint: Checkpoint, tip: string): Promise<PolicyLine | null> {
  const { context, objects } = inputs;
  const start: LineStart = { commit: checkpoint.tip, inForce: await trustedLanding(objects, checkpoint.landing) };
  const line = await PolicyLine.follow(inputs, start, tip);
  if (line) return line;
  const { end: meeting } = await Steps.list(context, tip, [checkpoint.tip]);
  const isSound =
    meeting !== null &&
    (await isAncestor(context, checkpoint.tip, tip)) &&
    (await passesThrough(context, checkpoint.tip, meeting)) &&
    (await passesThrough(context, meeting, checkpoint.landing));
  const resumed = isSound ? await PolicyLine.follow(inputs, { ...start, commit: meeting }, tip) : null;
  // If a seal has landed after F, it now judges the commits between F and K, and may refuse them. Commits below F may have
  // passed only through an approval or a kept commit among those, so the history must be judged again from the root.
  return resumed?.landings.length === 1 ? resumed : null;
}

/**
 * The line to `tip`, from a checkpoint that is its ancestor. Other checkpoints are ignored: their pushes may have failed,
 * so that their commits are still new, and the keys that signed them may have expired since.
 */
async function resumeUnder(
  inputs: LineInputs,
  checkpoints: readonly Checkpoint[],
  tip: string,
): Promise<[Checkpoint, PolicyLine] | null> {
  const exact = checkpoints.filter((checkpoint) => checkpoint.tip === tip);
  for (const checkpoint of exact.length > 0 ? exact : checkpoints) {
    const line = (await inputs.objects.find(checkpoint.tip)) && (await fromCheckpoint(inputs, checkpoint, tip));
    if (line) return [checkpoint, line];
  }
  return null;
}

/** Whether the newest policy lacks an exception on which the history below the line's floor may depend. */
async function dropsException({ plain }: LineInputs, [first]: readonly Landing[], newest: Landing): Promise<boolean> {
  if (!first || first === newest) return false;
  const [then, now] = [await plain.get(first.id), await plain.get(newest.id)];
  if (then.fault !== null || now.fault !== null) return true;
  return [...(then.stated.except ?? [])].some((id) => !now.stated.except?.has(id));
}

async function offTheLine({ context }: LineInputs, tip: string): Promise<KeysignError> {
  return new KeysignError(
    'settings',
    `the first-parent line of the policy branch, at ${tip.slice(0, 7)}, does not pass through the root in keysign.since`,
    (await isShallow(context))
      ? UNSHALLOW
      : 'if its maintainers have made a new root, get its id from them, and run: keysign policy trust ROOT',
  );
}

function detourOf(old: PolicyLine, next: PolicyLine | null): Detour | null {
  const { inForce } = old;
  if (inForce.seal) return next?.landings.some(({ commit }) => commit === inForce.commit) ? null : { loses: inForce };
  // New commits before a first seal would be judged as old history, in which an expired key still counts. So they must
  // come in a push of their own, which the unsealed rule judges as new.
  const [unsealed, first] = next?.landings ?? [];
  return unsealed && first && unsealed.commit !== old.tip ? { precedesSeal: unsealed.commit } : null;
}

/** `checkpoints` are those that have passed under today's settings. */
export async function followBranch(
  inputs: LineInputs,
  move: BranchMove,
  checkpoints: readonly Checkpoint[],
): Promise<SealedBranch> {
  const { before, tip, request } = move;
  const [checkpoint = null, resumed] = (await resumeUnder(inputs, checkpoints, before ?? tip)) ?? [];
  const old = resumed ?? (await fromRoot(inputs, before ?? tip));
  if (!old) throw await offTheLine(inputs, before ?? tip);
  const next =
    old.tip === tip ? old : await (checkpoint ? fromCheckpoint(inputs, checkpoint, tip) : fromRoot(inputs, tip));
  const detour = next === old ? null : detourOf(old, next);
  const line = (!detour && next) || old;
  const merge = request ? await line.merging(request) : null;
  // A line that cannot go on from the checkpoint may still be sound as a whole.
  if (resumed && (!next || (await dropsException(inputs, line.landings, merge?.landing ?? line.inForce))))
    return followBranch(inputs, move, []);
  return { ...move, line, formerly: old.inForce, formerSteps: old.steps, checkpoint, detour, merge };
}
