// What a hosting site is asked for. It knows nothing of who is trusted.
import type { OpenPgpCertificate } from '../../crypto/openpgp/certificate.js';
import type { SshIdentity } from '../../crypto/ssh/identity.js';

export type PublishedKey =
  /** `validBefore` is its last second, where the site keeps one. */
  | { readonly format: 'ssh'; readonly identity: SshIdentity; readonly validBefore: number | null }
  | { readonly format: 'openpgp'; readonly certificate: OpenPgpCertificate };

/** The whole of a list. What cannot be read to its end is an error. */
export interface Published {
  readonly keys: readonly PublishedKey[];
  /** What else it has, and why that does not count, each as a sentence. */
  readonly leftOut: readonly string[];
  /** The ids of OpenPGP keys that are on it, and that the site does not hand out. */
  readonly withheld: readonly string[];
}

export interface Account {
  /** It stays when the name changes, and is never given again. Both are null where a site has only a list. */
  readonly number: string | null;
  readonly name: string | null;
  /** The site's address for it, which has its number in it. */
  readonly noreply: string | null;
  /** An older kind of that, which has only its name, and so passes to whoever takes the name next. */
  readonly noreplyByName: string | null;
  /** Whether one of the site's noreply addresses is this account's now. Null for any other address. */
  owns(address: string): boolean | null;
}

export interface MergeKeys extends Published {
  /** The addresses that the site may commit under, the likeliest first. */
  readonly committers: readonly string[];
}

export interface Site {
  /** With the site's kind, it is enough to find the site again. */
  readonly url: string;
  byName(name: string): Promise<Account>;
  /** `lastName` is what it was called when it was last seen. */
  byNumber(number: string, lastName: string): Promise<Account>;
  /** Without those that are only for logging in. */
  signingKeys(account: Account): Promise<Published>;
  /** Those that sign the commits which the site makes itself. */
  mergeKeys(): Promise<MergeKeys>;
}

/** Wide enough for every site, and safe in a URL, an address and a line of a file. */
export function isAccountName(text: unknown): text is string {
  return typeof text === 'string' && /^\w[\w.-]{0,254}$/.test(text);
}
