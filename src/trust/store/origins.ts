// Lines among the signers that tell where a key came from. To whatever verifies they are comments, and grant nothing:
//   #keysign-origin site=KIND url=URL [account=NUMBER name=NAME | forge] address=EMAIL [noreply=EMAIL,…]
//     key=FINGERPRINT [subkeys=FINGERPRINT,…] [until=TIME] [removed]
// keysign's other comments quote names from keys. They all have a blank after the #, so none can pass for one of these.
import { foldCase, replaceEvery } from '../../encoding/text.js';
import { compactTime, parseSshTime } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';

/** An account on a site, as it is followed for one address. */
export interface FollowedAccount {
  readonly site: string;
  readonly url: string;
  /** Both are null for a plain list, and for the site's own keys. */
  readonly account: string | null;
  readonly name: string | null;
  /** The keys are those that the site signs its own commits with. */
  readonly isSiteItself: boolean;
  readonly address: string;
}

export interface EntryOrigin extends FollowedAccount {
  /** The site's own addresses for the account, for which the key has been trusted too. */
  readonly noreply: readonly string[];
  readonly key: string;
  /** The signing subkeys of an OpenPGP certificate. */
  readonly subkeys: readonly string[];
  /**
   * The end date that keysign wrote for the key while following the account. If the key has another, that was written
   * by hand.
   */
  readonly until: number | null;
  /** The address was removed, so the account is no longer followed. */
  readonly isRemoved: boolean;
}

export const ORIGIN_MARK = '#keysign-origin';

const MAX_LENGTH = 1 << 16;
/** One address, with nothing that an allowed_signers line would take for a pattern, a quote or a comment. */
const ADDRESS = String.raw`[^\s\p{C}"<>,*?!#@]+@[^\s\p{C}"<>,*?!@]+`;
const OPENPGP = '(?:[0-9A-F]{64}|[0-9A-F]{40})';
const listOf = (item: string): string => `${item}(?:,${item})*`;
const FORM = new RegExp(
  [
    `^${ORIGIN_MARK} site=(?<site>[a-z]+) url=(?<url>https?://[!-~]+)`,
    String.raw`(?: account=(?<account>[1-9]\d*) name=(?<name>\w[\w.-]*)| (?<forge>forge))?`,
    ` address=(?<address>${ADDRESS})(?: noreply=(?<noreply>${listOf(ADDRESS)}))?`,
    ` key=(?<key>SHA256:[A-Za-z0-9+/]{43}|${OPENPGP})(?: subkeys=(?<subkeys>${listOf(OPENPGP)}))?`,
    String.raw`(?: until=(?<until>\d{14}Z))?(?<removed> removed)?$`,
  ].join(''),
  'u',
);

export function isPlainAddress(text: string): boolean {
  return new RegExp(`^${ADDRESS}$`, 'u').test(text);
}

/**
 * Null for a line of another kind. A malformed origin is an error, because skipping it could let `sync` add a removed
 * key again.
 */
export function parseOrigin(whole: string): EntryOrigin | null {
  const line = whole.trim();
  if (foldCase(line.slice(0, ORIGIN_MARK.length)) !== ORIGIN_MARK) return null;
  const fields = line.length > MAX_LENGTH ? undefined : FORM.exec(line.replace(/\s+/g, ' '))?.groups;
  const { site, url, account, name, forge, address, noreply, key, subkeys, until, removed } = fields ?? {};
  const time = until === undefined ? null : parseSshTime(until, () => 0);
  if (!site || !url || !address || !key || (until && time === null))
    throw new KeysignError(
      'malformed',
      `it starts with ${ORIGIN_MARK}, and is not as keysign writes such a line`,
      'restore the line; without it, a key that was removed could come back',
    );
  return {
    site,
    url,
    account: account ?? null,
    name: name ?? null,
    isSiteItself: forge !== undefined,
    address,
    noreply: noreply?.split(',') ?? [],
    key,
    subkeys: subkeys?.split(',') ?? [],
    until: time,
    isRemoved: removed !== undefined,
  };
}

/** Throws for what could not be read back. */
export function encodeOrigin(origin: EntryOrigin): string {
  const { site, url, account, name, isSiteItself, address, noreply, key, subkeys, until, isRemoved } = origin;
  const line = [
    `${ORIGIN_MARK} site=${site} url=${url}`,
    account !== null && `account=${account} name=${name}`,
    isSiteItself && 'forge',
    `address=${address}`,
    noreply.length > 0 && `noreply=${noreply.join()}`,
    `key=${key}`,
    subkeys.length > 0 && `subkeys=${subkeys.join()}`,
    until !== null && `until=${compactTime(until)}`,
    isRemoved && 'removed',
  ]
    .filter(Boolean)
    .join(' ');
  if (line.length <= MAX_LENGTH && FORM.test(line)) return line;
  throw new KeysignError('unsupported', `where key ${key} came from cannot be written as one line`);
}

/** Equal for the same account and address, whatever the account is called now. */
export function followedId({ site, url, account, isSiteItself, address }: FollowedAccount): string {
  return [site, url, account, isSiteItself, foldCase(address)].join(' ');
}

/** Rewrites the lines about the same key from the same followed account. */
export function replaceOrigin(text: string, origin: EntryOrigin): string {
  const encoded = encodeOrigin(origin);
  return replaceEvery(text, /[^\n]+/g, (line) => {
    const found = parseOrigin(line);
    const isSame = found?.key === origin.key && followedId(found) === followedId(origin);
    return isSame && encodeOrigin(found) !== encoded ? encoded : line;
  });
}
