// Checks that git has listed all its settings. `git config --list` succeeds even when it skips a user's file that it
// may not read, or the file of a repository that it refuses. Either may name revocations, so no verdict may rest on
// such a list.
import { accessSync, constants } from 'node:fs';
import { isAbsolute } from 'node:path';
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { configHome, expandHome, homeDirectory } from '../host/files/paths.js';
import { cannotRead, isClosedToUser, NOT_UTF8, statIfThere } from '../host/files/reading.js';
import { ownUid } from '../host/process.js';
import { windowsVariable } from '../host/windows/programs.js';
import type { ListedSetting } from './list-settings.js';
import { findSettingsBase, undamagedRepository } from './repository.js';
import { GIT_ON_PATH, gitEnvironment } from './run.js';

/** Where the system file is in the usual installations. Only git knows the real path, and here git is missing. */
function systemFiles(context: Context): string[] {
  const { env, platform } = context;
  if (/^(true|yes|on|1)$/i.test(env.GIT_CONFIG_NOSYSTEM ?? '')) return [];
  if (env.GIT_CONFIG_SYSTEM !== undefined) return [env.GIT_CONFIG_SYSTEM];
  if (platform === 'win32') return [`${windowsVariable(env, 'PROGRAMFILES') ?? ''}\\Git\\etc\\gitconfig`];
  return ['', '/usr/local', '/opt/homebrew'].map((prefix) => `${prefix}/etc/gitconfig`);
}

function userFiles(context: Context): string[] {
  const { GIT_CONFIG_GLOBAL, XDG_CONFIG_HOME } = context.env;
  if (GIT_CONFIG_GLOBAL !== undefined) return [GIT_CONFIG_GLOBAL];
  const home = homeDirectory(context);
  if (home && !isClosedToUser(home, ownUid()))
    return [`${configHome(context)}/git/config`, expandHome(context, '~/.gitconfig')];
  return XDG_CONFIG_HOME && !isClosedToUser(XDG_CONFIG_HOME, ownUid()) ? [`${XDG_CONFIG_HOME}/git/config`] : [];
}

function filesWithContent(context: Context, names: readonly (string | undefined)[]): string[] {
  const paths = names.flatMap((name) => (!name ? [] : isAbsolute(name) ? name : `${context.cwd}/${name}`));
  return paths.filter((path) => statIfThere(path)?.size);
}

/** The variables that hold settings themselves, as `git -c` passes them on. */
function settingVariables({ env }: Context): string[] {
  return Object.keys(env).filter((name) => /^GIT_CONFIG_(PARAMETERS|KEY_\d+|VALUE_\d+)$/.test(name) && env[name]);
}

function requireNoSettings(context: Context): void {
  const files = [...systemFiles(context), ...userFiles(context), context.env.GIT_CONFIG];
  const [place = undamagedRepository(context)] = [...filesWithContent(context, files), ...settingVariables(context)];
  if (place === null) return;
  throw new KeysignError(
    'settings',
    `git is not on PATH, so the settings in ${place} cannot be read, and they may name revocations`,
    GIT_ON_PATH,
  );
}

function requireReadable(path: string): void {
  try {
    accessSync(path, constants.R_OK);
  } catch (error) {
    throw cannotRead(path, error);
  }
}

/**
 * Throws if a setting in the environment cannot have reached git: keysign withholds variables that hold a key, and
 * cannot pass on bytes that are not UTF-8. git would silently skip an include whose path was mangled that way.
 */
function requireVariablesPassed(context: Context, listed: readonly ListedSetting[]): void {
  for (const { source, entry } of listed)
    if (source === 'command' && entry[0].startsWith('include') && entry.join().includes(NOT_UTF8))
      throw new KeysignError('settings', `${entry[0]} on git's command line is not UTF-8`, 'set it in a file');
  const passed = gitEnvironment(context);
  const withheld = settingVariables(context).find((name) => passed[name] === undefined);
  if (withheld)
    throw new KeysignError(
      'settings',
      `${withheld} seems to hold a private key, so the settings in it are not read`,
      'put the key in a variable of its own, and name it as env:NAME',
    );
}

/** Throws unless `listed` is all that is set. Null stands for a missing git. */
export async function requireWholeSettings(context: Context, listed: readonly ListedSetting[] | null): Promise<void> {
  if (listed === null) return requireNoSettings(context);
  const { GIT_CONFIG, GIT_CONFIG_SYSTEM } = context.env;
  // git itself fails on a system file or an include that it may not read.
  for (const path of filesWithContent(context, [...userFiles(context), GIT_CONFIG, GIT_CONFIG_SYSTEM]))
    requireReadable(path);
  requireVariablesPassed(context, listed);
  if (undamagedRepository(context) === null || listed.some(({ source }) => source === 'local')) return;
  // Either the repository's file is empty, or this fails with git's own reason and advice.
  await findSettingsBase(context);
}
