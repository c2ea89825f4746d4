// The checks that a job's range takes. docs/ci.md says why each is there.
import { KeysignError } from '../../errors.js';
import { cannotTell } from '../../forges/ci/job.js';
import { ObjectReader } from '../../git/objects.js';
import { gitList, isAncestor } from '../../git/plumbing.js';
import type { Context } from '../../host/context.js';
import type { CheckRequest, Scene } from '../check.js';
import { POLICY_DIRECTORY, type PolicyId, policyIdAt } from '../policy/ids.js';
import type { Rules } from '../rules/settings.js';
import { tagNameOf } from '../tags.js';
import { mergeBases, type Task } from './range.js';
import { JobUpdate } from './update.js';

export interface Pass {
  /** With `history`, it is an audit of what the change stands on. */
  readonly request: CheckRequest;
  readonly scene: Scene;
}

async function policiesAt(context: Context, commits: readonly string[]): Promise<PolicyId[]> {
  const objects = new ObjectReader(context, true);
  return Promise.all(commits.map((commit) => policyIdAt(objects, commit))).finally(() => objects.close());
}

/**
 * With no root in the settings, the policy branch is taken on trust, and so is each policy that it has had. Its tip alone
 * would not do as the root: a branch that left it earlier would have no policy behind it, against which to tell a change.
 * The oldest comes last.
 */
async function rootsFor(context: Context, { rules }: Task, policy: string): Promise<readonly string[]> {
  const [id] = await policiesAt(context, [policy]);
  if (id === '')
    throw new KeysignError(
      'settings',
      `${rules.policyRef} has no ${POLICY_DIRECTORY} at ${policy.slice(0, 7)}, so nobody is trusted`,
      `a change cannot bring its own signers: put ${POLICY_DIRECTORY} on that branch first`,
    );
  if (rules.since.length > 0) return rules.since;
  const listing = ['rev-list', '--full-history', '--topo-order', policy, '--', `:(top)${POLICY_DIRECTORY}`];
  const makers = await gitList(context, listing);
  return makers.length > 0 ? makers : [policy];
}

async function isRooted(context: Context, { since }: Rules, commit: string | null): Promise<boolean> {
  for (const root of since) if (commit && (await isAncestor(context, root, commit))) return true;
  return false;
}

/** Rewinding takes no signature, so it must not undo what took a maintainer's. */
async function refuseLostPolicy(context: Context, { job, range: { head } }: Task, policy: string): Promise<void> {
  if (await isAncestor(context, policy, head)) return;
  const [before, after, ...shared] = await policiesAt(context, [
    policy,
    head,
    ...(await mergeBases(context, policy, head)),
  ]);
  if (before === after || shared.includes(before ?? '')) return;
  throw new KeysignError(
    'settings',
    `the push has dropped a change to ${POLICY_DIRECTORY} from ${job.ref}`,
    `put the branch back at ${policy}, and change ${POLICY_DIRECTORY} in a commit on top of that`,
  );
}

/** Whether a request's base has changed the policy that it got from the policy branch. */
async function hasOwnPolicy(context: Context, base: string, policy: string): Promise<boolean> {
  const [own, ...others] = await policiesAt(context, [base, policy, ...(await mergeBases(context, base, policy))]);
  return own !== '' && !others.includes(own ?? '');
}

function sceneAt({ job, rules, range: { base } }: Task, policy: string, since: readonly string[]): Scene {
  const onRemote = (ref: string): string => ref.replace('refs/heads/', 'refs/remotes/origin/');
  // No hint may have a request's base rewritten.
  const refs = new Map(job.event !== 'push' && base ? [[onRemote(job.ref), base]] : []);
  return {
    rules: { ...rules, since },
    refs: { refs: refs.set(onRemote(rules.policyRef), policy), aliases: new Map() },
    from: null,
    isPublished: job.event === 'push' && (job.ref === rules.policyRef || tagNameOf(job.ref) !== null),
    exempt: rules.since.length > 0 ? rules.since : since.slice(-1),
    update: null,
  };
}

/** Where the ref is taken to have stood. */
interface Footing {
  /** The old tip, which a merge must keep on the ref's line if it is to vouch. */
  readonly from: string | null;
  /** Their lines are the ref's already. */
  readonly starts: readonly string[];
  /** What the head inherits from a base that is not the policy branch. */
  readonly older: readonly string[];
}

async function footingOf(context: Context, { job, range: { head, base } }: Task, policy: string): Promise<Footing> {
  // Anybody may have pushed to another base, so a head that it has already is judged as that of a new branch.
  if (base === null || (base !== policy && (await isAncestor(context, head, base))))
    return { from: null, starts: [], older: [] };
  const partings = await mergeBases(context, head, base);
  const older = base === policy ? [] : partings;
  if (job.event === 'push' || partings.includes(base)) return { from: base, starts: [base], older };
  // A request that is behind its base is judged from where the two parted.
  return { from: null, starts: partings.includes(head) ? [] : [base, ...partings], older };
}

export async function passesFor(context: Context, task: Task): Promise<Pass[]> {
  const { job, range, rules } = task;
  const { tip, head, policy, base } = range;
  const auditOfPolicyBranch = (commit: string): Pass => ({
    request: { revisions: [commit], history: true, ref: rules.policyRef },
    scene: sceneAt(task, commit, rules.since),
  });
  const isPolicyPush = job.event === 'push' && job.ref === rules.policyRef;
  // As on a server, the push that brings the root is judged from that root.
  if (isPolicyPush && !(await isRooted(context, rules, policy)) && (await isRooted(context, rules, head)))
    return [auditOfPolicyBranch(head)];
  if (policy === null)
    throw cannotTell(
      `${job.ref} is new, so it had no policy before this push`,
      'the next push will have one; to judge this one, set keysign.since to a root in its history',
    );
  const roots = await rootsFor(context, task, policy);
  if (isPolicyPush) await refuseLostPolicy(context, task, policy);

  // What another base has beyond the policy branch is audited. The head never passes on an audit alone, which would take
  // its date on trust.
  const { from, starts, older } = await footingOf(context, task, policy);
  const change = { revisions: [tip, ...[policy, ...older].map((id) => `^${id}`)], ref: job.ref };
  const asUpdate = { from, update: new JobUpdate(task, policy, starts) };
  const scene = sceneAt(task, policy, roots);
  const isOtherBase = base !== null && base !== policy && starts.length > 0;
  const isBound = job.event !== 'push' && isOtherBase && (await hasOwnPolicy(context, base, policy));
  return [
    { request: change, scene: { ...scene, ...asUpdate } },
    ...(isBound ? [{ request: change, scene: { ...sceneAt(task, base, [base, ...roots]), ...asUpdate } }] : []),
    ...(older.length > 0 ? [{ request: { revisions: [...older, `^${policy}`], history: true }, scene }] : []),
    ...(rules.since.length > 0 ? [auditOfPolicyBranch(policy)] : []),
  ];
}
