// Putting a key that a site offers into the trust files, with the line that tells where it came from.
import type { Lookup } from '../git/lookup.js';
import type { Roster } from '../trust/roster.js';
import { append } from '../trust/store/edit.js';
import { type EntryOrigin, encodeOrigin } from '../trust/store/origins.js';
import type { Draft } from './draft.js';
import { chooseDestination, type Destination } from './files.js';
import { draftOrigin, endFor, entriesOf } from './followed.js';
import { type NewSigner, newSigner } from './new-signer.js';
import type { Offer, OfferedKey } from './offer.js';

/** An SSH key gets a new line only for the addresses that existing lines do not already cover until the key's end. */
export function signerFor({ context }: Lookup, roster: Roster, offer: Offer, key: OfferedKey): NewSigner {
  const { siteAccount, place } = offer.followed;
  const all = [siteAccount.address, ...offer.noreply];
  const entries = entriesOf(roster, place, key.fingerprint);
  // keysign writes neither `namespaces` nor `valid-after`, so a person has narrowed such a key. It must stay narrow.
  const isNarrowed = key.taken && entries.some(({ line }) => line && (line.namespaces ?? line.validAfter) !== null);
  const isLacking = (address: string): boolean => !isNarrowed && endFor(roster, entries, address) < key.end;
  const lacking = key.named.format === 'ssh' ? all.filter(isLacking) : all;
  const [email, ...aliases] = lacking.length > 0 ? lacking : all;
  const options = {
    email,
    aliases,
    validBefore: key.end === Infinity ? null : key.end,
    listedUserIds: (fingerprint: string) => roster.store.listedUserIds(fingerprint),
  };
  const signer = newSigner(key.named, options, context.clock.utcOffset);
  return lacking.length > 0 ? signer : { ...signer, change: (text) => text };
}

/** The file for a key: beside the account's other keys, so that a maintainer's new key stays among the maintainers. */
export async function destinationFor(lookup: Lookup, { followed }: Offer, key: OfferedKey): Promise<Destination> {
  const { siteAccount, place, keys } = followed;
  const { format } = key.named;
  const beside = key.taken ?? keys.find(({ entries }) => entries[0]?.format === format);
  if (beside) return { path: beside.file };
  const fileName = format === 'ssh' ? siteAccount.address : `${siteAccount.address}.asc`;
  return chooseDestination(lookup, 'signers', format, fileName, place.path === undefined ? undefined : [place.path]);
}

/** `end` is the last second at which the key will count, once the draft is written. */
export function draftRecord(draft: Draft, offer: Offer, key: OfferedKey, destination: Destination, end: number): void {
  const { taken } = key;
  const origin: EntryOrigin = {
    ...offer.followed.siteAccount,
    noreply: [...new Set([...(taken?.origin.noreply ?? []), ...offer.noreply])],
    key: key.fingerprint,
    subkeys: [...new Set([...(taken?.origin.subkeys ?? []), ...key.subkeys])],
    until: Number.isFinite(end) ? end : null,
    isRemoved: false,
  };
  if (taken) draftOrigin(draft, taken, origin);
  else draft.edit(destination, (text) => append(text, encodeOrigin(origin)));
}
