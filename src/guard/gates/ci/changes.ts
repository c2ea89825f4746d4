// A CI job as changes: the one that it is about, and the audits of what that stands on. docs/reference/ci.md says why each is there.

import { KeysignError } from '../../../errors.js';
import type { ObjectReader } from '../../../git/objects.js';
import type { Refs } from '../../../git/refs.js';
import { isAncestor, listCommits, mergeBases } from '../../../git/rev-list.js';
import { peel, tagNameOf } from '../../../history/tags.js';
import type { Context } from '../../../host/context.js';
import { forAudit, inForceAt } from '../../../policy/branch.js';
import { hasSeal, type PolicyId, policyIdAt } from '../../../policy/ids.js';
import { POLICY_DIRECTORY } from '../../../policy/layout.js';
import { findRoot } from '../../../policy/sealed/root.js';
import { isGuarded } from '../../../policy/settings.js';
import type { TrustPaths } from '../../../trust/load.js';
import { type Change, moveOf, type Update } from '../../change.js';
import { asRequest, withItsBase } from '../../request.js';
import { fetchBranches } from './fetch.js';
import type { Task } from './range.js';
import { cannotTell } from './systems/job.js';

export interface JobScene extends Task {
  readonly context: Context;
  readonly objects: ObjectReader;
  /** The site's refs, without the job's own change. */
  readonly refs: Refs;
  readonly paths: TrustPaths;
}

/** GitHub makes these from requests, those of forks too. */
const QUEUES = 'refs/heads/gh-readonly-queue/';

function policiesAt({ objects }: JobScene, commits: readonly string[]): Promise<PolicyId[]> {
  return Promise.all(commits.map((commit) => policyIdAt(objects, commit)));
}

/**
 * With no root in the settings, the policy branch is taken on trust, and so is each policy that it has had. Its tip alone
 * would not do as the root: a branch that left it earlier would have no policy behind it, against which to tell a change.
 * The oldest comes last.
 */
async function rootsFor(scene: JobScene, policy: string): Promise<readonly string[]> {
  const { context, settings } = scene;
  const [id] = await policiesAt(scene, [policy]);
  if (id === '')
    throw new KeysignError(
      'settings',
      `${settings.policyRef} has no ${POLICY_DIRECTORY} at ${policy.slice(0, 7)}, so nobody is trusted`,
      `a change cannot bring its own signers: put ${POLICY_DIRECTORY} on that branch first`,
    );
  if (settings.since.length > 0) return settings.since;
  const makers = await listCommits(
    context,
    [policy],
    ['--full-history', '--topo-order', '--', `:(top)${POLICY_DIRECTORY}`],
  );
  return makers.length > 0 ? makers : [policy];
}

async function isRooted({ context, settings }: JobScene, commit: string | null): Promise<boolean> {
  for (const root of settings.since) if (commit && (await isAncestor(context, root, commit))) return true;
  return false;
}

/** The policy that would judge the push is no longer on the branch, so later jobs will go by an older one. */
async function refuseLostPolicy(scene: JobScene, policy: string): Promise<void> {
  const partings = await mergeBases(scene.context, policy, scene.range.head);
  const [before = '', ...others] = await policiesAt(scene, [policy, scene.range.head, ...partings]);
  if (others.includes(before)) return;
  throw new KeysignError(
    'settings',
    `the push has dropped a change to ${POLICY_DIRECTORY} from ${scene.job.ref}`,
    `put the branch back at ${policy}, and change ${POLICY_DIRECTORY} in a commit on top of that`,
  );
}

/** Whether a request's base has changed the policy that it got from the policy branch. */
async function hasOwnPolicy(scene: JobScene, base: string, policy: string): Promise<boolean> {
  const [own = '', ...others] = await policiesAt(scene, [
    base,
    policy,
    ...(await mergeBases(scene.context, base, policy)),
  ]);
  return own !== '' && !others.includes(own);
}

async function otherBranches({ context, job, settings }: JobScene): Promise<string[]> {
  return [...(await fetchBranches(context, job.upstream))]
    .filter(([ref]) => isGuarded(settings, ref) && ref !== job.ref && ref !== job.headRef && !ref.startsWith(QUEUES))
    .map(([, id]) => id);
}

/** Anybody may have pushed to a base other than the policy branch, so a head that it has already counts as a new branch's. */
async function updateOf({ context, objects, job, settings, range }: JobScene): Promise<Update> {
  const { tip, head, base, policy } = range;
  const isRewound = base !== null && base !== policy && (await isAncestor(context, head, base));
  const update = moveOf(settings, job.ref, isRewound ? null : base, await peel(objects, tip, tagNameOf(job.ref)));
  if (job.event === 'push') return update;
  const request = await asRequest(context, update);
  // A queue's head has its merges in it, and the branch is fast-forwarded to it.
  return job.event === 'queue' && request.from ? update : request;
}

