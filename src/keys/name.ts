// Key names: what the user types. A name belongs to the source that knows its form; any other is a path or an id.
import { parseKeyId } from '../crypto/openpgp/names.js';
import type { Lookup } from '../git/lookup.js';
import type { Context } from '../host/context.js';
import { isFile } from '../host/files/reading.js';
import { fileSource, parsePath } from '../sources/file/source.js';
import type { ParsedName, ResolvePath, Source } from '../sources/source.js';
import { refuseUnknownScheme, sourceNaming, withoutKeyPrefix } from './name-forms.js';
import { refuseSecrets } from './name-secrets.js';

export interface SourceName extends ParsedName {
  readonly source: Source;
  /** A relative path, read where an id was as likely. */
  readonly mayBeId?: boolean;
}

/** A key id, a fingerprint, or a part of a user id. */
export interface IdName {
  readonly id: string;
  /** What messages say in place of the id. */
  readonly shownAs?: string;
}

export type KeyName = SourceName | IdName;

/** Reads a name as is right for the place that it comes from. */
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
  return isUserId(text) || text.includes('@') || parseKeyId(text) !== null;
}

/** The name, where its form leaves no doubt. */
async function byForm(context: Context, text: string, resolve?: ResolvePath): Promise<SourceName | null> {
  const source = sourceNaming(text);
  if (!source?.names?.areNeverQuoted && !source?.names?.secret) refuseSecrets(text);
  if (source) return { ...((await source.names?.parse?.(context, text, resolve)) ?? { text }), source };
  if (isUserId(text)) return null;
  refuseUnknownScheme(text);
  const isPath = /^[~.]|[/\\]/.test(text);
  return isPath ? { ...(await parsePath(context, text, resolve)), source: fileSource } : null;
}

async function existingFile(context: Context, text: string, resolve?: ResolvePath): Promise<SourceName | null> {
  const name = await parsePath(context, text, resolve);
  return isFile(name.path) ? { ...name, source: fileSource } : null;
}

/** For a place that is meant for paths, such as the command line: a bare word is a file if there is one. */
export function filesFirst(context: Context, resolve?: ResolvePath): NameReader {
  return async (given) => {
    const text = withoutKeyPrefix(given);
    const name = (await byForm(context, text, resolve)) ?? (await existingFile(context, text, resolve));
    // As in ssh-keygen, a key that is only in the agent goes by the file that its .pub belongs to.
    return name ?? (hasIdShape(text) ? null : await existingFile(context, `${text}.pub`, resolve)) ?? { id: text };
  };
}

/**
 * For a place that is meant for ids, such as gpg's `-u`. What has the shape of an id is never taken for a file in the
 * working directory, where a checkout could have put it. `KEYSIGN_KEY_DIR` is the user's own, so its files come first.
 */
export function idsFirst(context: Context, resolve?: ResolvePath): NameReader {
  if (context.env.KEYSIGN_KEY_DIR) return filesFirst(context, resolve);
  return async (given) => {
    const text = withoutKeyPrefix(given);
    const name =
      (await byForm(context, text, resolve)) ?? (hasIdShape(text) ? null : await existingFile(context, text, resolve));
    if (!name) return { id: text };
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
