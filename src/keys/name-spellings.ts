// Names in other tools' spellings, which would be taken for paths. Each is understood or explained.
import { parseKeyId } from '../crypto/openpgp/names.js';
import { KeysignError } from '../errors.js';

/** Key names as the clouds' consoles show them, each with the scheme that keysign needs before it. */
const BARE_NAMES: readonly (readonly [RegExp, string])[] = [
  [/^arn:aws[a-z-]*:kms:/, 'awskms:///'],
  [/^projects\/[^/]+\/locations\/[^/]+\/keyRings\/[^/]+\/cryptoKeys\//, 'gcpkms://'],
];

/** Throws if a name that no source knows looks like a URL. Only the scheme is quoted, as a URL may hold a password. */
export function refuseUnknownScheme(text: string): void {
  const prefix = BARE_NAMES.find(([shape]) => shape.test(text))?.[1];
  if (prefix)
    throw new KeysignError(
      'usage',
      "the key name is a cloud's own, and lacks a scheme",
      `write ${prefix} before it`,
      'if it is a path after all, write ./ before it',
    );
  const scheme = /^[a-z][a-z0-9+.-]{1,31}:\/\//i.exec(text)?.[0];
  if (scheme)
    throw new KeysignError(
      'usage',
      `keysign knows no keys whose names start with ${scheme}`,
      'a key in a service is named with awskms://, gcpkms://, azurekms://, hashivault:// or openbao://',
      'if it is a path after all, write ./ before it',
    );
}

/** gpgsm's `/SUBJECT` and `#SERIAL/ISSUER` would be taken for paths. */
function refuseGpgsmName(text: string): void {
  if (/^(#[0-9a-fA-F]*)?\/(CN|OU?|C|EMAIL)=/.test(text))
    throw new KeysignError(
      'usage',
      'keysign does not find a certificate by its whole subject or issuer',
      'name it by the fingerprint that this shows: gpgsm --list-secret-keys',
    );
}

/** An id behind its algorithm, alone or in its whole line of gpg's listing. */
const LISTED_ID =
  /^(?:(?:pub|sub|sec|ssb)[#>]? +)?(?:(?:rsa|dsa|elg|ed|cv|nistp|brainpoolP|secp)\d\w*|\d+[RDE])\/(\w+!?)(?: \d{4}-.*)?$/;

/** The id, if the text is one as gpg lists it, with colons, or with a leading zero. Throws for a name that needs a hint. */
export function respelledId(text: string): string | null {
  refuseUnknownScheme(text);
  refuseGpgsmName(text);
  const isInPairs = /^(\w\w:){19}\w\w!?$/.test(text);
  const id = LISTED_ID.exec(text)?.[1] ?? (isInPairs ? text.replaceAll(':', '') : text.replace(/^0(?!x)/, ''));
  return id !== text && parseKeyId(id) ? id : null;
}