/** As on a new server, the push that brings the root is judged from that root, and each key at its signing time. */
function firstChange({ settings, refs, paths, range: { head } }: JobScene, update: Update): Change {
  const signers: Change['signers'] = async () => ({ paths, branch: forAudit([head]) });
  return { gate: 'ci', settings, refs, updates: [update], trunk: null, admitted: [], published: [head], signers };
}

/** With a root, the policy branch is audited from there. `older` are the commits beyond it that the change inherits. */
async function auditBelow(
  scene: JobScene,
  change: Change,
  policy: string,
  older: readonly string[],
): Promise<Change[]> {
  const { objects, settings, paths } = scene;
  const hasRoot = settings.since.length > 0;
  const updates: Update[] = [];
  for (const commit of older)
    updates.push({ ref: null, isGuarded: true, tip: await peel(objects, commit, null), from: null, starts: [] });
  if (hasRoot) updates.push(moveOf(settings, settings.policyRef, null, await peel(objects, policy, null)));
  const { exempt } = await change.signers();
  const audit: Change = {
    gate: 'audit',
    settings: change.settings,
    refs: change.refs,
    trunk: change.trunk,
    updates,
    admitted: hasRoot ? [] : [policy],
    published: [policy, ...older],
    signers: async () => ({ paths, exempt, branch: forAudit([policy]) }),
  };
  return updates.length > 0 ? [audit] : [];
}

/** The roots of a policy that has a seal, or that the job's change would give one. That seal may yet fail to fit. */
async function sealedRoots(scene: JobScene, policy: string): Promise<readonly string[] | null> {
  const { context, objects, job, settings, range } = scene;
  const found = settings.since.length === 0 && (await findRoot(context, objects, policy));
  if (found) return [found];
  for (const commit of [...settings.since, policy, ...(job.ref === settings.policyRef ? [range.head] : [])])
    if (await hasSeal(objects, commit)) return settings.since.length > 0 ? settings.since : [policy];
  return null;
}

export interface JobChanges {
  readonly own: Change;
  /** For a policy that turns out to be unsealed. A sealed one has the whole history judged with any change. */
  further(): Promise<Change[]>;
}

export async function changesOf(scene: JobScene): Promise<JobChanges> {
  const { context, job, range, settings, refs, paths } = scene;
  const { head, policy, base } = range;
  const update = await updateOf(scene);
  const isPolicyPush = job.event === 'push' && job.ref === settings.policyRef;
  if (isPolicyPush && !(await isRooted(scene, policy)) && (await isRooted(scene, head)))
    return { own: firstChange(scene, update), further: async () => [] };
  if (policy === null)
    throw cannotTell(
      `${job.ref} is new, so it had no policy before this push`,
      'the next push will have one; to judge this one, set keysign.since to a root in its history',
    );
  const sealed = await sealedRoots(scene, policy);
  const roots = sealed ?? (await rootsFor(scene, policy));
  if (isPolicyPush && !sealed) await refuseLostPolicy(scene, policy);

  // The head itself never passes on an audit alone, which would take its date on trust.
  const otherBase = base !== policy && update.starts.length > 0 ? base : null;
  const older = otherBase ? await mergeBases(context, head, otherBase) : [];
  const exempt = settings.since.length > 0 ? settings.since : roots.slice(-1);
  const isOnSite = isPolicyPush || tagNameOf(job.ref) !== null;
  const underPolicyAt = (commit: string, since: readonly string[]): Change => ({
    gate: 'ci',
    settings: { ...settings, since },
    refs,
    updates: sealed ? withItsBase(settings, update) : [update],
    trunk: { ref: settings.policyRef, tip: policy },
    admitted: [policy],
    audited: sealed && otherBase ? [otherBase] : older,
    published: [...(isOnSite ? [head] : []), ...(update.base ? [update.base] : [])],
    isProposed: job.event !== 'push',
    otherBranches: () => otherBranches(scene),
    signers: async () => ({ paths, exempt, branch: await inForceAt(context, { ...settings, since }, commit) }),
  });
  const own = underPolicyAt(policy, roots);
  async function further(tip: string): Promise<Change[]> {
    const isBound = job.event !== 'push' && otherBase !== null && (await hasOwnPolicy(scene, otherBase, tip));
    return [
      ...(isBound ? [underPolicyAt(otherBase, [otherBase, ...roots])] : []),
      ...(await auditBelow(scene, own, tip, older)),
    ];
  }
  return { own, further: () => further(policy) };
}
