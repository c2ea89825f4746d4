// Which source a key name belongs to, by its text alone.
import { KeysignError } from '../errors.js';
import type { Source } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';

/** `key::` is git's mark for a name that is not a path. Any name may follow it. */
export function withoutKeyPrefix(given: string): string {
  const text = given.trim();
  return text.startsWith('key::') ? text.slice('key::'.length).trimStart() : text;
}

export function sourceOfName(text: string): Source | undefined {
  return SOURCES.find(({ names }) => names?.includes(text));
}

/** Whether the text starts with `key::`, or has a form that a source recognises. */
export function hasNamePrefix(text: string): boolean {
  return text.startsWith('key::') || sourceOfName(text) !== undefined;
}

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
export function refuseGpgsmName(text: string): void {
  if (/^(#[0-9a-fA-F]*)?\/(CN|OU?|C|EMAIL)=/.test(text))
    throw new KeysignError(
      'usage',
      'keysign does not find a certificate by its whole subject or issuer',
      'name it by the fingerprint that this shows: gpgsm --list-secret-keys',
    );
}

export function sourceOfKind(kind: string): Source | undefined {
  return SOURCES.find((source) => source.kind === kind);
}
