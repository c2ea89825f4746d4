// The edits that make the trust files agree with what the sites offer. They never bring back a key that has ended.
import { foldCase } from '../encoding/text.js';
import type { Lookup } from '../git/lookup.js';
import type { Roster } from '../trust/roster.js';
import { describeSigner } from './add.js';
import { Draft } from './draft.js';
import {
  describeFollowed,
  draftOrigin,
  endFor,
  type Followed,
  isInForce,
  type ListFiles,
  type TakenKey,
  targetsFor,
} from './followed.js';
import type { Offer, Situation } from './offer.js';
import { draftRetirements } from './retirements.js';
import { destinationFor, draftRecord, signerFor } from './take.js';
import type { RemovalTarget } from './targets.js';

export class Reconciliation {
  readonly draft: Draft = new Draft();
  hasRetired = false;
  readonly #lookup: Lookup;
  readonly #roster: Roster;
  readonly #now: number;
  readonly #offers: readonly Offer[];
  readonly #failed: readonly Followed[];

  /** An account in `failed` has no offer. It may still have its keys, so no other account's offer ends them. */
  constructor(lookup: Lookup, { roster, now }: Situation, offers: readonly Offer[], failed: readonly Followed[]) {
    this.#lookup = lookup;
    this.#roster = roster;
    this.#now = now;
    this.#offers = offers;
    this.#failed = failed;
  }

