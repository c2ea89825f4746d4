// Reads trust from the files that the settings or the command line name.

import { readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { hasCode, KeysignError } from '../errors.js';
import { listSettings } from '../git/list-settings.js';
import type { Lookup } from '../git/lookup.js';
import type { Settings } from '../git/settings.js';
import type { Context } from '../host/context.js';
import { configDirectory, expandHome, resolvePath } from '../host/files/paths.js';
import { cannotRead, isFile, readFileWithin, statIfThere } from '../host/files/reading.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import type { Personal } from './openpgp/certificates.js';
import { keptStore } from './store/kept.js';
import { TrustStore } from './store/store.js';
import type { TrustSource } from './store/trust-file.js';
import { rootLoader, Trust, type TrustOptions } from './trust.js';
import { TRUST_LEVELS, type TrustLevel } from './verdict.js';

export interface TrustPaths {
  /** Each of these replaces the settings of its own kind, so naming signers never drops a configured revocation. */
  readonly signers?: readonly string[] | undefined;
  readonly revoked?: readonly string[] | undefined;
}

export interface TrustInputs extends TrustPaths {
  /** Signers that are already in memory, as from `--key`. They replace the settings too, and add to `signers`. */
  readonly signerSources?: readonly TrustSource[] | undefined;
  /** Revocations that are already in memory. They add to the named or configured ones, and replace nothing. */
  readonly moreRevoked?: readonly TrustSource[] | undefined;
  /** Sigstore's trusted root, in place of keysign.sigstoreRoot. */
  readonly trustedRoot?: string | undefined;
}

/** The settings that name trust files: git's own, of which the last value counts, and keysign's, of which all do. */
export const TRUST_SETTINGS = {
  signers: ['gpg.ssh.allowedSignersFile', 'keysign.signers'],
  revoked: ['gpg.ssh.revocationFile', 'keysign.revoked'],
} as const;

/** The names of the files that keysign makes for those settings, in the same order. */
export const DEFAULT_NAMES = {
  signers: ['allowed_signers', 'signers'],
  revoked: ['revoked_ssh_keys', 'revoked'],
} as const;

export const MAX_DIRECTORY_DEPTH = 8;

/** Hidden files and editors' backups are left out: a backup would keep a removed signer trusted. */
export function isTrustFileName(name: string): boolean {
  return !/^[.#]|~$|\.(bak|orig|swp)$/.test(name);
}

/** The file itself, or every file under a directory. */
export function trustFilesAt(path: string, depth = 0): string[] {
  if (!statIfThere(path)?.isDirectory()) return [path];
  if (depth === MAX_DIRECTORY_DEPTH)
    throw new KeysignError(
      'limit',
      `${path} is more than ${MAX_DIRECTORY_DEPTH} directories deep, the limit for trust files`,
    );
  let names: string[];
  try {
    names = readdirSync(path);
  } catch (error) {
    throw cannotRead(path, error);
  }
  return names
    .filter(isTrustFileName)
    .sort()
    .flatMap((name) => trustFilesAt(join(path, name), depth + 1));
}

export interface NamedPath {
  readonly path: string;
  readonly namedBy: string;
}

/** The paths `given` on the command line, or else the configured ones, each with the flag or setting that named it. */
export async function trustPaths(
  { context, settings }: Lookup,
  kind: keyof TrustPaths,
  given?: readonly string[],
): Promise<NamedPath[]> {
  if (given) return given.map((path) => ({ path: resolvePath(context, path), namedBy: `--${kind}` }));
  const [gits, own] = TRUST_SETTINGS[kind];
  const paths: NamedPath[] = [];
  for (const [namedBy, values] of [
    [gits, (await settings.all(gits)).slice(-1)],
    [own, await settings.all(own)],
  ] as const) {
    for (const value of values) paths.push({ path: await settings.resolvePath(value), namedBy });
  }
  return paths;
}

/** Whether it is one of the files that `setup` and `signers add` make for the user, for all their projects. */
function isPersonal(context: Context, path: string): boolean {
  const directory = dirname(path);
  // A hook may run without the XDG_CONFIG_HOME that the user's shell has.
  const isUsers =
    [configDirectory(context), expandHome(context, '~/.config/keysign')].includes(directory) ||
    (basename(directory) === 'keysign' && isFile(join(directory, 'setup.json')));
  return isUsers && DEFAULT_NAMES.signers.some((name) => name === basename(path));
}

/**
 * The signers' paths for a server repository. If it names signers of its own, the account's personal files are left
 * out. Returns `{}` where the settings apply as they are.
 */
export async function serverPaths(lookup: Lookup): Promise<TrustPaths> {
  const { context, settings } = lookup;
  const paths = (await trustPaths(lookup, 'signers')).map(({ path }) => path);
  if (!paths.some((path) => isPersonal(context, path))) return {};
  const names = TRUST_SETTINGS.signers.map((name) => name.toLowerCase());
  const listed = await listSettings(context);
  if (!listed) throw new KeysignError('settings', 'git is no longer on PATH');
  const own: string[] = [];
  for (const {
    source,
    entry: [name, value],
  } of listed)
    if (value && names.includes(name) && source !== 'global' && source !== 'system')
      own.push(await settings.resolvePath(value));
  return own.length > 0 ? { signers: paths.filter((path) => own.includes(path) || !isPersonal(context, path)) } : {};
}

/** A file that is named and cannot be read is an error, never an empty list. */
function readPaths(lookup: Lookup, paths: readonly NamedPath[]): TrustSource[] {
  return paths.flatMap(({ path, namedBy }) => {
    try {
      return trustFilesAt(path).map((label) => ({
        label,
        data: readFileWithin(resolvePath(lookup.context, label), TRUST_FILE_LIMIT),
      }));
    } catch (error) {
      if (!hasCode(error, 'io')) throw error;
      throw new KeysignError('settings', error.message, `it is named by ${namedBy}; restore it, or correct the name`);
    }
  });
}

export async function readTrustSources(
  lookup: Lookup,
  kind: keyof TrustPaths,
  given?: readonly string[],
): Promise<TrustSource[]> {
  return readPaths(lookup, await trustPaths(lookup, kind, given));
}

async function configuredPaths({ settings }: Lookup, namedBy: string): Promise<NamedPath[]> {
  const paths: NamedPath[] = [];
  for (const value of await settings.all(namedBy)) paths.push({ path: await settings.resolvePath(value), namedBy });
  return paths;
}

/** The device makers' certificates that are `given`, or else configured. Null when none is named. */
export async function readAttestationRoots(lookup: Lookup, given?: readonly string[]): Promise<TrustSource[] | null> {
  const paths =
    given?.map((path) => ({ path: resolvePath(lookup.context, path), namedBy: '--roots' })) ??
    (await configuredPaths(lookup, 'keysign.attestationRoots'));
  return paths.length > 0 ? readPaths(lookup, paths) : null;
}

/** The store for keysign.timestampRoots; undefined if that is not set. An empty directory trusts no authority. */
export async function loadTimestampRoots(lookup: Lookup): Promise<TrustStore | undefined> {
  const paths = await configuredPaths(lookup, 'keysign.timestampRoots');
  if (paths.length === 0) return undefined;
  const roots = readPaths(lookup, paths);
  return keptStore(lookup.context, 'timestamp roots', [roots], (clock) => new TrustStore(clock, roots));
}

/** The file of Sigstore's trusted root that is `given`, or else configured. Null when none is named. */
export async function readSigstoreRoot(lookup: Lookup, given?: string): Promise<TrustSource | null> {
  const named =
    given === undefined
      ? (await configuredPaths(lookup, 'keysign.sigstoreRoot')).at(-1)
      : { path: resolvePath(lookup.context, given), namedBy: '--trusted-root' };
  if (named && statIfThere(named.path)?.isDirectory())
    throw new KeysignError('settings', `${named.namedBy} names a directory`, 'name a trusted_root.json');
  return (named && readPaths(lookup, [named])[0]) ?? null;
}

export function requiresCrl(settings: Settings): Promise<boolean> {
  return settings.flag('keysign.requireCrl', false);
}

/** What git's settings demand of a key's evidence. */
export async function evidenceOptions(lookup: Lookup): Promise<TrustOptions> {
  return {
    requireAttestation: await lookup.settings.flag('keysign.requireAttestation', false),
    requireTouch: await lookup.settings.flag('keysign.requireTouch', false),
    attestationRoots: () => readAttestationRoots(lookup),
  };
}

export async function loadTrust(
  lookup: Lookup,
  { signers, revoked, signerSources, moreRevoked = [], trustedRoot }: TrustInputs = {},
  personal?: Personal,
): Promise<Trust> {
  const { context, settings } = lookup;
  const trusted = [
    ...(await readTrustSources(lookup, 'signers', signers ?? (signerSources && []))),
    ...(signerSources ?? []),
  ];
  const withdrawn = [...(await readTrustSources(lookup, 'revoked', revoked)), ...moreRevoked];
  const store = keptStore(context, 'trust', [trusted, withdrawn], (clock) => new TrustStore(clock, trusted, withdrawn));
  return new Trust(store, {
    requireCrl: await requiresCrl(settings),
    ...(await evidenceOptions(lookup)),
    timestampRoots: await loadTimestampRoots(lookup),
    sigstoreRoot: rootLoader(() => readSigstoreRoot(lookup, trustedRoot)),
    allowUnlogged: await settings.flag('keysign.allowUnlogged', false),
    personal,
    cache: context.resident?.cache,
  });
}

export async function configuredMinimumLevel(settings: Settings): Promise<TrustLevel | undefined> {
  return (await settings.choice('gpg.minTrustLevel', TRUST_LEVELS)) ?? undefined;
}
