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
  /** For a prompt. */
  readonly description?: string;
}

/** The first wanted key that one of the signers has. */
export function firstWanted(wanted: readonly WantedKey[], signers: readonly Signer[]): Signer | null {
  for (const { key, certificates } of wanted) {
    const signer = signers.find(({ publicKey }) => sameKey(publicKey, key));
    if (signer) return withCertificates(signer, [...certificates, ...(signer.certificates ?? [])]);
  }
  return null;
}

/** Even the public half is behind a secret. */
export interface Sealed {
  readonly kind: 'sealed';
  /** As a signer's: the counted try that opening would take. */
  stake?(): Promise<Stake | null>;
  open(): Promise<Signer>;
}

/** What a source turned out to hold. Finding that out asks for no secret. */
export type Holding =
  /** `prompts` says when signing asks for a secret that a source with the same key, unlocked, would spare the user. */
  | { readonly kind: 'private'; readonly signer: Signer; readonly prompts: 'never' | 'unless-given' | 'always' }
  | Sealed
  /** `otherKeys` are those of the other certificates in a bundle. */
  | ({ readonly kind: 'public'; readonly otherKeys?: readonly PublicKey[] } & WantedKey)
  | {
      readonly kind: 'openpgp';
      readonly certificates: readonly OpenPgpCertificate[];
      readonly unusable: readonly Unusable[];
      /** Why the others could not even be read. */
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

export interface Opened {
  readonly holding: Holding;
  readonly origin: KeyOrigin;
  /** The OpenPGP key that the name picks. */
  readonly keyId: string | null;
  /** The bytes of a file or variable, which may have more public keys than the holding has taken. */
  readonly content?: Buffer;
}
