// What opening a key name yields: a signer, a public half, or OpenPGP certificates.
import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import type { Unusable } from '../crypto/openpgp/keyring.js';
import { type PublicKey, sameKey } from '../crypto/public-key.js';
import { type FoundCertificate, type Signer, withCertificates } from '../crypto/signer.js';
import type { KeysignError } from '../errors.js';
import type { Stake } from '../host/context.js';

/** A public key whose private half is still to be found. */
export interface WantedKey {
  readonly key: PublicKey;
  readonly certificates: readonly FoundCertificate[];
  /** Names the key in prompts and errors. */
  readonly description?: string;
}

/** The signer for the first wanted key that is among `signers`, with that key's certificates. Null if there is none. */
export function firstWanted(wanted: readonly WantedKey[], signers: readonly Signer[]): Signer | null {
  for (const { key, certificates } of wanted) {
    const signer = signers.find(({ publicKey }) => sameKey(publicKey, key));
    if (signer) return withCertificates(signer, [...certificates, ...(signer.certificates ?? [])]);
  }
  return null;
}

/** A key whose public half cannot be read without its passphrase or PIN, as in a PKCS#12 file. */
export interface HiddenKey {
  readonly kind: 'hidden';
  /** The counted try that `open` would spend, if any. See `Signer.stake`. */
  stake?(): Promise<Stake | null>;
  open(): Promise<Signer>;
}

/** What a source turned out to hold. Finding that out asks for no secret. */
export type Holding =
  /** `prompts` says whether signing asks for a secret. If it would, an agent that has the same key is tried first. */
  | { readonly kind: 'private'; readonly signer: Signer; readonly prompts: 'never' | 'unless-given' | 'always' }
  | HiddenKey
  /** `otherKeys` are those of the other certificates in a bundle. */
  | ({ readonly kind: 'public'; readonly otherKeys?: readonly PublicKey[] } & WantedKey)
  | {
      readonly kind: 'openpgp';
      readonly certificates: readonly OpenPgpCertificate[];
      readonly unusable: readonly Unusable[];
      /** The errors of the certificates that could not be parsed at all. */
      readonly skipped: readonly KeysignError[];
      /** By fingerprint, for the keys whose secret part is there. */
      readonly signers: ReadonlyMap<string, Signer>;
    };

/** Where a key's bytes came from. */
export interface KeyOrigin {
  /** For messages and prompts: a path, or `env:NAME`. */
  readonly label: string;
  readonly path?: string | undefined;
}

/** What a key name has led to. */
export interface Opened {
  readonly holding: Holding;
  readonly origin: KeyOrigin;
  /** The OpenPGP key that the name picks. */
  readonly keyId: string | null;
  /** The bytes of the file or variable, which may contain more public keys than `holding` does. */
  readonly content?: Buffer;
}
