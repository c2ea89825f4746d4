// Reads which site accounts the trust files follow, and the state of each key that was taken from them. Both are
// recorded in origin lines: see trust/store/origins.ts.
import { matchesPatternList } from '../encoding/patterns.js';
import { decodeText, foldCase } from '../encoding/text.js';
import { about } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { readFileWithin, statIfThere } from '../host/files/reading.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { type TrustPaths, trustFilesAt, trustPaths } from '../trust/load.js';
import type { Roster, RosterEntry } from '../trust/roster.js';
import {
  type EntryOrigin,
  type FollowedAccount,
  followedId,
  ORIGIN_MARK,
  parseOrigin,
  replaceOrigin,
} from '../trust/store/origins.js';
import { isBinaryTrustFile } from '../trust/store/trust-file.js';
import { changeLines, groupBy } from './batches.js';
import type { Draft } from './draft.js';
import type { RemovalTarget } from './targets.js';

/**
 * Files that together make one list. Each path that is given is a list of its own, as the maintainers and the signers
 * are. The configured files are one, because each format has its own file there.
 */
export interface ListFiles {
  /** Undefined for the configured files. */
  readonly path: string | undefined;
  readonly files: readonly string[];
}

/** A key that was taken from a followed account, and its present state in the trust files. */
export interface TakenKey {
  readonly origin: EntryOrigin;
  /** The file that has its origin line; of several, the one that lists the key. */
  readonly file: string;
  /** Every file that has its origin line. */
  readonly files: readonly string[];
  /** The entries for the key in the same list of files. */
  readonly entries: readonly RosterEntry[];
  /**
   * The address by which its state is judged: the account's own, or a noreply address if the certificate has only that.
   */
  readonly address: string;
  /** The last second at which the key counts for `address`; minus infinity if it is not listed for that address. */
  readonly end: number;
  /** Somebody has deleted, retired or revoked it by hand, as opposed to `sync`. */
  readonly isWithdrawn: boolean;
}

/** An account that one list follows, with the keys that were taken from it. */
export interface Followed {
  readonly siteAccount: FollowedAccount;
  readonly place: ListFiles;
  readonly keys: readonly TakenKey[];
}

export async function placesOf(lookup: Lookup, { signers }: TrustPaths): Promise<ListFiles[]> {
  const named = (await trustPaths(lookup, 'signers', signers)).map(({ path }) => ({
    path,
    files: statIfThere(path) ? trustFilesAt(path) : [],
  }));
  return signers ? named : [{ path: undefined, files: named.flatMap(({ files }) => files) }];
}

export function entriesOf({ entries, unusable }: Roster, { files }: ListFiles, fingerprint: string): RosterEntry[] {
  const isIt = (entry: RosterEntry): boolean =>
    entry.fingerprint === fingerprint && !entry.isAuthority && files.includes(entry.file);
  return [...entries.filter(isIt), ...unusable.filter(isIt)];
}

/** The last second at which the files let a key count for an address. A certificate's own expiry is ignored. */
export function endFor({ store: { retirements } }: Roster, entries: readonly RosterEntry[], given: string): number {
  const address = foldCase(given);
  const ends = entries
    .filter(({ allAddresses }) => allAddresses.includes(address))
    .map(({ line, fingerprints, allAddresses }) => {
      if (!line) return Math.min(retirements.endOf(fingerprints), retirements.endOf(fingerprints, address));
      return matchesPatternList(address, allAddresses.join()) ? (line.validBefore ?? Infinity) : -Infinity;
    });
  return Math.max(-Infinity, ...ends);
}

/** Whether a file of revocations names the key. A revocation by the key's owner does not count here. */
function isRevoked({ store }: Roster, { format, state, key }: RosterEntry): boolean {
  switch (format) {
    case 'ssh':
    case 'sigstore':
      return state === 'revoked';
    case 'openpgp':
    case 'x509':
      return store.revocations.ofOpenPgp({ keyId: '', ...key }) !== null;
  }
}

interface RecordedOrigin {
  readonly file: string;
  readonly origin: EntryOrigin;
}

