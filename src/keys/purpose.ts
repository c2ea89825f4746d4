// What a caller wants a key for, which decides among the keys of an OpenPGP certificate.
import type { SigningKey } from '../crypto/openpgp/selection.js';
import type { KeysignError } from '../errors.js';

export interface KeyPurpose {
  /** For messages: `--key`, `-u`. */
  readonly namedBy: string;
  /** Filters and sorts the OpenPGP keys that a name matches, best first. Default: those that may sign data now. */
  readonly candidates?: ((keys: readonly SigningKey[]) => SigningKey[]) | undefined;
}

/** The candidates for renewing a certificate: its primary key, expired or not. */
export function primaryKeys(keys: readonly SigningKey[]): SigningKey[] {
  return keys.map(({ certificate }) => ({ certificate, key: certificate.primary }));
}

/** The result for an id that matches no key. Only the search for a default key may go on to try another. */
export interface NoMatch {
  readonly noMatch: KeysignError;
}
