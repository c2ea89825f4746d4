// What a key is looked for.
import type { SigningKey } from '../crypto/openpgp/selection.js';
import type { KeysignError } from '../errors.js';

export interface KeyPurpose {
  /** For messages: `--key`, `-u`. */
  readonly namedBy: string;
  /** Of the OpenPGP keys that a name means, those that will do, best first. Default: those that may sign data now. */
  readonly candidates?: ((keys: readonly SigningKey[]) => SigningKey[]) | undefined;
}

/** The candidates for renewing a certificate: its primary key, expired or not. */
export function primaryKeys(keys: readonly SigningKey[]): SigningKey[] {
  return keys.map(({ certificate }) => ({ certificate, key: certificate.primary }));
}

/** An id that fits no key at all. Only the search for a default key may go on after that. */
export interface NoMatch {
  readonly noMatch: KeysignError;
}
