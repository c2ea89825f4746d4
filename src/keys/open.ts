// Opens a key name through its source. If the name is a file that holds another key name, that one is followed. An id
// is returned unchanged, for the caller to look up.
import { parseKeyId } from '../crypto/openpgp/names.js';
import type { PublicKey } from '../crypto/public-key.js';
import type { Signer } from '../crypto/signer.js';
import { contentLines, decodeText } from '../encoding/text.js';
import { hasCode, KeysignError, malformed } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { type Context, STDIN } from '../host/context.js';
import { statIfThere } from '../host/files/reading.js';
import { collect } from '../host/payload.js';
import { KEY_FILE_LIMIT } from '../limits.js';
import type { KeyContent } from '../sources/file/content.js';
import type { HiddenKey, Opened } from '../sources/holding.js';
import type { Content, Names } from '../sources/source.js';
import { noKeyIn, readContent, recogniseContent } from './content.js';
import { type IdName, isId, type KeyName, type NameReader, type SourceName } from './name.js';
import { hasNamePrefix } from './name-forms.js';

/** The openers below differ in which sources they may touch. `read` parses a name that is found inside a file. */
export type Opener = (lookup: Lookup, name: KeyName, read: NameReader) => Promise<Opened | IdName>;

type AskSource<T = Opened> = (names: Names, name: SourceName, fromFile: boolean) => Promise<T | Content>;
export type Recognised = Content & { readonly key: KeyContent };

const MAX_NAME_FILE_BYTES = 4096;

/** The message omits the path: it is the content of a file, and so may be a secret. */
function unexaminable(): KeysignError {
  return new KeysignError('io', 'a key file holds the name of another file, which cannot be examined');
}

function namesFile({ path = '' }: SourceName): boolean {
  try {
    return statIfThere(path) !== null;
  } catch {
    throw unexaminable();
  }
}

/**
 * The name in a file that holds just a key name. Any other single line might be a secret that was named by mistake,
 * so it is never returned, and so never shown.
 */
async function nameInside(data: Buffer, read: NameReader): Promise<KeyName | null> {
  const [line, second] = data.length <= MAX_NAME_FILE_BYTES ? contentLines(decodeText(data)) : [];
  if (!line || second || /[^ -~\xa0-\ufffc]/.test(line.text)) return null;
  const { text } = line;
  if (hasNamePrefix(text)) return read(text);
  const name = await read(text).catch((error: unknown) => {
    if (hasCode(error, 'io')) throw unexaminable();
    return null;
  });
  if (!name) return null;
  if (!isId(name)) return /^(~|\.\.?)\//.test(text) || namesFile(name) ? name : null;
  const isAddress = /^[^<>]*<[^\s<>]+>$|^[\w.+-]+@[\w-]+(\.[\w-]+)+$/.test(text);
  return isAddress || (parseKeyId(text)?.hex.length ?? 64) < 64 ? name : null;
}

function isContent<T extends object>(found: T | Content): found is Content {
  return 'data' in found;
}

/**
 * Calls `ask` with the name's source. If that gives bytes, they are recognised as a key, or else followed as another
 * key name, at most once. Any other result of `ask` is returned as it is.
 */
export async function follow<T extends object>(
  name: KeyName,
  read: NameReader,
  ask: AskSource<T>,
  fromFile = false,
): Promise<T | Recognised | IdName> {
  if (isId(name)) return name;
  const { names, kind } = name.source;
  if (!names) throw new KeysignError('usage', `${kind} keys have no names`);
  const found = await ask(names, name, fromFile);
  if (!isContent(found)) return found;
  const { data, origin } = found;
  const key = await recogniseContent(data, origin);
  if (key) return { ...found, key };
  const inner = await nameInside(data, read);
  if (!inner) throw noKeyIn(origin, data);
  if (fromFile)
    throw malformed(
      `${origin.label} holds a key name, and was itself named by a file: keysign follows only one such step`,
    );
  // The id is not quoted in messages, because a password can look like an address.
  return isId(inner) ? { ...inner, shownAs: `the name in ${origin.label}` } : follow(inner, read, ask, true);
}

async function finish(context: Context, found: Opened | Recognised | IdName): Promise<Opened | IdName> {
  if (!('key' in found)) return found;
  const { key, data, origin, keyId } = found;
  if (keyId && key.kind !== 'openpgp')
    throw new KeysignError('usage', `#${keyId} picks an OpenPGP key, and ${origin.label} holds none`);
  return { holding: await readContent(context, key, origin), origin, keyId, content: data };
}

/** Allows every source. The agent hands back a call that needs a device, since a device can block its other callers. */
function anywhere({ context }: Lookup, ask: AskSource): AskSource {
  return (names, name, fromFile) => {
    if (name.source.reaches === 'device') context.resident?.handBack();
    return ask(names, name, fromFile);
  };
}

function inFiles(lookup: Lookup): AskSource {
  return async (names, name, fromFile) => {
    if (name.source.reaches !== 'files') throw new KeysignError('key-unusable', 'the key is not in a file');
    return names.open(lookup, name, fromFile);
  };
}

/** For the key that the user has named. */
export const openNamed: Opener = async (lookup, name, read) => {
  const ask = anywhere(lookup, (names, ...rest) => names.open(lookup, ...rest));
  return finish(lookup.context, await follow(name, read, ask));
};

/** For one of several configured names, in a search for a `wanted` key. Null means that any key will do. */
export function openInSearch(wanted: readonly PublicKey[] | null): Opener {
  return async (lookup, name, read) => {
    const ask = anywhere(
      lookup,
      (names, ...rest) => names.openInSearch?.(lookup, ...rest, wanted) ?? names.open(lookup, ...rest),
    );
    return finish(lookup.context, await follow(name, read, ask));
  };
}

/** Opens only files and variables, for callers such as verification that must load no module and contact nothing. */
export const openFiles: Opener = async (lookup, name, read) =>
  finish(lookup.context, await follow(name, read, inFiles(lookup)));

/** Like `openFiles`, but refuses a key file that is not OpenPGP's without parsing its key. */
export const openOpenPgpFiles: Opener = async (lookup, name, read) => {
  const found = await follow(name, read, inFiles(lookup));
  if ('key' in found && found.key.kind !== 'openpgp')
    throw new KeysignError('key-unusable', `${found.origin.label} holds no OpenPGP key`);
  return finish(lookup.context, found);
};

/** Opens a key that hides its public half, unless that would spend a try that `Context.mayStake` forbids. */
export async function reveal({ mayStake }: Context, hidden: HiddenKey): Promise<Signer> {
  const stake = mayStake && (await hidden.stake?.());
  if (!stake || mayStake(stake)) return hidden.open();
  throw new KeysignError('no-passphrase', `${stake.device} shows its key only after a login, which may cost a try`);
}

/** The keys on stdin. */
export async function openInput(context: Context): Promise<Opened> {
  const origin = { label: 'stdin' };
  const data = await collect(context.streams.read(STDIN), KEY_FILE_LIMIT, origin.label);
  const key = await recogniseContent(data, origin);
  if (!key) throw noKeyIn(origin, data);
  return { holding: await readContent(context, key, origin), origin, keyId: null, content: data };
}
