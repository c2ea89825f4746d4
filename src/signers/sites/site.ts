// The interface of a hosting site, such as GitHub. A site only reports keys, and knows nothing of who is trusted.
import type { OpenPgpCertificate } from '../../crypto/openpgp/certificate.js';
import type { SshIdentity } from '../../crypto/ssh/identity.js';

export type PublishedKey =
  /** `validBefore` is its last second, where the site keeps one. */
  | { readonly format: 'ssh'; readonly identity: SshIdentity; readonly validBefore: number | null }
  | { readonly format: 'openpgp'; readonly certificate: OpenPgpCertificate };

/** A site's complete list of keys. A list that cannot be read to its end is an error. */
export interface Published {
  readonly keys: readonly PublishedKey[];
  /** What else it has, and why that does not count, each as a sentence. */
  readonly leftOut: readonly string[];
  /** The ids of OpenPGP keys that are on it, and that the site does not hand out. */
  readonly withheld: readonly string[];
}

export interface Account {
  /**
   * The account's permanent id, which survives a rename and is never reused. It and `name` are null for a plain list.
   */
  readonly number: string | null;
  readonly name: string | null;
  /** The account's noreply address, which contains its number. */
  readonly noreply: string | null;
  /** An older form of noreply address. It contains only the name, and so passes to whoever takes that name next. */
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
  /** The account's signing keys, without those that are only for logging in. */
  signingKeys(account: Account): Promise<Published>;
  /** The keys with which the site signs its own commits, such as merges in its web interface. */
  mergeKeys(): Promise<MergeKeys>;
}

/** Wide enough for every site, and safe in a URL, an address and a line of a file. */
export function isAccountName(text: unknown): text is string {
  return typeof text === 'string' && /^\w[\w.-]{0,254}$/.test(text);
}
