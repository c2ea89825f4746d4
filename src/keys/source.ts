// Opens the source that a key name stands for.
import { parseKeyId } from '../crypto/openpgp/names.js';
import { shellWord } from '../encoding/escape.js';
import { contentLines, decodeText } from '../encoding/text.js';
import { about, KeysignError, malformed } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Context } from '../host/context.js';
import { readFileWithin, statOrNull } from '../host/files.js';
import { KEY_FILE_LIMIT } from '../limits.js';
import { readKeyContent } from './files/content.js';
import type { Holding, Opened, Origin } from './holding.js';
import { hasNamePrefix, type KeyName, type NameRules, parseKeyName } from './name.js';

export type IdName = KeyName & { kind: 'id' };

const KINDS_READ = 'a key file may be OpenSSH, OpenPGP, PuTTY, PKCS#12, TSS2, PEM or DER';

function readFile(path: string): Buffer {
  if (statOrNull(path)) return readFileWithin(path, KEY_FILE_LIMIT);
  throw new KeysignError(
    'key-not-found',
    `there is no key file at ${path}`,
    /\.(pub|crt|cer|asc)$/.test(path)
      ? 'correct the name; to see the keys within reach, run: keysign key list'
      : `correct the name, or make a key: keysign key generate ${shellWord(path)}`,
  );
}

function readVariable(context: Context, variable: string): Buffer {
  const value = context.env[variable];
  if (value) return Buffer.from(value);
  const state = value === undefined ? 'not set' : 'empty';
  throw new KeysignError(
    'key-not-found',
    `the variable ${variable} is ${state}`,
    `export ${variable} with the content of the key file`,
  );
}

export async function openContent(context: Context, data: Buffer, origin: Origin): Promise<Holding | null> {
  try {
    return await readKeyContent(context, data, origin);
  } catch (error) {
    throw about(origin.label, error, 'copy or export the key again, whole');
  }
}

export function noKeyIn({ label }: Origin, data: Buffer): KeysignError {
  return new KeysignError(
    'malformed',
    `${label} ${data.length === 0 ? 'is empty' : 'holds no key that keysign knows'}`,
    KINDS_READ,
  );
}

/**
 * The name in a file that holds just a key name. Any other single line might be a secret that was named by mistake,
 * so it is never returned, and so never shown.
 */
async function nameInside(context: Context, data: Buffer, rules: NameRules): Promise<KeyName | null> {
  const [line, second] = data.length <= 4096 ? contentLines(decodeText(data)) : [];
  if (!line || second || /[^ -~\xa0-\ufffc]/.test(line.text)) return null;
  const name = await parseKeyName(context, line.text, rules).catch((error: unknown) => {
    if (hasNamePrefix(line.text)) throw error;
    return null;
  });
  if (!name || hasNamePrefix(line.text)) return name;
  if (name.kind === 'file') return /^(~|\.\.?)\//.test(line.text) || statOrNull(name.path) ? name : null;
  return /^[^<>]*<[^\s<>]+>$|^[\w.+-]+@[\w-]+(\.[\w-]+)+$/.test(line.text) ||
    (parseKeyId(line.text)?.hex.length ?? 64) < 64
    ? name
    : null;
}

/** An id is not a source, and comes back as it is. */
export async function openSource(
  lookup: Lookup,
  name: KeyName,
  rules: NameRules = {},
  nested = false,
): Promise<Opened | IdName> {
  const { context } = lookup;
  if (name.kind === 'id') return name;
  if (rules.noDevices && (name.kind === 'token' || name.kind === 'tpm'))
    throw new KeysignError('key-unusable', 'the key is on a device');
  if (name.kind === 'token')
    return (await import('./token/source.js')).openToken(lookup, name.uri, nested, rules.wanted);
  if (name.kind === 'tpm') return (await import('./tpm/source.js')).openHandle(context, name.handle);
  // As in ssh-keygen, a key that is only in the agent may be named by the file that its .pub belongs to.
  if (name.kind === 'file' && !statOrNull(name.path) && statOrNull(`${name.path}.pub`))
    return openSource(lookup, { ...name, path: `${name.path}.pub` }, rules, nested);
  const [data, origin]: [Buffer, Origin] =
    name.kind === 'file'
      ? [readFile(name.path), { label: name.path, path: name.path }]
      : name.kind === 'variable'
        ? [readVariable(context, name.variable), { label: `env:${name.variable}` }]
        : [Buffer.from(name.line), { label: 'the key:: literal' }];
  const holding = await openContent(context, data, origin);
  const keyId = name.kind === 'literal' ? null : name.keyId;
  if (holding) {
    if (keyId && holding.kind !== 'openpgp')
      throw new KeysignError('usage', `#${keyId} picks an OpenPGP key, and ${origin.label} holds none`);
    return { holding, origin, keyId, content: data };
  }
  const inner = await nameInside(context, data, rules);
  if (!inner) throw noKeyIn(origin, data);
  if (nested)
    throw malformed(
      `${origin.label} holds a key name, and was itself named by a file: keysign follows only one such step`,
    );
  // A password can have the shape of an address.
  return inner.kind === 'id'
    ? { ...inner, shownAs: `the name in ${origin.label}` }
    : openSource(lookup, inner, rules, true);
}

export function showId({ id, shownAs }: Pick<IdName, 'id' | 'shownAs'>): string {
  return shownAs ?? `"${id}"`;
}
