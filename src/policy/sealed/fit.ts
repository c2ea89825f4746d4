// Whether a .keysign tree is the next policy: sealed as it stands, after the one in force, by enough of its maintainers.
import { formatTime, isAhead } from '../../encoding/time.js';
import type { ObjectReader } from '../../git/objects.js';
import { Judge, STANDARDS } from '../../history/judge.js';
import type { Context } from '../../host/context.js';
import { countSigners } from '../../operations/threshold.js';
import type { FullVerdict } from '../../trust/verdict.js';
import { type PolicyId, treeIdOf } from '../ids.js';
import { judgeUnder, type Policies, type Policy, unfitness } from '../policies.js';
import { readSeal } from './content.js';
import { SEAL_NAMESPACE, type Seal } from './seal.js';

/** A policy, and the commit from which it is in force. */
export interface Landing {
  readonly commit: string;
  readonly id: PolicyId;
  /** Null for the unsealed policy that a first seal follows. */
  readonly seal: Seal | null;
  /** The maintainers who have signed it. None for a policy that is taken on trust, such as the root. */
  readonly sealers: readonly string[];
}

export interface Tally {
  readonly verdicts: readonly FullVerdict[];
  /** Those with a good signature, by name. */
  readonly sealers: readonly string[];
  /** How many different people those are. */
  readonly people: number;
  /** Why the signatures do not do; null if they do. */
  readonly shortfall: string | null;
}

export interface TallyTime {
  readonly now: number;
  /** The keys must be valid now. Otherwise they must be valid at the seal's date, and at `notBefore` if that is later. */
  readonly validNow: boolean;
  readonly notBefore?: number | undefined;
}

/** Counts the maintainers of `policy` who have signed the seal. A stranger's signature is passed over. */
export async function tally(seal: Seal, policy: Policy, { now, ...demand }: TallyTime): Promise<Tally> {
  if (policy.fault !== null)
    return { verdicts: [], sealers: [], people: 0, shortfall: `the policy before it cannot be read: ${policy.fault}` };
  const judge = new Judge({
    ...STANDARDS.audit,
    now,
    requireIdentity: false,
    namespace: SEAL_NAMESPACE,
    keysOnly: true,
  });
  const verdicts: FullVerdict[] = [];
  for (const signature of seal.signatures) {
    const submission = judge.readSigned({ payload: seal.payload, signature, time: seal.date });
    verdicts.push(await judgeUnder(policy, 'maintainers', submission, demand));
  }
  const { signers: people, isSpoilt } = await countSigners(verdicts, policy.maintainers, seal.date, [], policy.signers);
  const sealers = [...new Set(verdicts.flatMap(({ status, signer }) => (status === 'good' && signer) || []))];
  const failed = verdicts.filter(({ status }) => status !== 'good');
  const why = failed.map(({ status, reason, signer }) => `; ${signer ?? 'one'} is ${status}: ${reason}`).join('');
  const { quorum } = policy.terms;
  const shortfall = isSpoilt
    ? `seal ${seal.number} has a damaged signature${why}`
    : people < quorum
      ? `seal ${seal.number} is signed by ${people} of the ${quorum} maintainer${quorum > 1 ? 's' : ''} that it needs${why}`
      : null;
  return { verdicts, sealers, people, shortfall };
}

/** The time by which a seal fits or does not: its own date, or that of the seal in force if that is later. */
export function atItsDate(seal: Seal, inForce: Landing): TallyTime {
  return { now: Math.max(seal.date, inForce.seal?.date ?? 0), validNow: true };
}

/** Why the seal is not the one that comes after `inForce`; null if it is. */
export function gapAfter(inForce: Landing, seal: Seal): string | null {
  const number = inForce.seal?.number ?? 0;
  if (seal.number === number + 1 && seal.previous === treeIdOf(inForce.id)) return null;
  const which = inForce.seal ? `which has seal ${number}` : 'which is unsealed';
  return `seal ${seal.number} does not follow the policy in force, ${which}`;
}

/** For reading sealed policies. A time with no zone is in UTC there, or a seal could fit on one machine and not on another. */
export function inUtc(context: Context): Context {
  return { ...context, clock: { now: () => context.clock.now(), utcOffset: () => 0 } };
}

export interface FitInputs {
  readonly context: Context;
  readonly objects: ObjectReader;
  /** The policies as any clone reads them, with nothing that this machine's settings demand or revoke. */
  readonly plain: Policies;
}

/**
 * The landing that this tree would be at this commit, or why it is just files. The answer depends on neither the clock
 * nor the settings. Otherwise a seal that a server has passed over could land later, or in a clone.
 */
export async function fit(
  { objects, plain }: FitInputs,
  inForce: Landing,
  { commit, id }: Pick<Landing, 'commit' | 'id'>,
  isAncestor: (commit: string) => Promise<boolean>,
): Promise<Landing | string> {
  const seal = await readSeal(objects, id);
  if (typeof seal === 'string') return seal;
  const gap = gapAfter(inForce, seal);
  if (gap) return gap;
  const { shortfall, sealers } = await tally(seal, await plain.get(inForce.id), atItsDate(seal, inForce));
  if (shortfall) return shortfall;
  if (seal.after && (await isAncestor(seal.after))) return { commit, id, seal, sealers };
  return `seal ${seal.number} was made on ${seal.after?.slice(0, 7)}, which is not in this history`;
}

/** Why a seal that fits is refused all the same; null if it is not. `isStricter` unless the policies are the plain ones. */
export async function landingFault(
  policies: Policies,
  [before, { id, seal }]: readonly [Landing, Landing],
  { isStricter, ...time }: Omit<TallyTime, 'notBefore'> & { readonly isStricter: boolean },
): Promise<string | null> {
  if (!seal) return null;
  if (isAhead(seal.date, time.now)) return `seal ${seal.number} is dated ${formatTime(seal.date)}, in the future`;
  const recount = (isStricter || time.validNow) && { ...time, notBefore: before.seal?.date };
  const shortfall = recount ? (await tally(seal, await policies.get(before.id), recount)).shortfall : null;
  const unfit = shortfall ? null : await unfitness(await policies.get(id), seal.date);
  return shortfall ?? (unfit && `seal ${seal.number} leaves a policy that cannot be used: ${unfit}`);
}
