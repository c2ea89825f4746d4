// Parses key names, which are what the user types. A name belongs to the source that recognises its form. Any other
// name is a path, or the id of an OpenPGP key or X.509 certificate.
import { parseKeyId } from '../crypto/openpgp/names.js';
import type { Lookup } from '../git/lookup.js';
import type { Context } from '../host/context.js';
import { isFile } from '../host/files/reading.js';
import { fileSource, parsePath } from '../sources/file/source.js';
import type { ParsedName, ResolvePath, Source } from '../sources/source.js';
import { sourceOfName, withoutKeyPrefix } from './name-forms.js';
import { refuseSecrets } from './name-secrets.js';

export interface SourceName extends ParsedName {
  readonly source: Source;
  /** Set for a relative path that could also be a part of a user id. resolve.ts decides which it is. */
  readonly mayBeId?: boolean;
}

/** A key id, a fingerprint, or a part of a user id. */
export interface IdName {
  readonly id: string;
  /** What messages say in place of the id. */
  readonly shownAs?: string;
}

export type KeyName = SourceName | IdName;

/** Parses a key name. How a bare word is read depends on where it was given: see `filesFirst` and `idsFirst`. */
export type NameReader = (text: string) => Promise<KeyName>;

export function isId<T extends object>(name: T | IdName): name is IdName {
  return 'id' in name;
}

export function showId({ id, shownAs }: IdName): string {
  return shownAs ?? `"${id}"`;
}

export function pathName(path: string): SourceName {
  return { source: fileSource, text: path, path };
}

function isUserId(text: string): boolean {
  return /<[^<>]+>$/.test(text);
}

function hasIdShape(text: string): boolean {
  return isUserId(text) || /@|^&\w{40}$/.test(text) || parseKeyId(text) !== null;
}

/** What name-spellings.ts may have to deal with. The usual paths and ids do without it. */
const UNUSUAL = /^0(?!x)|^[^~./].*[/:]|=/;

/**
 * Parses a name whose form alone shows what it is. Null for a user id, and for a bare word, which may be a file or an
 * id.
 */
async function byForm(context: Context, text: string, resolve?: ResolvePath): Promise<KeyName | null> {
  const source = sourceOfName(text);
  if (!source?.names?.areNeverQuoted && !source?.names?.secret) refuseSecrets(text);
  if (source) return { ...((await source.names?.parse?.(context, text, resolve)) ?? { text }), source };
  if (isUserId(text)) return null;
  const id = UNUSUAL.test(text) && (await import('./name-spellings.js')).respelledId(text);
  if (id) return { id };
  const isPath = /^[~.]|[/\\]/.test(text);
  return isPath ? { ...(await parsePath(context, text, resolve)), source: fileSource } : null;
}

async function existingFile(context: Context, text: string, resolve?: ResolvePath): Promise<SourceName | null> {
  const name = await parsePath(context, text, resolve);
  return isFile(name.path) ? { ...name, source: fileSource } : null;
}

/** For where a path is expected, such as the command line: a bare word is a file if that file exists. */
export function filesFirst(context: Context, resolve?: ResolvePath): NameReader {
  return async (given) => {
    const text = withoutKeyPrefix(given);
    const formed = await byForm(context, text, resolve);
    const name = formed && !isId(formed) ? formed : ((await existingFile(context, text, resolve)) ?? formed);
    // As in ssh-keygen, `id` may mean `id.pub` when the private key is only in the ssh-agent.
    return name ?? (hasIdShape(text) ? null : await existingFile(context, `${text}.pub`, resolve)) ?? { id: text };
  };
}

/**
 * For where an id is expected, such as gpg's `-u`. A name that looks like an id is never taken for a file in the
 * working directory, where a checkout could have put one. `KEYSIGN_KEY_DIR` is the user's own directory, so its files
 * come first.
 */
export function idsFirst(context: Context, resolve?: ResolvePath): NameReader {
  if (context.env.KEYSIGN_KEY_DIR) return filesFirst(context, resolve);
  return async (given) => {
    const text = withoutKeyPrefix(given);
    const name =
      (await byForm(context, text, resolve)) ?? (hasIdShape(text) ? null : await existingFile(context, text, resolve));
    if (!name || isId(name)) return name ?? { id: text };
    const isSurelyPath = /^([~./\\]|\w+:)/.test(given);
    return { ...name, mayBeId: name.path !== undefined && !isSurelyPath };
  };
}

/** A relative path in a setting starts from the top of the work tree. */
export function settingPaths({ settings }: Lookup): ResolvePath {
  return (path) => settings.resolvePath(path);
}

export function settingNames(lookup: Lookup): NameReader {
  return idsFirst(lookup.context, settingPaths(lookup));
}

export function parseKeyName(context: Context, text: string): Promise<KeyName> {
  return filesFirst(context)(text);
}