  /** The records of a key that failed accounts still have in force in this list. */
  #heldByFailed(place: ListFiles, fingerprint: string): TakenKey[] {
    return this.#failed
      .flatMap((followed) => (followed.place === place ? followed.keys : []))
      .filter((taken) => taken.origin.key === fingerprint && isInForce(taken, this.#now));
  }

  /** Until when any account still offers the key for this address; null if none does. A person may be on two sites. */
  #offeredUntil(place: ListFiles, fingerprint: string, address: string): number | null {
    const ends = this.#offers
      .filter(({ followed }) => followed.place === place)
      .filter(({ followed, noreply }) =>
        [followed.siteAccount.address, ...noreply].map(foldCase).includes(foldCase(address)),
      )
      .flatMap(({ keys, withheld }) => [
        ...keys.filter((key) => key.fingerprint === fingerprint && key.exclusion === null).map(({ end }) => end),
        ...withheld.filter((id) => fingerprint.endsWith(id)).map(() => Infinity),
      ]);
    for (const { origin, entries } of this.#heldByFailed(place, fingerprint))
      if ([origin.address, ...origin.noreply].map(foldCase).includes(foldCase(address)))
        ends.push(endFor(this.#roster, entries, address));
    return ends.length > 0 ? Math.max(...ends) : null;
  }

  async #retire(targets: readonly RemovalTarget[], time: number, { path }: ListFiles, why: string): Promise<void> {
    const paths = { signers: path === undefined ? undefined : [path] };
    const when = { time, typed: null };
    for (const sentence of await draftRetirements(this.#lookup, this.draft, targets, this.#roster, when, paths)) {
      this.draft.say(`${sentence}: ${why}`);
      this.hasRetired = true;
    }
  }

  /**
   * Retires a key for each of these addresses: when the site says it ends, or at `latest` if no account offers it any
   * more.
   */
  async #shorten(
    { place }: Followed,
    { origin, entries }: TakenKey,
    addresses: readonly string[],
    latest: number,
    why: string,
  ): Promise<void> {
    const byEnd = new Map<number, string[]>();
    for (const address of addresses) {
      const end = this.#offeredUntil(place, origin.key, address) ?? latest;
      if (endFor(this.#roster, entries, address) > end) byEnd.set(end, [...(byEnd.get(end) ?? []), address]);
    }
    for (const [end, ending] of byEnd) await this.#retire(targetsFor(entries, ending), end, place, why);
  }

  async #retireSubkeys({ siteAccount, place }: Followed, { origin, entries }: TakenKey): Promise<void> {
    const copies = this.#offers.flatMap(({ keys }) => keys.filter(({ fingerprint }) => fingerprint === origin.key));
    const hasGone = (fingerprint: string): boolean =>
      origin.subkeys.includes(fingerprint) &&
      copies.length > 0 &&
      !copies.some(({ subkeys }) => subkeys.includes(fingerprint)) &&
      !this.#heldByFailed(place, origin.key).some((taken) => taken.origin.subkeys.includes(fingerprint)) &&
      this.#roster.store.retirements.endOf([fingerprint]) > this.#now;
    const targets = entries.flatMap((entry) =>
      entry.subkeys.filter(({ fingerprint }) => hasGone(fingerprint)).map((key) => ({ entry, key, address: null })),
    );
    await this.#retire(targets, this.#now, place, `${describeFollowed(siteAccount)} has dropped it`);
  }

  /** When a key that is in force will end, once the draft is written. */
  #endOf({ place }: Followed, { origin, address, end }: TakenKey): number {
    return this.#offeredUntil(place, origin.key, address) ?? Math.min(end, this.#now);
  }

  async #retireGone({ followed, keys }: Offer): Promise<void> {
    const { siteAccount } = followed;
    for (const taken of followed.keys) {
      const end = isInForce(taken, this.#now) ? this.#endOf(followed, taken) : (taken.origin.until ?? Infinity);
      draftOrigin(this.draft, taken, { name: siteAccount.name, until: end === Infinity ? null : end });
      const addresses = [siteAccount.address, ...taken.origin.noreply];
      if (taken.isWithdrawn && keys.some((key) => key.taken === taken)) await this.#finishWithdrawal(followed, taken);
      else
        await this.#shorten(followed, taken, addresses, this.#now, `${describeFollowed(siteAccount)} has dropped it`);
      if (isInForce(taken, this.#now)) await this.#retireSubkeys(followed, taken);
    }
  }

  async #addNew(offer: Offer): Promise<void> {
    const { followed } = offer;
    for (const key of offer.keys) {
      const { taken, exclusion, fingerprint } = key;
      if (exclusion)
        this.draft.say(
          `note: key ${fingerprint} of ${describeFollowed(followed.siteAccount)} is left out: ${exclusion}`,
        );
      if (exclusion || (taken && !isInForce(taken, this.#now))) continue;
      const signer = signerFor(this.#lookup, this.#roster, offer, key);
      const destination = await destinationFor(this.#lookup, offer, key);
      const end = this.#offeredUntil(followed.place, fingerprint, followed.siteAccount.address) ?? key.end;
      draftRecord(this.draft, offer, key, destination, end);
      if (this.draft.edit(destination, signer.change))
        this.draft.say(`${describeSigner(signer)} is ${taken ? 'brought up to date' : 'now'} in ${destination.path}`);
    }
  }

  /** Retires the noreply addresses too. An editor or an older keysign removes only a key's main address. */
  async #finishWithdrawal(followed: Followed, taken: TakenKey): Promise<void> {
    const latest = taken.isWithdrawn || taken.origin.isRemoved ? Math.max(this.#now, taken.end) : this.#now;
    await this.#shorten(
      followed,
      taken,
      taken.origin.noreply,
      latest,
      `it was removed for ${followed.siteAccount.address}`,
    );
  }

  async follow(offer: Offer): Promise<void> {
    const { siteAccount, keys } = offer.followed;
    const renamed = keys.find(({ origin }) => origin.name !== siteAccount.name);
    if (renamed)
      this.draft.say(
        `${describeFollowed(renamed.origin)}, the account ${siteAccount.account}, is now ${siteAccount.name}`,
      );
    await this.#retireGone(offer);
    await this.#addNew(offer);
    for (const note of offer.leftOut) this.draft.say(`warning: of ${describeFollowed(siteAccount)}, ${note}`);
  }

  /** For an account whose address was removed. */
  async drop(followed: Followed): Promise<void> {
    const { siteAccount, keys } = followed;
    for (const taken of keys) await this.#finishWithdrawal(followed, taken);
    const why = `the keys of ${siteAccount.address} were removed by hand; to follow it again, add it again`;
    if (!keys.some(({ origin }) => origin.isRemoved))
      this.draft.say(`note: ${describeFollowed(siteAccount)} is not asked: ${why}`);
  }
}
