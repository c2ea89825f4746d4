// What git hands to each hook, as a push: githooks(5).
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { isObjectId } from '../git/objects.js';
import { gitList } from '../git/plumbing.js';
import { readRefs } from '../git/refs.js';
import { childEnvironment, runChild } from '../host/child.js';
import { STDIN } from '../host/context.js';
import { ATTENDED, withDeadline } from '../host/deadline.js';
import { collect } from '../host/payload.js';
import { MIB } from '../limits.js';
import type { Push, Update } from './updates.js';

async function inputLines({ context }: Lookup): Promise<string[][]> {
  const input = await collect(
    context.streams.read(STDIN),
    { bytes: 256 * MIB, of: "a hook's input" },
    'the list of updates',
  );
  return input
    .toString()
    .split('\n')
    .filter(Boolean)
    .map((line) => line.split(' '));
}

function toUpdate([from = '', to = '', ref = '', extra]: readonly (string | undefined)[]): Update {
  if (isObjectId(from) && isObjectId(to) && ref.startsWith('refs/') && extra === undefined) return { from, to, ref };
  throw new KeysignError(
    'usage',
    'the hook was not given an old id, a new id and a ref',
    'git runs this command; to set that up, run: keysign hook install',
  );
}

/** Under GIT_NAMESPACE a hook is told the refs' short names, and every other git command uses the long ones. */
async function onServer(lookup: Lookup, hook: Push['hook'], updates: Update[]): Promise<Push> {
  const prefix = (lookup.context.env.GIT_NAMESPACE ?? '')
    .split('/')
    .filter(Boolean)
    .map((name) => `refs/namespaces/${name}/`)
    .join('');
  return { hook, updates, ...(await readRefs(lookup.context, prefix)) };
}

export async function preReceive(lookup: Lookup): Promise<Push> {
  return onServer(lookup, 'pre-receive', (await inputLines(lookup)).map(toUpdate));
}

export function update(lookup: Lookup, [ref, from, to]: readonly string[]): Promise<Push> {
  return onServer(lookup, 'update', [toUpdate([from, to, ref])]);
}

/** Those of the ids that are objects here. */
async function presentAmong({ context }: Lookup, ids: readonly string[]): Promise<Set<string>> {
  return new Set((await gitList(context, ['cat-file', '--batch-check=%(objectname)'], ids)).filter(isObjectId));
}

/** The remote's refs are known only from what was last fetched, and from what it has just said of those being pushed. */
export async function prePush(lookup: Lookup, [remote]: readonly string[]): Promise<Push> {
  // The local side may be any expression, blanks included, so the fields are counted from the end.
  const updates = (await inputLines(lookup)).map((fields) => toUpdate([fields.at(-1), fields.at(-3), fields.at(-2)]));
  const own = await readRefs(lookup.context);
  const tracked = [...own.refs].filter(([ref]) => ref.startsWith('refs/remotes/'));
  const prefix = `refs/remotes/${remote}/`;
  const refs = new Map(
    tracked.flatMap(([ref, id]) => (ref.startsWith(prefix) ? [[`refs/heads/${ref.slice(prefix.length)}`, id]] : [])),
  );
  const present = await presentAmong(
    lookup,
    updates.map(({ from }) => from),
  );
  for (const { ref, from } of updates) {
    if (present.has(from)) refs.set(ref, from);
    else if (/^0+$/.test(from)) refs.delete(ref);
  }
  const clone = { ...own, published: tracked.map(([, id]) => id) };
  return { hook: 'pre-push', updates, refs, aliases: new Map(), clone };
}

/**
 * The same push, after asking the remote for its branches and tags; null if that tells nothing new. This takes a second
 * connection, so it is for a push that would else be refused.
 */
export async function withRemoteAsked(lookup: Lookup, push: Push, [, url]: readonly string[]): Promise<Push | null> {
  const { clone } = push;
  if (!clone || !url) return null;
  const context = { ...lookup.context, env: { ...lookup.context.env, GIT_TERMINAL_PROMPT: '0' } };
  const ask = (): ReturnType<typeof runChild> =>
    runChild(context, 'git', ['ls-remote', '--heads', '--tags', '--refs', '--', url], childEnvironment(context));
  const answer = await withDeadline(context, { on: 'the remote', seconds: ATTENDED }, ask).catch((error: unknown) => {
    if (hasCode(error, 'timeout')) return null;
    throw error;
  });
  const listed = [...(answer?.stdout.toString() ?? '').matchAll(/^([0-9a-f]+)\t(\S+)$/gm)];
  const present = await presentAmong(
    lookup,
    listed.map(([, id = '']) => id),
  );
  const known = new Set([...clone.published, ...push.refs.values()]);
  const more = [...present].filter((id) => !known.has(id));
  return more.length > 0 ? { ...push, clone: { ...clone, published: [...clone.published, ...more] } } : null;
}
