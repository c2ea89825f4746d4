// The pre-push hook. It knows the receiving side from what was last fetched, and from what git has just been told of
// the refs that are pushed. Only for a push that would be refused does it ask for more, which takes a second connection.
import { hasCode } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { ObjectReader } from '../../git/objects.js';
import { type Refs, readRefs, remoteRefs } from '../../git/refs.js';
import { listRemoteRefs, type RemoteRefs } from '../../git/remote.js';
import { tagNameOf } from '../../history/tags.js';
import type { Context } from '../../host/context.js';
import { ATTENDED, withDeadline } from '../../host/deadline.js';
import { findForPush } from '../../policy/branch.js';
import { presentRoots } from '../../policy/inspector.js';
import { readGuardSettings } from '../../policy/settings.js';
import { type Change, headsOf, type PushCommand, trunkAmong } from '../change.js';
import { type Decision, judgeChange } from '../judge.js';
import type { ChangeListener } from '../ledger.js';
import { idOrNull } from './hook-input.js';
import { arrivingTrunk, guardedTips, policyBranchFor, updatesOf } from './push.js';

type RefAndId = [ref: string, id: string];

/** Null if the remote does not answer. */
export async function askRemote(context: Context, url: string): Promise<RemoteRefs | null> {
  try {
    return (await withDeadline(context, { on: 'the remote', seconds: ATTENDED }, () => listRemoteRefs(context, url)))
      .listed;
  } catch (error) {
    if (hasCode(error, 'timeout')) return null;
    throw error;
  }
}

async function whereObjectIsHere(objects: ObjectReader, refs: readonly RefAndId[]): Promise<RefAndId[]> {
  const found = refs.length > 0 ? await objects.identify(refs.map(([, id]) => id)) : [];
  return refs.filter((_, index) => found[index]);
}

/** Every remote's branches, under the names that they have there. */
function trackedBranches({ refs }: Refs): RefAndId[] {
  return [...refs].flatMap(([ref, id]) =>
    ref.startsWith('refs/remotes/') ? [[ref.replace(/^refs\/remotes\/[^/]+/, 'refs/heads'), id]] : [],
  );
}

async function describePush(
  lookup: Lookup,
  objects: ObjectReader,
  remote: string,
  commands: readonly PushCommand[],
  asked: RemoteRefs | null,
): Promise<Change> {
  const { context } = lookup;
  const [settings, own] = await Promise.all([readGuardSettings(lookup.settings), readRefs(context)]);
  const tracked = remoteRefs(own, remote);
  const told = commands.flatMap(({ ref, from }): RefAndId[] => (idOrNull(from) ? [[ref, from]] : []));
  // The refs whose objects are here, and so can be built on.
  const usable = new Map([...tracked.refs, ...(await whereObjectIsHere(objects, [...(asked?.refs ?? []), ...told]))]);
  // A clone does not record which tags came from the remote, so until that is asked, all are taken to have.
  const guessed = asked?.isWhole ? [] : [...tracked.refs, ...[...own.refs].filter(([ref]) => tagNameOf(ref) !== null)];
  const named = new Map([...guessed, ...(asked?.refs ?? []), ...told]);
  for (const { ref, from } of commands) if (!idOrNull(from)) for (const refs of [usable, named]) refs.delete(ref);

  const known = { refs: usable, aliases: new Map([...tracked.aliases, ...(asked?.aliases ?? [])]) };
  const updates = await updatesOf(objects, settings, known, commands);
  const onAnyRemote = [...usable, ...trackedBranches(own)];
  return {
    gate: 'pre-push',
    settings,
    updates,
    refs: { ...known, refs: named },
    trunk:
      trunkAmong(settings, known) ??
      trunkAmong(settings, remoteRefs(own, 'origin')) ??
      arrivingTrunk(settings, known, updates),
    ...guardedTips(settings, onAnyRemote, known),
    published: onAnyRemote.map(([, id]) => id),
    async signers() {
      const { policyRef } = settings;
      await presentRoots(context, objects, settings, false);
      if (!policyRef) return {};
      const tip = await findForPush(lookup, policyRef, own, usable.get(policyRef), headsOf({ updates }));
      return { branch: await policyBranchFor(lookup, settings, tip, updates) };
    },
  };
}

export async function judgeBeforePush(
  lookup: Lookup,
  [remote = '', url]: readonly string[],
  commands: readonly PushCommand[],
  listener: ChangeListener,
): Promise<Decision> {
  const objects = await ObjectReader.for(lookup, { mayFetch: true });
  const judge = async (asked: RemoteRefs | null, heard: ChangeListener): Promise<Decision> =>
    judgeChange(lookup, objects, await describePush(lookup, objects, remote, commands, asked), heard);
  try {
    const decision = await judge(null, listener);
    const dependsOnRemote = decision.offenders.some(({ object }) => object.type !== 'tag');
    const asked = url && dependsOnRemote && (await askRemote(lookup.context, url));
    return asked ? await judge(asked, { problems() {} }) : decision;
  } finally {
    await objects.close();
  }
}
