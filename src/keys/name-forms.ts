// Which source a key name belongs to, by its text alone.
import { KeysignError } from '../errors.js';
import type { Source } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';

/** `key::` is git's mark for a name that is not a path. Any name may follow it. */
export function withoutKeyPrefix(given: string): string {
  const text = given.trim();
  return text.startsWith('key::') ? text.slice('key::'.length).trimStart() : text;
}

export function sourceNaming(text: string): Source | undefined {
  return SOURCES.find(({ names }) => names?.includes(text));
}

/** Whether the text says by its start that it is a key name. */
export function hasNamePrefix(text: string): boolean {
  return text.startsWith('key::') || sourceNaming(text) !== undefined;
}

/** A key's name as its cloud's own console shows it, with what must come before that. */
const BARE_NAMES: readonly (readonly [RegExp, string])[] = [
  [/^arn:aws[a-z-]*:kms:/, 'awskms:///'],
  [/^projects\/[^/]+\/locations\/[^/]+\/keyRings\/[^/]+\/cryptoKeys\//, 'gcpkms://'],
];

/** For a name that no source knows. Only its scheme is quoted, as a URL may hold a password. */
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

export function sourceOfKind(kind: string): Source | undefined {
  return SOURCES.find((source) => source.kind === kind);
}
