// Removing an address that came from a site. Its keys also stand for a noreply address, which must go with it.
import { addressOf } from '../crypto/openpgp/names.js';
import { foldCase } from '../encoding/text.js';
import type { Lookup } from '../git/lookup.js';
import type { TrustPaths } from '../trust/load.js';
import type { Roster } from '../trust/roster.js';
import type { Draft } from './draft.js';
import { describeFollowed, draftOrigins, isDropped, placesOf, readFollowed, targetsFor } from './followed.js';
import type { RemovalTarget } from './targets.js';

export interface Unfollowing {
  /** The picked targets, extended to the accounts' noreply addresses. */
  readonly targets: readonly RemovalTarget[];
  /** Marks the accounts, so that `sync` takes no more from them. `time` is when their keys end; null if they are revoked. */
  mark(draft: Draft, time: number | null): void;
}

export async function planUnfollowing(
  lookup: Lookup,
  roster: Roster,
  paths: TrustPaths,
  who: string,
  picked: readonly RemovalTarget[],
): Promise<Unfollowing> {
  const address = addressOf(who);
  const all = address ? readFollowed(roster, await placesOf(lookup, paths)) : [];
  const leaving = all.filter(({ siteAccount }) => foldCase(siteAccount.address) === address);
  const staying = all.filter((one) => !leaving.includes(one) && !isDropped(one, lookup.context.clock.now()));
  // The same account may go on under another address.
  const kept = new Set(staying.flatMap(({ keys }) => keys.flatMap(({ origin }) => origin.noreply)));
  const keys = leaving.flatMap((one) => one.keys);
  const widened = keys.flatMap(({ origin, entries }) =>
    targetsFor(entries, [origin.address, ...origin.noreply.filter((one) => !kept.has(one))]),
  );
  const widenedEntries = new Set(widened.map(({ entry }) => entry));
  return {
    targets: [...picked.filter(({ entry }) => !widenedEntries.has(entry)), ...widened],
    mark(draft, time) {
      const changes = keys.map((key) => {
        const isEndedNow = time !== null && !key.isWithdrawn && key.end > time;
        return [key, { isRemoved: true, until: isEndedNow ? time : key.origin.until }] as const;
      });
      draftOrigins(draft, changes);
      for (const { siteAccount, place } of leaving) {
        const where = place.path === undefined ? '' : ` in ${place.path}`;
        draft.say(`${describeFollowed(siteAccount)} is no longer followed for ${siteAccount.address}${where}`);
      }
    },
  };
}
