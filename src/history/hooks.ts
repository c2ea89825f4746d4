// What git hands to each hook, as a push: githooks(5).
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { gitList, isObjectId } from '../git/objects.js';
import { STDIN } from '../host/context.js';
import { collect } from '../host/payload.js';
import { MIB } from '../limits.js';
import { type Push, readRefs, type Update } from './push.js';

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
async function onServer(lookup: Lookup, updates: Update[]): Promise<Push> {
  const prefix = (lookup.context.env.GIT_NAMESPACE ?? '')
    .split('/')
    .filter(Boolean)
    .map((name) => `refs/namespaces/${name}/`)
    .join('');
  return { updates, onServer: true, ...(await readRefs(lookup, prefix)) };
}

export async function preReceive(lookup: Lookup): Promise<Push> {
  return onServer(lookup, (await inputLines(lookup)).map(toUpdate));
}

export function update(lookup: Lookup, [ref, from, to]: readonly string[]): Promise<Push> {
  return onServer(lookup, [toUpdate([from, to, ref])]);
}

/** The remote's refs are known only from what was last fetched, and from what it has just said of those being pushed. */
export async function prePush(lookup: Lookup, [remote]: readonly string[]): Promise<Push> {
  // The local side may be any expression, blanks included, so the fields are counted from the end.
  const updates = (await inputLines(lookup)).map((fields) => toUpdate([fields.at(-1), fields.at(-3), fields.at(-2)]));
  const tracked = remote ? (await readRefs(lookup, `refs/remotes/${remote}/`)).refs : [];
  const refs = new Map([...tracked].map(([branch, id]) => [`refs/heads/${branch}`, id]));
  const present = await gitList(
    lookup.context,
    ['cat-file', '--batch-check=%(objectname)'],
    updates.map(({ from }) => from),
  );
  for (const [index, { ref, from }] of updates.entries()) {
    if (present[index] === from) refs.set(ref, from);
    else if (/^0+$/.test(from)) refs.delete(ref);
  }
  return { updates, refs, aliases: new Map(), onServer: false };
}
