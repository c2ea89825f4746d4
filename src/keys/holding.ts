import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import type { Unusable } from '../crypto/openpgp/keyring.js';
import type { PublicKey } from '../crypto/public-key.js';
import type { FoundCertificate, Signer } from '../crypto/signer.js';
import type { KeysignError } from '../errors.js';

/** A public key whose private half is still to be found. */
export interface Wanted {
  readonly key: PublicKey;
  readonly certificates: readonly FoundCertificate[];
  /** For a prompt. */
  readonly description?: string;
}

/** What a source turned out to hold. Finding that out asks for no secret. */
export type Holding =
  /** `preferAgent` is set where an ssh-agent that has the same key would spare the user a prompt. */
  | { readonly kind: 'private'; readonly signer: Signer; readonly preferAgent: boolean }
  /** Even the public half is behind the passphrase. */
  | { readonly kind: 'sealed'; open(): Promise<Signer> }
  /** `otherKeys` are those of the other certificates in a bundle. */
  | ({ readonly kind: 'public'; readonly otherKeys?: readonly PublicKey[] } & Wanted)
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
export interface Origin {
  /** For messages and prompts: a path, or `env:NAME`. */
  readonly label: string;
  readonly path?: string | undefined;
}

export interface Opened {
  readonly holding: Holding;
  readonly origin: Origin;
  /** The OpenPGP key that the name picks. */
  readonly keyId: string | null;
  /** The bytes of a file or variable, which may have more public keys than the holding has taken. */
  readonly content?: Buffer;
}
