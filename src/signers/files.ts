// Which trust file a change goes into, and writing it.
import { join } from 'node:path';
import type { VerifiedFormat } from '../crypto/signer.js';
import { decodeText } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { findRepository } from '../git/repository.js';
import { type SettingsScope, settingsIn } from '../git/write-settings.js';
import type { Context } from '../host/context.js';
import { configDirectory, resolvePath } from '../host/files/paths.js';
import { isFile, readFileWithin, statIfThere } from '../host/files/reading.js';
import type { FileEdit } from '../host/files/transaction.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import {
  DEFAULT_NAMES,
  isTrustFileName,
  type NamedPath,
  TRUST_SETTINGS,
  type TrustPaths,
  trustPaths,
} from '../trust/load.js';
import { isBinaryTrustFile } from '../trust/store/trust-file.js';
import type { TextChange } from './batches.js';
import { refusePolicyLinks } from './policy-directory.js';

export interface Destination {
  readonly path: string;
  /** Set if the file is not configured yet: the setting that must be added to name it. */
  readonly setting?: { readonly scope: SettingsScope; readonly name: string; readonly value: string };
  /** Set if the edit retires or revokes a key that another file lists. Such edits are written first. */
  readonly withdraws?: boolean;
}

/**
 * Where a new trust file goes: in the repository's git directory, or outside a repository in the user's. A bare
 * repository gets a relative path in its setting, so that it can be moved.
 */
async function defaultPlace(
  { context }: Lookup,
  scope: SettingsScope | undefined,
  name: string,
): Promise<{ scope: SettingsScope; path: string; value: string }> {
  const repository = scope === 'global' ? null : await findRepository(context);
  if (!repository) {
    const path = join(configDirectory(context), name);
    return { scope: 'global', path, value: path };
  }
  const path = join(repository.commonDirectory, 'keysign', name);
  return { scope: 'local', path, value: repository.isBare ? `keysign/${name}` : path };
}

/** A user id can be of any length, and the lock and temporary files beside a file have longer names still. */
const MAX_NAME_LENGTH = 200;

/** A name that would be skipped when the directory is read, like a hidden file's or a backup's, gets an underscore. */
function safeFileName(wanted: string): string {
  const name = wanted
    .replace(/[^\w@.+-]/g, '_')
    .replace(/^\./, '_')
    .slice(0, MAX_NAME_LENGTH);
  return isTrustFileName(name) ? name : `${name}_`;
}

/**
 * The configured paths that a command may edit. In a bare repository these are only its own, so that a signer who is
 * added there does not become trusted in the user's other repositories.
 */
export async function pathsInReach(lookup: Lookup, kind: keyof TrustPaths): Promise<NamedPath[]> {
  const { context } = lookup;
  const configured = await trustPaths(lookup, kind);
  if (kind !== 'signers' || !(await findRepository(context))?.isBare) return configured;
  const local = await settingsIn(context, 'local');
  return TRUST_SETTINGS[kind].flatMap((name) => {
    const named = configured.filter(({ namedBy }) => namedBy === name);
    return named.slice(Math.max(0, named.length - local(name).length));
  });
}

export function isEditable(path: string): boolean {
  return !isFile(path) || !isBinaryTrustFile(readFileWithin(path, TRUST_FILE_LIMIT));
}

function memoized<T>(find: (key: string) => T): (key: string) => T {
  const found = new Map<string, T>();
  return (key) => {
    if (!found.has(key)) found.set(key, find(key));
    return found.get(key) as T;
  };
}

/** `fileName` is used if the place is a directory. */
export type DestinationChooser = (format: VerifiedFormat, fileName: string) => Promise<Destination>;

/**
 * Chooses the file for each new entry. SSH entries go into git's own two files, which git and ssh-keygen read too, and
 * no other format may go there. However many entries there are, git is asked and each file is read only once.
 */
export function destinationChooser(
  lookup: Lookup,
  kind: keyof TrustPaths,
  given?: readonly string[],
  scope?: SettingsScope,
): DestinationChooser {
  const [gits, own] = TRUST_SETTINGS[kind];
  const canEdit = memoized(isEditable);
  const defaultFor = memoized((name) => defaultPlace(lookup, scope, name));
  let reachable: NamedPath[] | undefined;

  return async (format, fileName) => {
    const inPlace = (path: string): string =>
      statIfThere(path)?.isDirectory() || path.endsWith('/') ? join(path, safeFileName(fileName)) : path;
    if (given?.[0] !== undefined) return { path: inPlace(resolvePath(lookup.context, given[0])) };

    reachable ??= await (scope === 'global' ? trustPaths : pathsInReach)(lookup, kind);
    const inReach = (name: string): string[] =>
      (reachable ?? [])
        .filter(({ namedBy }) => namedBy === name)
        .map(({ path }) => inPlace(path))
        .reverse();
    const path = [...(format === 'ssh' ? inReach(gits) : []), ...inReach(own)].find(canEdit);
    if (path) return { path };
    const useGits = format === 'ssh' && (await lookup.settings.get(gits)) === null;
    const { path: made, ...place } = await defaultFor(DEFAULT_NAMES[kind][useGits ? 0 : 1]);
    return { path: made, setting: { ...place, name: useGits ? gits : own } };
  };
}

/** `destinationChooser` for a single entry. */
export function chooseDestination(
  lookup: Lookup,
  kind: keyof TrustPaths,
  format: VerifiedFormat,
  fileName: string,
  given?: readonly string[],
  scope?: SettingsScope,
): Promise<Destination> {
  return destinationChooser(lookup, kind, given, scope)(format, fileName);
}

export function textOfTrustFile(path: string, data: Buffer): string {
  if (!isBinaryTrustFile(data)) return decodeText(data);
  throw new KeysignError('usage', `${path} is not text, so keysign cannot add to it`, 'name another file');
}

/**
 * Changes to trust files' texts, as edits for a transaction. Every such edit is made here, so that none follows a link
 * out of a policy. A text that changes is written back as UTF-8.
 */
export function trustFileEdits(
  context: Context,
  changes: readonly { readonly path: string; readonly change: TextChange }[],
): FileEdit[] {
  refusePolicyLinks(
    context,
    changes.map(({ path }) => path),
  );
  return changes.map(({ path, change }) => ({
    path,
    change(content) {
      const text = content ? textOfTrustFile(path, content) : '';
      const changed = change(text);
      return changed === text ? content : content?.includes('\r\n') ? changed.replaceAll('\n', '\r\n') : changed;
    },
  }));
}
