// What the server's hooks and the pre-push hook have in common.
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import type { ObjectReader } from '../../git/objects.js';
import type { Refs } from '../../git/refs.js';
import { peel, tagNameOf } from '../../history/tags.js';
import { forAudit, inForce, inForceAt, type PolicyBranch } from '../../policy/branch.js';
import { gateBasis } from '../../policy/sealed/basis.js';
import { Checkpoints } from '../../policy/sealed/checkpoints.js';
import { type GuardSettings, isGuarded } from '../../policy/settings.js';
import { type Change, moveOf, type PushCommand, type Trunk, trunkAmong, type Update } from '../change.js';
import { idOrNull } from './hook-input.js';

/** Returns a test of whether a ref is guarded, by its own name or by that of a symbolic ref for it. */
function guardedAmong(settings: GuardSettings, { aliases }: Refs): (ref: string) => boolean {
  const guardedAliases = [...aliases].filter(([alias]) => alias !== 'HEAD' && isGuarded(settings, alias));
  const behindGuarded = new Set(guardedAliases.map(([, ref]) => ref));
  return (ref) => behindGuarded.has(ref) || isGuarded(settings, ref);
}

/** A push to a symbolic ref moves the ref that it stands for. */
export function updatesOf(
  objects: ObjectReader,
  settings: GuardSettings,
  known: Refs,
  commands: readonly PushCommand[],
): Promise<Update[]> {
  const { refs, aliases } = known;
  const isGuardedHere = guardedAmong(settings, known);
  return Promise.all(
    commands.map(async (command) => {
      const ref = aliases.get(command.ref) ?? command.ref;
      const tip = idOrNull(command.to) === null ? null : await peel(objects, command.to, tagNameOf(ref));
      const update = moveOf(settings, ref, refs.get(ref) ?? null, tip);
      return {
        ...update,
        isGuarded: isGuardedHere(ref),
        pushedAs: command.ref,
        claimed: idOrNull(command.from),
      };
    }),
  );
}

/** The tips of the guarded branches and tags. Other refs are left out, because their commits have never been judged. */
export function guardedTips(
  settings: GuardSettings,
  refs: Iterable<readonly [ref: string, id: string]>,
  known: Refs,
): Required<Pick<Change, 'admitted' | 'tags'>> {
  const isGuardedHere = guardedAmong(settings, known);
  const [admitted, tags] = [new Set<string>(), new Set<string>()];
  for (const [ref, id] of refs) if (isGuardedHere(ref)) (tagNameOf(ref) === null ? admitted : tags).add(id);
  return { admitted: [...admitted], tags: [...tags] };
}

/** A new server gets its main branch in the same push as the others, and takes all or none. */
export function arrivingTrunk(settings: GuardSettings, { aliases }: Refs, updates: readonly Update[]): Trunk | null {
  const refs = new Map(updates.flatMap(({ ref, tip }) => (ref && tip?.commit ? [[ref, tip.commit]] : [])));
  const trunk = trunkAmong(settings, { refs, aliases });
  return trunk && { ...trunk, isNew: true };
}

/** `tip` is where the policy branch stands before the push, if it exists. */
export async function policyBranchFor(
  lookup: Lookup,
  settings: GuardSettings,
  tip: string | null,
  updates: readonly Update[],
): Promise<PolicyBranch> {
  const arriving = updates.find(({ ref }) => ref === settings.policyRef)?.tip?.commit ?? undefined;
  // A tip that has passed descends from the root. To ask git that again would take a walk of the whole history.
  if (tip && (await Checkpoints.read(lookup)).has(gateBasis(settings), tip)) return inForce(tip);
  if (tip) return inForceAt(lookup.context, settings, tip, arriving);
  // A new server is given the whole history, with the keys that have come and gone in it.
  if (arriving) return forAudit([arriving]);
  throw new KeysignError(
    'settings',
    `keysign.policyRef names ${settings.policyRef}, which does not exist`,
    'push that branch first, or correct the setting',
  );
}
