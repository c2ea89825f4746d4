// The pre-receive and update hooks.
import { readFileSync } from 'node:fs';
import { hasCode, KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { ObjectReader } from '../../git/objects.js';
import { headBranch, type Refs, readRefs } from '../../git/refs.js';
import { excluding, listCommits, mergeBases } from '../../git/rev-list.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { presentRoots } from '../../policy/inspector.js';
import { readGuardSettings } from '../../policy/settings.js';
import { serverPaths } from '../../trust/load.js';
import { type Change, headsOf, trunkAmong } from '../change.js';
import { type Decision, judgeChange } from '../judge.js';
import type { ChangeListener } from '../ledger.js';
import { arrivingTrunk, guardedTips, policyBranchFor, updatesOf } from './push.js';

type Push = NonNullable<Change['push']>;

/** Under GIT_NAMESPACE a hook is told the refs' short names, and every other git command uses the long ones. */
async function serverRefs(context: Context): Promise<Refs> {
  const names = (context.env.GIT_NAMESPACE ?? '').split('/').filter(Boolean);
  const prefix = names.map((name) => `refs/namespaces/${name}/`).join('');
  const { refs, aliases, head = await headBranch(context) } = await readRefs(context, prefix);
  return { refs, aliases: new Map(head ? [['HEAD', head], ...aliases] : aliases) };
}

async function describePush(lookup: Lookup, objects: ObjectReader, push: Push): Promise<Change> {
  const { context } = lookup;
  const [configured, refs] = await Promise.all([readGuardSettings(lookup.settings), serverRefs(context)]);
  const policyRef = refs.aliases.get(configured.policyRef ?? '') ?? configured.policyRef;
  const settings = { ...configured, policyRef };
  const updates = await updatesOf(objects, settings, refs, push.commands);
  return {
    gate: 'server',
    settings,
    updates,
    refs,
    trunk: trunkAmong(settings, refs) ?? arrivingTrunk(settings, refs, updates),
    ...guardedTips(settings, refs.refs, refs),
    published: [...refs.refs.values()],
    push,
    async signers() {
      if (headsOf({ updates }).length > 0) await presentRoots(context, objects, settings, false);
      if (!policyRef) return { paths: await serverPaths(lookup) };
      return { branch: await policyBranchFor(lookup, settings, refs.refs.get(policyRef) ?? null, updates) };
    },
  };
}

/**
 * Once the hook has passed, git cuts the server's history at each commit in `shallowFile` that the push brings and no ref
 * reaches. It may have moved or deleted other refs by then, so a ref counts only for what it reaches before and after.
 */
async function refuseNewCut(context: Context, { refs, updates }: Change, shallowFile: string): Promise<void> {
  const cuts = new Set(readFileSync(resolvePath(context, shallowFile), 'utf8').split('\n'));
  const moved = new Set(updates.map(({ ref }) => ref));
  const staying = [...refs.refs].flatMap(([ref, id]) => (moved.has(ref) ? [] : id));
  for (const { from, tip } of updates)
    if (from && tip?.commit) staying.push(...(await mergeBases(context, from, tip.commit)));
  const tips = updates.flatMap(({ tip }) => tip?.id ?? []);
  const cut = (await listCommits(context, [...tips, ...excluding(staying)])).find((id) => cuts.has(id));
  if (cut) throw new KeysignError('io', `the push would cut off the server's history at ${cut.slice(0, 7)}`);
}

export async function judgeOnServer(given: Lookup, push: Push, listener: ChangeListener): Promise<Decision> {
  // With receive.shallowUpdate, this has git cut the server's history wherever the pusher says that theirs ends.
  const { GIT_SHALLOW_FILE, ...env } = given.context.env;
  const lookup = { ...given, context: { ...given.context, env } };
  const objects = new ObjectReader(lookup.context);
  try {
    const change = await describePush(lookup, objects, push);
    if (GIT_SHALLOW_FILE) await refuseNewCut(lookup.context, change, GIT_SHALLOW_FILE);
    return await judgeChange(lookup, objects, change, listener);
  } catch (error) {
    if (!GIT_SHALLOW_FILE || !hasCode(error, 'io')) throw error;
    throw new KeysignError(
      'io',
      error.message,
      'the push is from a shallow clone; there, first run: git fetch --unshallow',
    );
  } finally {
    await objects.close();
  }
}
