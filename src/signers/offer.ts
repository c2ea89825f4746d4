// Compares the keys that a site publishes for an account with the trust files, to decide which of them may be taken.
import { KEY_FLAG } from '../crypto/openpgp/certificate.js';
import { sshFingerprint } from '../crypto/ssh/key.js';
import { foldCase } from '../encoding/text.js';
import type { Roster } from '../trust/roster.js';
import { followedId } from '../trust/store/origins.js';
import { endFor, entriesOf, type Followed, isInForce, type TakenKey } from './followed.js';
import type { NamedKey } from './named-keys.js';
import { addressesOf } from './new-signer.js';
import type { Account, Published, PublishedKey } from './sites/site.js';

export interface OfferedKey {
  readonly named: NamedKey;
  readonly fingerprint: string;
  /** The fingerprints of its signing subkeys. */
  readonly subkeys: readonly string[];
  /** The last second that the site gives an SSH key; infinity if none. */
  readonly end: number;
  /** Its record, if it was taken from this account before. */
  readonly taken: TakenKey | undefined;
  /** Why it may not be taken; null if it may. */
  readonly exclusion: string | null;
}

export interface Offer {
  /** With the name that the account has now. */
  readonly followed: Followed;
  /** The account's noreply addresses that its keys are to be trusted for. */
  readonly noreply: readonly string[];
  readonly keys: readonly OfferedKey[];
  readonly withheld: readonly string[];
  readonly leftOut: readonly string[];
}

/** The state of the trust files against which offers are read. */
export interface Situation {
  readonly roster: Roster;
  readonly all: readonly Followed[];
  readonly now: number;
  /**
   * True for `signers add`, false for `sync`. Naming the account may bring back a key that ended because its address
   * was removed or the site had dropped it.
   */
  readonly isNamedByUser: boolean;
}

const BY_HAND = 'it was removed by hand';

/** Whether somebody has removed this noreply address from a key that is otherwise still in force. */
function isTakenAway({ roster, now }: Situation, { keys }: Followed, noreply: string): boolean {
  return keys.some((key) => {
    const { origin, entries, end } = key;
    const hadIt = entries.some(({ line, allAddresses }) => line || allAddresses.includes(foldCase(noreply)));
    return isInForce(key, now) && origin.noreply.includes(noreply) && hadIt && endFor(roster, entries, noreply) < end;
  });
}

/**
 * The noreply addresses to trust the account's keys for. The older form without a number is taken only when the account
 * is first added, and only if no other account had it. A name that the account takes later may have been anybody's.
 */
function noreplyFor(situation: Situation, followed: Followed, account: Account): string[] {
  const { siteAccount, keys } = followed;
  const isFree = (address: string): boolean =>
    !situation.all.some(
      ({ siteAccount: other, keys: theirs }) =>
        other.account !== siteAccount.account &&
        theirs.some(({ origin }) => [origin.address, ...origin.noreply].map(foldCase).includes(foldCase(address))),
    );
  const byName = keys.length === 0 && account.noreplyByName && isFree(account.noreplyByName) && account.noreplyByName;
  const earlier = keys.flatMap(({ origin }) => origin.noreply).filter((address) => account.owns(address));
  const all = [account.noreply, byName, ...earlier].filter((address) => typeof address === 'string');
  const copies = situation.all.filter((one) => followedId(one.siteAccount) === followedId(siteAccount));
  return [...new Map(all.map((address) => [foldCase(address), address])).values()].filter(
    (address) =>
      foldCase(address) !== foldCase(siteAccount.address) &&
      !copies.some((one) => isTakenAway(situation, one, address)),
  );
}

/** Whether the trust files have retired a key that no origin line names. */
function wasRetiredByHand({ roster }: Situation, { siteAccount }: Followed, fingerprint: string): boolean {
  const entries = entriesOf(roster, { path: undefined, files: roster.store.labels }, fingerprint);
  const { retirements } = roster.store;
  const ends = [
    endFor(roster, entries, siteAccount.address),
    retirements.endOf([fingerprint]),
    retirements.endOf([fingerprint], siteAccount.address),
  ];
  const isEndedForAll = entries.length > 0 && entries.every(({ line }) => line && line.validBefore !== null);
  return isEndedForAll || ends.some(Number.isFinite);
}

/** Why the key may not be taken, going by its earlier revocation or removal; null if it may. */
function exclusionOf(situation: Situation, followed: Followed, key: Omit<OfferedKey, 'exclusion'>): string | null {
  const { roster, all, now, isNamedByUser } = situation;
  const { named, fingerprint, taken } = key;
  if (isRevokedIn(roster, named)) return 'it is revoked';
  const records = taken ? [taken] : all.flatMap(({ keys }) => keys.filter(({ origin }) => origin.key === fingerprint));
  if (records.length === 0) return wasRetiredByHand(situation, followed, fingerprint) ? BY_HAND : null;
  if (records.some(({ isWithdrawn }) => isWithdrawn)) return BY_HAND;
  const goesOn = records.some(({ end }) => end > now || end === key.end);
  return isNamedByUser || goesOn ? null : 'it was retired, and only adding the account again brings it back';
}

function isRevokedIn({ store: { revocations } }: Roster, named: OfferedKey['named']): boolean {
  switch (named.format) {
    case 'ssh':
      return Boolean(revocations.ofSsh(named.identity));
    case 'openpgp':
      return Boolean(revocations.ofOpenPgp(named.certificate.primary));
    case 'x509':
      // No site publishes X.509 certificates.
      return false;
  }
}

function describeKey(key: PublishedKey): Pick<OfferedKey, 'named' | 'fingerprint' | 'subkeys' | 'end'> {
  if (key.format === 'ssh')
    return { named: key, fingerprint: sshFingerprint(key.identity.key), subkeys: [], end: key.validBefore ?? Infinity };
  const { primary, keys } = key.certificate;
  const subkeys = keys.filter((one) => one !== primary && one.flags & KEY_FLAG.sign).map((one) => one.fingerprint);
  return { named: { ...key, subkey: null }, fingerprint: primary.fingerprint, subkeys, end: Infinity };
}

export function readOffer(situation: Situation, before: Followed, account: Account, published: Published): Offer {
  const followed = { ...before, siteAccount: { ...before.siteAccount, name: account.name } };
  const noreply = noreplyFor(situation, followed, account);
  const addresses = [followed.siteAccount.address, ...noreply].map(foldCase);
  const keys = new Map<string, OfferedKey>();
  const leftOut = [...published.leftOut];
  for (const found of published.keys.map(describeKey)) {
    const { named, fingerprint, end } = found;
    const key = { ...found, taken: followed.keys.find(({ origin }) => origin.key === fingerprint) };
    const other = keys.get(fingerprint);
    const isRevoked = named.format === 'openpgp' && named.certificate.primary.revoked !== null;
    if (isRevoked && !key.taken) leftOut.push(`certificate ${fingerprint} is left out: its owner has revoked it`);
    else if (addressesOf(named)?.some((address) => addresses.includes(address)) === false)
      leftOut.push(`certificate ${fingerprint} is left out: it has no user id for ${addresses.join(' or ')}`);
    // Of two copies, the one that is revoked or ends first counts.
    else if (!other || isRevoked || end < other.end)
      keys.set(fingerprint, { ...key, exclusion: exclusionOf(situation, followed, key) });
  }
  return { followed, noreply, keys: [...keys.values()], withheld: published.withheld, leftOut };
}
