// Finds out whether a policy is sealed, and if so, sets up the authority that judges by it.

import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { gitList } from '../../git/plumbing.js';
import { excluding, listCommits } from '../../git/rev-list.js';
import { TrustStore } from '../../trust/store/store.js';
import { Trust } from '../../trust/trust.js';
import type { FullVerdict } from '../../trust/verdict.js';
import { forAudit } from '../branch.js';
import { hasSeal } from '../ids.js';
import { Policies } from '../policies.js';
import { combine, type Stated } from '../terms.js';
import { type PolicySources, UnsealedAuthority } from '../unsealed/authority.js';
import { SealedAuthority, unsealedVerdict } from './authority.js';
import { auditBasis, gateBasis, lenientPart } from './basis.js';
import { type BranchMove, followBranch, type SealedBranch } from './branch.js';
import { type Checkpoint, Checkpoints } from './checkpoints.js';
import { inUtc, type Landing, landingFault } from './fit.js';

/** What a gate knows of the policy branch beyond the tip that is in force. */
export interface SealOptions {
  /** Where the change takes the policy branch, if it does. */
  readonly arriving?: string | undefined;
  /** The head of a request that is to be merged into the policy branch. */
  readonly request?: string | undefined;
  /** Whether to go on from a stored checkpoint and record one, or only to record one; or one to take on trust. */
  readonly checkpoints?: 'use' | 'renew' | Checkpoint | undefined;
}

export interface Sealing {
  readonly branch: SealedBranch;
  /** Null if no seal has landed, so that the unsealed rule still holds. */
  readonly authority: SealedAuthority | null;
  /** Records that the whole history of the line's tip has passed. */
  recordPass(): Promise<void>;
}

/** An audit follows the copy that is furthest on. Where the clone's own has parted from the remote's, it follows that. */
async function auditedTip({ context, settings, branch: { copies } }: PolicySources): Promise<string> {
  const furthest = copies.length > 1 ? await gitList(context, ['merge-base', '--independent', ...copies]) : copies;
  const tip = copies.findLast((copy) => furthest.includes(copy));
  if (tip) return tip;
  const branch = settings.policyRef?.slice('refs/heads/'.length);
  throw new KeysignError(
    'settings',
    `the policy is sealed, and ${branch} is not in this clone, so the newest seal is not known`,
    `to get it, run: git fetch origin +${settings.policyRef}:refs/remotes/origin/${branch}`,
  );
}

async function landedTest(
  { context }: PolicySources,
  { before, line }: SealedBranch,
): Promise<(commit: string) => boolean> {
  if (before === null || before === line.floor) return () => false;
  const fresh = new Set(before === line.tip ? [] : await listCommits(context, [line.tip, ...excluding([before])]));
  return (commit) => line.steps.depthOf(commit) !== undefined && !fresh.has(commit);
}

/** The steps that are refused whoever has signed them. */
async function faultsOf(
  { before, line, merge }: SealedBranch,
  { plain, strict }: Record<'plain' | 'strict', Policies>,
  hasLanded: (commit: string) => boolean,
  now: number,
): Promise<Map<string, FullVerdict>> {
  const faults = new Map<string, FullVerdict>();
  for (const [step, commit] of line.swallowed)
    faults.set(step, unsealedVerdict(`it merges the seal in ${commit.slice(0, 7)}, and does not land it`));
  const landings = [...line.landings, ...(merge?.landing ? [merge.landing] : [])];
  for (const [index, landing] of landings.slice(1).entries()) {
    const { commit } = landing;
    const policies = hasLanded(commit) ? plain : strict;
    const time = { now, validNow: before !== null && !hasLanded(commit), isStricter: policies !== plain };
    const fault = await landingFault(policies, [landings[index] as Landing, landing], time);
    if (fault) faults.set(commit, unsealedVerdict(fault, true));
  }
  return faults;
}

async function isAnySealed(
  { objects }: PolicySources,
  commits: readonly (string | null | undefined)[],
): Promise<boolean> {
  return (await Promise.all(commits.map((commit) => commit && hasSeal(objects, commit)))).includes(true);
}

/** Null where no seal is in sight. */
export async function openSealing(
  lookup: Lookup,
  sources: PolicySources,
  options: SealOptions,
): Promise<Sealing | null> {
  const { context, objects, settings, revoked, timestampRoots } = sources;
  const { arriving, request, checkpoints } = options;
  const before = sources.branch.tip;
  const lenient = lenientPart(settings.stated);
  const forGates = gateBasis(settings);
  const stored = typeof checkpoints === 'string' ? await Checkpoints.read(lookup) : null;
  const wasSealed = stored?.all.some(({ basis }) => basis === forGates);
  if (!wasSealed && !(await isAnySealed(sources, [...settings.since, ...sources.branch.copies, arriving, request])))
    return null;

  const basis = before === null ? await auditBasis(lookup, settings, revoked) : forGates;
  const plain = new Policies(inUtc(context), objects, lenient, [], timestampRoots);
  const { allow = [], ...flags } = settings.stated;
  const addsNothing = revoked.length + allow.length === 0 && Object.keys(flags).every((name) => name in lenient);
  const strict = addsNothing ? plain : new Policies(inUtc(context), objects, settings.stated, revoked, timestampRoots);
  const unsealedAt = (tip: string, stated: Stated, withdrawn: PolicySources['revoked']): Promise<UnsealedAuthority> =>
    UnsealedAuthority.open({
      ...sources,
      settings: { ...settings, stated },
      revoked: withdrawn,
      branch: forAudit([tip]),
      heads: [tip],
    });
  const unsealedFault = async (commit: string): Promise<string | null> =>
    (await (await unsealedAt(commit, lenient, [])).authenticate(commit)).fault;

  const move: BranchMove = { before, tip: arriving ?? before ?? (await auditedTip(sources)), request };
  const passed = checkpoints === 'use' ? (stored?.all.filter((one) => one.basis === basis) ?? []) : [];
  const usable = typeof checkpoints === 'object' ? [checkpoints] : passed;
  const branch = await followBranch({ context, objects, plain, roots: settings.since, unsealedFault }, move, usable);
  const { line, merge, formerly } = branch;
  const newest = merge?.landing ?? line.inForce;
  if (!newest.seal) return { branch, authority: null, recordPass: async () => {} };

  const hasLanded = await landedTest(sources, branch);
  const [first = newest] = line.landings;
  const inForce = await strict.get(formerly.id);
  const authority = new SealedAuthority({
    sources,
    branch,
    strict,
    plain,
    newest,
    hasLanded,
    revocations: new Trust(new TrustStore(context.clock, [], revoked)),
    unsealed: first.seal
      ? null
      : await unsealedAt(first.commit, before ? lenient : settings.stated, before ? [] : revoked),
    faults: await faultsOf(branch, { plain, strict }, hasLanded, context.clock.now()),
    terms: inForce.fault === null ? inForce.terms : combine(settings.stated),
  });
  async function recordPass(): Promise<void> {
    if (!stored || branch.checkpoint?.tip === line.tip) return;
    const checkpoint = {
      tip: line.tip,
      landing: line.inForce.commit,
      mayHaveVouched: await authority.mayHaveVouched(),
    };
    const bases = [...new Set([basis, forGates])];
    stored.add(
      bases.map((one) => ({ ...checkpoint, basis: one })),
      branch.checkpoint?.tip ?? null,
    );
  }
  return { branch, authority, recordPass };
}
