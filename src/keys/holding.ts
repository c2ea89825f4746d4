import type { OpenPgpCertificate } from '../crypto/openpgp/certificate.js';
import type { PublicKey } from '../crypto/public-key.js';
import type { Certificate, Signer } from '../crypto/signer.js';
import type { Settings } from '../git/settings.js';
import type { Context } from '../host/context.js';

/** A public key whose private half is still to be found. */
export interface Wanted {
  readonly key: PublicKey;
  readonly certificates: readonly Certificate[];
  /** For a prompt. */
  readonly description?: string;
}

/** What a source turned out to hold. Finding that out asks for no secret. */
export type Holding =
  /** `preferAgent` is set where an ssh-agent that has the same key would spare the user a prompt. */
  | { readonly kind: 'private'; readonly signer: Signer; readonly preferAgent: boolean }
  /** Even the public half is behind the passphrase. */
  | { readonly kind: 'sealed'; open(): Promise<Signer> }
  | ({ readonly kind: 'public' } & Wanted)
  | {
      readonly kind: 'openpgp';
      readonly certificates: readonly OpenPgpCertificate[];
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
}

/** What looking for a key needs. */
export interface Lookup {
  readonly context: Context;
  readonly settings: Settings;
  /** Set to renew a certificate: of an OpenPGP key, the primary key is then meant, expired or not. */
  readonly toCertify?: boolean;
}
