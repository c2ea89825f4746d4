// A key name may hold a secret: a PIN in a URI, or the key itself, pasted in place of its name. Neither is ever shown.
import { parseKeyId } from '../crypto/openpgp/names.js';
import { looksLikePrivateKey } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import { statIfVisible } from '../host/files/reading.js';
import type { SecretInName } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';
import { sourceOfName } from './name-forms.js';

export interface FoundSecret extends SecretInName {
  /** The text before the secret. A wrongly escaped secret has no clear end, so nothing after it may be shown either. */
  readonly before: string;
}

/** The first secret in the text, whether or not the text is a well-formed name. */
function secretIn(text: string): FoundSecret | undefined {
  const found = SOURCES.flatMap(({ names }) => {
    const before = names?.secret && new RegExp(`^.*?${names.secret.attribute}=`, 'is').exec(text)?.[0];
    return names?.secret && before ? [{ ...names.secret, before }] : [];
  });
  return found.sort((a, b) => a.before.length - b.before.length)[0];
}

/** The secret in a name whose source accepts one, such as the `pin-value` of a PKCS#11 URI. */
export function secretOfName(text: string): FoundSecret | undefined {
  return sourceOfName(text)?.names?.secret && secretIn(text);
}

export function withoutSecret(text: string): string {
  return sourceOfName(text)?.names?.secret?.remove(text) ?? text;
}

function looksLikeKeyContent(name: string): boolean {
  const bare = name.replace(/^(key::|file:|env:)/, '');
  const isBase64 =
    /^[A-Za-z0-9+][A-Za-z0-9+/ ]{63,}=*$/.test(bare) &&
    /^[^/]{24}|[^/]{32}/.test(bare) &&
    !parseKeyId(bare) &&
    !bare.slice(0, 60).includes(' ');
  return (looksLikePrivateKey(bare) || isBase64 || /[\r\n\0]/.test(bare)) && !statIfVisible(bare);
}

/** A setting's value, as it may be printed. */
export function showValue(text: string): string {
  if (looksLikeKeyContent(text)) return '(not shown)';
  const secret = secretIn(text);
  return secret ? `${secret.before}…` : text;
}

/** Throws if the name seems to hold a secret. Call it before anything that might quote the name in an error. */
export function refuseSecrets(text: string): void {
  const secret = secretIn(text);
  if (secret)
    throw new KeysignError('usage', `the key name has a ${secret.attribute}, and does not start with ${secret.prefix}`);
  if (looksLikeKeyContent(text)) {
    throw new KeysignError(
      'usage',
      "the key name looks like a key's content, not like its name",
      'put the key in a file and name the file, or in a variable and name it as env:VARIABLE',
    );
  }
}
