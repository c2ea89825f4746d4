// Which trust file a change goes into, and writing it.
import { join } from 'node:path';
import type { Format } from '../crypto/signer.js';
import { decodeText } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import { askGit } from '../git/run.js';
import { type Scope, settingsIn, writeSetting } from '../git/write-settings.js';
import { editFile, isFile, readFileWithin, statOrNull } from '../host/files.js';
import { configDirectory, resolvePath } from '../host/paths.js';
import { inform } from '../host/report.js';
import type { Lookup } from '../keys/holding.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { TRUST_SETTINGS, type TrustPaths, trustPaths } from '../trust/load.js';
import { isBinaryTrustFile } from '../trust/store/trust-file.js';

export interface Destination {
  readonly path: string;
  /** The setting that has yet to name it. */
  readonly setting?: { readonly scope: Scope; readonly name: string; readonly value: string };
}

const DEFAULT_NAMES = { signers: ['allowed_signers', 'signers'], revoked: ['revoked_ssh_keys', 'revoked'] } as const;

/** In a repository, beside its config and for it alone; elsewhere, for the user. A bare one may be moved as a whole. */
async function defaultPlace(
  { context }: Lookup,
  scope: Scope | undefined,
  name: string,
): Promise<{ scope: Scope; path: string; value: string }> {
  const [bare, gitDirectory] =
    scope === 'global'
      ? []
      : ((
          await askGit(context, ['rev-parse', '--is-bare-repository', '--path-format=absolute', '--git-common-dir'])
        )?.split('\n') ?? []);
  const path = join(gitDirectory ? join(gitDirectory, 'keysign') : configDirectory(context), name);
  return { scope: gitDirectory ? 'local' : 'global', path, value: bare === 'true' ? `keysign/${name}` : path };
}

export function isEditable(path: string): boolean {
  return !isFile(path) || !isBinaryTrustFile(readFileWithin(path, TRUST_FILE_LIMIT));
}

/**
 * SSH entries go into git's own two files, which git and ssh-keygen read too; nothing else may go there.
 * `fileName` is used if the place is a directory.
 */
export async function chooseDestination(
  lookup: Lookup,
  kind: keyof TrustPaths,
  format: Format,
  fileName: string,
  given?: readonly string[],
  scope?: Scope,
): Promise<Destination> {
  const inPlace = (path: string): string =>
    statOrNull(path)?.isDirectory() || path.endsWith('/')
      ? join(path, fileName.replace(/[^\w@.+-]/g, '_').replace(/^\./, '_'))
      : path;
  if (given?.[0] !== undefined) return { path: inPlace(resolvePath(lookup.context, given[0])) };

  const [gits, own] = TRUST_SETTINGS[kind];
  const configured = await trustPaths(lookup, kind);
  const namedBy = (name: string): string[] =>
    configured
      .filter((entry) => entry.namedBy === name)
      .map(({ path }) => inPlace(path))
      .reverse();
  // A signer who is added in a bare repository must not gain the user's other repositories.
  const isServer =
    kind === 'signers' && (await askGit(lookup.context, ['rev-parse', '--is-bare-repository'])) === 'true';
  const local = isServer ? await settingsIn(lookup.context, 'local') : null;
  const inReach = (name: string): string[] => namedBy(name).slice(0, local?.(name).length);
  const path = [...(format === 'ssh' ? inReach(gits) : []), ...inReach(own)].find(isEditable);
  if (path) return { path };
  const useGits = format === 'ssh' && namedBy(gits).length === 0;
  const { path: made, ...place } = await defaultPlace(lookup, scope, DEFAULT_NAMES[kind][useGits ? 0 : 1]);
  return { path: made, setting: { ...place, name: useGits ? gits : own } };
}

/** Changes a file's text under a lock, and says whether that changed anything. It is written back as UTF-8. */
export function editTrustFile(path: string, change: (text: string) => string): boolean {
  return editFile(path, TRUST_FILE_LIMIT, (data) => {
    if (isBinaryTrustFile(data))
      throw new KeysignError('usage', `${path} is not text, so keysign cannot add to it`, 'name another file');
    const text = decodeText(data);
    const changed = change(text);
    return changed === text ? null : data.includes('\r\n') ? changed.replaceAll('\n', '\r\n') : changed;
  });
}

export async function writeDestination(
  { context, settings }: Lookup,
  { path, setting }: Destination,
  change: (text: string) => string,
): Promise<boolean> {
  const changed = editTrustFile(path, change);
  if (!setting) return changed;
  await writeSetting(context, setting.scope, setting.name, { add: setting.value });
  settings.forget();
  inform(
    context,
    `set ${setting.name} to ${setting.value}, ${setting.scope === 'local' ? 'in this repository' : 'for this user'}`,
  );
  return true;
}
