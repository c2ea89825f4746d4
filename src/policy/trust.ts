// What a repository's policy means outside of the guard: for `verify` and `doctor`.
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { ObjectReader } from '../git/objects.js';
import { gitLines } from '../git/plumbing.js';
import { readRefs } from '../git/refs.js';
import { findRepository } from '../git/repository.js';
import { inform } from '../host/report.js';
import type { TrustInputs } from '../trust/load.js';
import type { TrustSource } from '../trust/store/trust-file.js';
import { readAuditedPolicy, underPolicy } from './audited.js';
import { findForAudit, findInForce } from './branch.js';
import { readPolicyFiles } from './files.js';
import { policyIdAt } from './ids.js';
import { type PolicyInForce, policyInForce } from './in-force.js';
import { presentRoots } from './inspector.js';
import { readGuardSettings } from './settings.js';

async function reading<T>(lookup: Lookup, work: (objects: ObjectReader) => Promise<T>): Promise<T> {
  const objects = await ObjectReader.for(lookup, { mayFetch: true });
  return work(objects).finally(() => objects.close());
}

/** The one that a server would go by. */
export async function authenticPolicy(lookup: Lookup): Promise<PolicyInForce> {
  const { context } = lookup;
  const settings = await readGuardSettings(lookup.settings);
  const isBare = (await findRepository(context))?.isBare ?? false;
  return reading(lookup, async (objects) => {
    await presentRoots(context, objects, settings, false);
    const { tip, copies } = await findInForce(lookup, settings, await readRefs(context), { isBare, excluded: [] });
    // With no tip, the root has yet to be pushed.
    return policyInForce(lookup, objects, settings, tip ?? copies[0] ?? '');
  });
}

/**
 * Those of each copy of the policy branch. A revocation only ever withdraws trust, so it needs no maintainer here. A
 * checkout of one tag has no copy: with `mayLackBranch`, the commit that is checked out then serves.
 */
async function policyRevocations(lookup: Lookup, mayLackBranch: boolean): Promise<TrustSource[]> {
  const { context } = lookup;
  const { policyRef } = await readGuardSettings(lookup.settings);
  const { copies } = await findForAudit(lookup, policyRef ?? '', await readRefs(context));
  const absence = `keysign.policyRef names ${policyRef}, which is not here`;
  if (copies.length === 0) {
    if (!mayLackBranch)
      throw new KeysignError('settings', `${absence}, so its revocations are not known`, 'fetch that branch');
    inform(context, `warning: ${absence}, so the policy's revocations are taken from HEAD, and may be out of date`);
  }
  const commits = copies.length > 0 ? copies : await gitLines(context, ['rev-parse', '--verify', '--quiet', 'HEAD']);
  return reading(lookup, async (objects) => {
    const ids = new Set(await Promise.all((commits ?? []).map((commit) => policyIdAt(objects, commit))));
    const sources: TrustSource[] = [];
    for (const id of ids) if (id !== '') sources.push(...(await readPolicyFiles(objects, id)).revoked);
    return sources;
  });
}

/** For a repository with keysign.policyRef: the policy's revocations count, and its signers unless others are named. */
export async function withPolicy(lookup: Lookup, paths: TrustInputs): Promise<TrustInputs> {
  if ((await findRepository(lookup.context)) === null) return paths;
  const moreRevoked = [...(paths.moreRevoked ?? []), ...(await policyRevocations(lookup, paths.signers !== undefined))];
  const audited = await readAuditedPolicy(lookup);
  if (audited) return underPolicy(audited, { ...paths, moreRevoked });
  if (paths.signers) return { ...paths, moreRevoked };
  const { policy, landing } = await authenticPolicy(lookup);
  const { signers, maintainers, revoked } = policy.files;
  const listed = [...signers, ...maintainers];
  // Beside an unsealed policy, the user's own keys and GnuPG home count too.
  if (!landing.seal) return { ...paths, moreRevoked, signerSources: listed };
  return underPolicy({ signers: listed, revoked }, { ...paths, moreRevoked });
}
