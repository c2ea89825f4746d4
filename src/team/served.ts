// The refs that a team shares: a remote's as they were last fetched, or where there is no remote, this repository's own.

import { hintWord } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { ObjectReader } from '../git/objects.js';
import { headBranch, type Refs, readRefs, remoteRefs } from '../git/refs.js';
import { requireRepository } from '../git/repository.js';
import { isAncestor } from '../git/rev-list.js';
import { REBASE_WITHOUT_APPROVALS } from '../guard/remedies.js';
import { tagNameOf } from '../history/tags.js';
import { inform } from '../host/report.js';
import { policyIdAt } from '../policy/ids.js';
import { POLICY_DIRECTORY } from '../policy/layout.js';
import { findRoot } from '../policy/sealed/root.js';
import { type GuardSettings, isGuarded, readGuardSettings } from '../policy/settings.js';
import type { Terms } from '../policy/terms.js';

/** The repository that a command on the policy runs in, with its objects, its own refs and the guard's settings. */
export interface Workplace extends Lookup {
  readonly objects: ObjectReader;
  readonly isBare: boolean;
  readonly own: Refs;
  readonly guard: GuardSettings;
}

export interface Served {
  readonly settings: GuardSettings & { readonly policyRef: string };
  /** Null for this repository's own refs. */
  readonly remote: string | null;
  /** The policy branch's tip. */
  readonly tip: string;
  /** The other guarded branches and tags. A clone does not record which tags came from where, so these are all. */
  readonly others: readonly (readonly [ref: string, id: string])[];
}

export async function inRepository<T>(lookup: Lookup, work: (place: Workplace) => Promise<T>): Promise<T> {
  const { isBare } =
    (await lookup.settings.repository()) ??
    (await requireRepository(lookup.context, 'run this in a clone, or in a bare repository'));
  const [own, guard] = await Promise.all([readRefs(lookup.context), readGuardSettings(lookup.settings)]);
  const objects = await ObjectReader.for(lookup, { mayFetch: true });
  return work({ ...lookup, objects, isBare, own, guard }).finally(() => objects.close());
}

export function branchName(ref: string): string {
  return ref.replace(/^refs\/heads\//, '');
}

export function catchUpCommand({ context }: Workplace, remote: string | null, ref: string, terms?: Terms): string {
  const [from, branch] = [remote ?? '', branchName(ref)].map((word) => hintWord(context.platform, word));
  if (terms?.approvals.length) return `${REBASE_WITHOUT_APPROVALS} --autostash ${remote ? `${from}/` : ''}${branch}`;
  return remote ? `git pull --rebase --autostash ${from} ${branch}` : `git rebase --autostash ${branch}`;
}

/** The one that the branch follows, origin, or the only one. Null in a bare repository, and where there is none. */
export async function servingRemote({ settings, isBare }: Workplace, ref: string | null): Promise<string | null> {
  const remotes = isBare ? [] : await settings.remotes();
  const followed = ref && (await settings.get(`branch.${branchName(ref)}.remote`));
  const chosen = [followed, 'origin'].find((name) => name && remotes.includes(name));
  if (chosen || remotes.length < 2) return chosen ?? remotes[0] ?? null;
  throw new KeysignError(
    'settings',
    'there are several remotes, and it cannot be told whose policy is in force',
    `to name one, run: git config branch.${branchName(ref ?? 'BRANCH')}.remote REMOTE`,
  );
}

/** keysign.policyRef, or else the remote's default branch, or else the one that is checked out. */
export async function defaultPolicyRef(place: Workplace): Promise<string> {
  if (place.guard.policyRef) return place.guard.policyRef;
  const head = await headBranch(place.context);
  const remote = await servingRemote(place, head);
  const ref = (remote && remoteRefs(place.own, remote).aliases.get('HEAD')) || head;
  if (ref) return ref;
  throw new KeysignError('usage', 'no branch is checked out', 'check out the branch that holds the policy');
}

export function guardedAmong({ own }: Workplace, settings: GuardSettings, remote: string | null): Served['others'] {
  const tags = [...own.refs].filter(([ref]) => tagNameOf(ref) !== null);
  const refs = remote ? [...remoteRefs(own, remote).refs, ...tags] : [...own.refs];
  return refs.filter(
    ([ref]) => ref !== settings.policyRef && !ref.startsWith('refs/remotes/') && isGuarded(settings, ref),
  );
}

export function tipOn({ own }: Workplace, remote: string | null, ref: string): string | undefined {
  return remote ? remoteRefs(own, remote).refs.get(ref) : own.refs.get(own.aliases.get(ref) ?? ref);
}

export function servedBy(place: Workplace, settings: Served['settings'], remote: string | null): Served {
  const { policyRef } = settings;
  const tip = tipOn(place, remote, policyRef);
  if (tip) return { settings, remote, tip, others: guardedAmong(place, settings, remote) };
  const hint = place.isBare
    ? 'if the policy is on that branch, push it here first'
    : 'to start a policy, run: keysign policy init';
  throw new KeysignError(
    'settings',
    `${remote ?? 'this repository'} has no branch ${branchName(policyRef)}${remote ? ', as far as this clone knows' : ''}`,
    remote ? 'fetch it, or push it there first' : hint,
    'if the policy is on another branch, run: keysign policy trust --branch NAME ROOT',
  );
}

/** For a branch that is taken on trust: its first seal, or the tip of an unsealed policy. */
export async function rootOnFirstUse({ context, objects }: Workplace, { tip, settings }: Served): Promise<string> {
  const root = (await findRoot(context, objects, tip)) ?? ((await policyIdAt(objects, tip)) && tip);
  if (root) return root;
  throw new KeysignError(
    'settings',
    `${branchName(settings.policyRef)} has no ${POLICY_DIRECTORY}`,
    'to start a policy, run: keysign policy init',
  );
}

/**
 * For the commands that show a policy or propose the next. A root that has not been pushed yet counts as landed here. With
 * no root in the settings, the branch is taken on trust: a seal that follows a forged policy would fit no real one.
 */
export async function servedForMaintainer(place: Workplace): Promise<Served> {
  const { context, guard, objects } = place;
  const settings = { ...guard, policyRef: await defaultPolicyRef(place) };
  const remote = await servingRemote(place, settings.policyRef);
  const theirs = tipOn(place, remote, settings.policyRef);
  let isPushed = theirs !== undefined && !guard.policyRef;
  for (const root of guard.since)
    isPushed ||= Boolean(theirs && (await objects.find(root)) && (await isAncestor(context, root, theirs)));
  const served = servedBy(place, settings, isPushed ? remote : null);
  if (guard.policyRef) return served;
  const since = [await rootOnFirstUse(place, served)];
  inform(
    context,
    'note: this clone has no root, so the policy is taken on trust; to change that, run: keysign policy trust ROOT',
  );
  return { ...served, settings: { ...settings, since } };
}
