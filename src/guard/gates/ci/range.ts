// From a job to the commits that it is about, and to the commit whose policy judges them.
import { KeysignError } from '../../../errors.js';
import { gitLine } from '../../../git/plumbing.js';
import type { Refs } from '../../../git/refs.js';
import { isAncestor } from '../../../git/rev-list.js';
import { tagNameOf } from '../../../history/tags.js';
import type { Context } from '../../../host/context.js';
import type { GuardSettings } from '../../../policy/settings.js';
import { type FetchSource, fetchCommit, fetchRef } from './fetch.js';
import { cannotTell, type Job } from './systems/job.js';

export interface JobRange {
  /** What is judged: a commit, or a tag. */
  readonly tip: string;
  /** The commit that it leads to. */
  readonly head: string;
  /** The policy branch as it stood before this change. Null if the change has made that branch. */
  readonly policy: string | null;
  /** Where the job's ref stands without this change. Null if it is new, or that cannot be had. */
  readonly base: string | null;
}

export interface Task {
  readonly job: Job;
  readonly range: JobRange;
  readonly settings: GuardSettings & { readonly policyRef: string };
}

export async function requireCommit(context: Context, id: string, ways: readonly FetchSource[]): Promise<string> {
  const failure = await fetchCommit(context, id, ways);
  if (failure) throw failure;
  return id;
}

/** The head of a fork's request is in the fork by its id, and in the other project by its ref. */
function fetchHead(context: Context, { head, headRef, upstream }: Job): Promise<string> {
  return requireCommit(context, head, [['origin', head], ...(headRef ? [[upstream, headRef] as const] : [])]);
}

/** A checkout may have made a lightweight tag of an annotated one, so the tag is fetched again. */
async function ofTag(context: Context, job: Job, site: Refs, policyRef: string): Promise<JobRange> {
  const policy = await fetchRef(context, job.upstream, site, policyRef);
  const tip = await fetchRef(context, job.upstream, site, job.ref);
  const head = await gitLine(context, ['rev-parse', `${tip}^{commit}`]);
  if (tip !== job.head && head !== job.head) throw cannotTell(`${job.ref} has been moved since this job began`);
  return { tip, head, policy, base: null };
}

async function ofPush(context: Context, job: Job, site: Refs, policyRef: string): Promise<JobRange> {
  const { base, upstream } = job;
  // The policy branch has the push by now, and must not be judged by what that has brought.
  const current = job.ref === policyRef ? null : await fetchRef(context, upstream, site, policyRef);
  const head = await fetchHead(context, job);
  if (current) {
    const isAtHand = base !== null && (await fetchCommit(context, base, [[upstream, base]])) === null;
    return { tip: head, head, policy: current, base: isAtHand ? base : null };
  }
  if (base === head) throw cannotTell(`the push has left ${job.ref} where it was`);
  const failure = base && (await fetchCommit(context, base, [[upstream, base]]));
  if (failure)
    throw new KeysignError(
      'io',
      `the policy from before this push is out of reach: ${failure.message}`,
      ...failure.hints,
    );
  return { tip: head, head, policy: base, base };
}

/** The event's own base may be long out of date, so the branches are taken as they stand now. */
async function ofRequest(context: Context, job: Job, site: Refs, policyRef: string): Promise<JobRange> {
  const policy = await fetchRef(context, job.upstream, site, policyRef);
  const base = job.ref === policyRef ? policy : await fetchRef(context, job.upstream, site, job.ref);
  const head = await fetchHead(context, job);
  if (job.ref !== policyRef || !(await isAncestor(context, head, policy))) return { tip: head, head, policy, base };
  // It has been merged, and the job is run again.
  const then = job.base;
  const isEarlier = then && !(await fetchCommit(context, then, [])) && (await isAncestor(context, then, policy));
  if (isEarlier && !(await isAncestor(context, head, then))) return { tip: head, head, policy: then, base: then };
  throw cannotTell(`${job.ref} already has ${head.slice(0, 7)}, and the event does not tell where it stood without it`);
}

export function fetchRange(context: Context, job: Job, site: Refs, policyRef: string): Promise<JobRange> {
  if (job.event !== 'push') return ofRequest(context, job, site, policyRef);
  return (tagNameOf(job.ref) === null ? ofPush : ofTag)(context, job, site, policyRef);
}