function takenAt(
  roster: Roster,
  entries: readonly RosterEntry[],
  copies: readonly [RecordedOrigin, ...RecordedOrigin[]],
): TakenKey {
  const { file, origin } = copies.find((copy) => entries.some((entry) => entry.file === copy.file)) ?? copies[0];
  const isListed = (one: string): boolean =>
    entries.some(({ format, allAddresses }) => format === 'openpgp' && allAddresses.includes(foldCase(one)));
  const address = [origin.address, ...origin.noreply].find(isListed) ?? origin.address;
  const end = endFor(roster, entries, address);
  const isEndedByHand = end !== Infinity && end !== origin.until;
  const isWithdrawn = isEndedByHand || entries.some((entry) => isRevoked(roster, entry));
  return { origin, file, files: copies.map((copy) => copy.file), entries, address, end, isWithdrawn };
}

function originsIn(file: string): EntryOrigin[] {
  const data = readFileWithin(file, TRUST_FILE_LIMIT);
  const text = isBinaryTrustFile(data) ? '' : decodeText(data);
  if (!new RegExp(ORIGIN_MARK, 'i').test(text)) return [];
  return text.split('\n').flatMap((line, index) => {
    try {
      return parseOrigin(line) ?? [];
    } catch (error) {
      throw about(`${file}:${index + 1}`, error);
    }
  });
}

export function readFollowed(roster: Roster, places: readonly ListFiles[]): Followed[] {
  const listed = [...roster.entries, ...roster.unusable].filter(({ isAuthority }) => !isAuthority);
  return places.flatMap((place) => {
    const files = new Set(place.files);
    const entries = groupBy(
      listed.filter(({ file }) => files.has(file)),
      ({ fingerprint }) => fingerprint,
    );
    const copies = place.files.flatMap((file) => originsIn(file).map((origin) => ({ file, origin })));
    const byKey = groupBy(copies, ({ origin }) => `${followedId(origin)} ${origin.key}`);
    const taken = [...byKey.values()].map((same) => takenAt(roster, entries.get(same[0].origin.key) ?? [], same));
    const byAccount = groupBy(taken, ({ origin }) => followedId(origin));
    return [...byAccount.values()].map((keys) => ({ siteAccount: (keys.at(-1) ?? keys[0]).origin, place, keys }));
  });
}

export function isInForce({ isWithdrawn, end }: TakenKey, now: number): boolean {
  return !isWithdrawn && end > now;
}

/**
 * Whether the account's address counts as removed. `signers remove` marks the origin lines, but an editor or an older
 * keysign does not. So the address also counts as removed if no key is in force for it and one was withdrawn by hand.
 */
export function isDropped({ keys }: Followed, now: number): boolean {
  if (keys.some(({ origin }) => origin.isRemoved)) return true;
  const goesOn = keys.some((key) => isInForce(key, now) && key.address === key.origin.address);
  return !goesOn && keys.some(({ isWithdrawn }) => isWithdrawn);
}

export function describeFollowed({ site, url, name, isSiteItself }: FollowedAccount): string {
  if (site === 'list') return url;
  return isSiteItself ? `the site ${url}` : `${site}:${name}`;
}

/** The removal targets that end the entries for these addresses. An entry with no other address is removed whole. */
export function targetsFor(entries: readonly RosterEntry[], given: readonly string[]): RemovalTarget[] {
  const addresses = given.map(foldCase);
  return entries.flatMap((entry): RemovalTarget[] => {
    const meant = entry.allAddresses.filter((address) => addresses.includes(address));
    const isWhole = meant.length > 0 && entry.addresses.every((address) => meant.includes(address));
    return (isWhole ? [null] : meant).map((address) => ({ entry, key: entry.key, address }));
  });
}

/** Rewrites the origin lines of keys, in each file that has them. */
export function draftOrigins(draft: Draft, changes: readonly (readonly [TakenKey, Partial<EntryOrigin>])[]): void {
  const edits = changes.flatMap(([{ origin, files }, fields]) => {
    const change = (text: string): string => replaceOrigin(text, { ...origin, ...fields });
    return files.map((path) => ({ path, key: origin.key, change }));
  });
  const keyOn = (line: string): string | null => parseOrigin(line)?.key ?? null;
  for (const [path, group] of groupBy(edits, (edit) => edit.path)) draft.edit({ path }, changeLines(group, keyOn));
}

export function draftOrigin(draft: Draft, taken: TakenKey, change: Partial<EntryOrigin>): void {
  draftOrigins(draft, [[taken, change]]);
}
