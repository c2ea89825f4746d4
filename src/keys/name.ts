// Key names: what the user types.

import { fileURLToPath } from 'node:url';
import { parseKeyId } from '../crypto/openpgp/names.js';
import type { PublicKey } from '../crypto/public-key.js';
import { looksLikeKeyLine } from '../crypto/ssh/identity.js';
import { looksLikePrivateKey } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { statOrNull } from '../host/files.js';
import { resolvePath } from '../host/paths.js';

export type KeyName =
  /** `keyId` is what followed a `#`. */
  | { readonly kind: 'file'; readonly path: string; readonly keyId: string | null }
  | { readonly kind: 'variable'; readonly variable: string; readonly keyId: string | null }
  | { readonly kind: 'literal'; readonly line: string }
  | { readonly kind: 'token'; readonly uri: string }
  | { readonly kind: 'tpm'; readonly handle: string }
  /** A key id, a fingerprint, or a part of a user id. */
  | {
      readonly kind: 'id';
      readonly id: string;
      /** What messages say in place of the id. */
      readonly shownAs?: string;
    };

export interface NameRules {
  /** Makes a path absolute, where `KEYSIGN_KEY_DIR` does not. */
  readonly resolve?: ((path: string) => Promise<string>) | undefined;
  /**
   * Set where a name may well be an id. One that has the shape of an id is then never taken for a file in the working
   * directory, where a checkout could have put it.
   */
  readonly idsFirst?: boolean | undefined;
  /** Set where no token module may be loaded and no TPM asked, as in verifying. */
  readonly noDevices?: boolean;
  /** Set in a search among several sources: to the keys that are looked for, or to null for any. */
  readonly wanted?: readonly PublicKey[] | null;
}

function splitKeyId(text: string): [string, string | null] {
  const mark = text.lastIndexOf('#');
  return mark > 0 && parseKeyId(text.slice(mark + 1)) ? [text.slice(0, mark), text.slice(mark + 1)] : [text, null];
}

function pathOfUrl(name: string): string {
  if (!name.startsWith('file://')) return name.slice('file:'.length);
  const [url, keyId] = splitKeyId(name);
  try {
    return fileURLToPath(url.replace(/[#?]/g, encodeURIComponent)) + (keyId ? `#${keyId}` : '');
  } catch {
    throw new KeysignError('usage', `${name} is not the URL of a local file`, 'write it as file:///absolute/path');
  }
}

async function fileName(context: Context, text: string, rules: NameRules): Promise<KeyName & { kind: 'file' }> {
  const directory = context.env.KEYSIGN_KEY_DIR;
  const base = directory ? resolvePath(context, directory) : undefined;
  const whole = !base && rules.resolve ? await rules.resolve(text) : resolvePath(context, text, base);
  const [path, keyId] = statOrNull(whole) ? [whole, null] : splitKeyId(whole);
  return { kind: 'file', path, keyId };
}

/** Whether what should be a key's name may be the key itself, and so must never be shown. */
export function looksLikeKeyContent(name: string): boolean {
  const bare = name.replace(/^(key::|file:|env:)/, '');
  const isBase64 =
    /^[A-Za-z0-9+][A-Za-z0-9+/ ]{63,}=*$/.test(bare) &&
    /^[^/]{24}|[^/]{32}/.test(bare) &&
    !parseKeyId(bare) &&
    !bare.slice(0, 60).includes(' ');
  return (looksLikePrivateKey(bare) || isBase64 || /[\r\n\0]/.test(bare)) && !statOrNull(bare);
}

/** Errors quote the name, so a name that is really the key must be stopped first. */
function refuseKeyMaterial(name: string): void {
  if (looksLikeKeyContent(name)) {
    throw new KeysignError(
      'usage',
      "the key name looks like a key's content, not like its name",
      'put the key in a file and name the file, or in a variable and name it as env:VARIABLE',
    );
  }
}

export function hasNamePrefix(text: string): boolean {
  return /^(key::|env:|file:|pkcs11:|handle:)/.test(text);
}

export async function parseKeyName(context: Context, given: string, rules: NameRules = {}): Promise<KeyName> {
  const name = given.trim().replace(/^key::\s*/, '');
  if (looksLikeKeyLine(name)) return { kind: 'literal', line: name.split('\n', 1)[0] ?? '' };
  if (/^pkcs11:/i.test(name)) return { kind: 'token', uri: name };
  if (/pin-value=/i.test(name))
    throw new KeysignError('usage', 'the key name has a pin-value, and does not start with pkcs11:');
  refuseKeyMaterial(name);
  if (name.startsWith('handle:')) return { kind: 'tpm', handle: name.slice('handle:'.length) };
  if (name.startsWith('file:')) return fileName(context, pathOfUrl(name), rules);
  if (name.startsWith('env:')) {
    const [variable, keyId] = splitKeyId(name.slice('env:'.length));
    if (!/^[A-Za-z_]\w{0,127}$/.test(variable)) {
      throw new KeysignError('usage', 'env: must be followed by the name of a variable', 'write env:NAME, with no $');
    }
    context.secretVariables.add(variable);
    return { kind: 'variable', variable, keyId };
  }

  const isUserId = /<[^<>]+>$/.test(name);
  if (!isUserId && /^[~.]|[/\\]/.test(name)) return fileName(context, name, rules);
  const hasIdShape = isUserId || name.includes('@') || parseKeyId(name) !== null;
  if (hasIdShape && rules.idsFirst && !context.env.KEYSIGN_KEY_DIR) return { kind: 'id', id: name };
  const file = await fileName(context, name, rules);
  return statOrNull(file.path)?.isDirectory() === false ? file : { kind: 'id', id: name };
}
