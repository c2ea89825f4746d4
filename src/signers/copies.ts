// An account with keys of two formats has two files in a directory. Each file gets the origin lines of all the
// account's keys. If one file is deleted, the other still shows `sync` that its keys were removed, so they are not
// added again.
import { dirname, resolve } from 'node:path';
import { append } from '../trust/store/edit.js';
import { type EntryOrigin, encodeOrigin, followedId, parseOrigin } from '../trust/store/origins.js';
import type { Draft } from './draft.js';
import { describeFollowed, type Followed } from './followed.js';

/** Call it once the account's own edits are in the draft. */
export function draftCopies(draft: Draft, { siteAccount, place, keys }: Followed): void {
  if (place.path === undefined) return;
  const directory = resolve(place.path);
  const recordsIn = (text: string): EntryOrigin[] =>
    text
      .split('\n')
      .flatMap((line) => parseOrigin(line) ?? [])
      .filter((origin) => followedId(origin) === followedId(siteAccount));
  const edited = draft.paths.filter((path) => resolve(dirname(path)) === directory);
  const records = new Map(
    [...keys.flatMap(({ files }) => files), ...edited].map((path) => [path, recordsIn(draft.textOf(path))]),
  );
  const all = new Map([...records.values()].flat().map((origin) => [origin.key, origin]));
  for (const [path, own] of records) {
    const lacking = [...all.values()].filter(({ key }) => !own.some((origin) => origin.key === key));
    if (own.length === 0 || lacking.length === 0) continue;
    draft.edit({ path }, (text) => append(text, lacking.map(encodeOrigin).join('\n')));
    draft.say(`${path} now records the other keys of ${describeFollowed(siteAccount)} too`);
  }
}
