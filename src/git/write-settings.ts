import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { runGit } from './run.js';
import { parseConfigList, settingName } from './settings.js';

export type SettingsScope = 'local' | 'global';
export interface File {
  readonly file: string;
}
export type SettingsTarget = SettingsScope | File;

/** git's exit codes for a setting that is not there. */
const ABSENT = [1, 5];

/** Runs `git config` on one place, or with null on all the settings in force. */
export async function gitConfig(
  context: Context,
  place: SettingsTarget | null,
  args: readonly string[],
): Promise<string> {
  const isScope = typeof place === 'string';
  const where = place === null ? [] : [isScope ? `--${place}` : `--file=${place.file}`];
  const result = await runGit(context, ['config', ...where, ...args]);
  if (result && (result.status === 0 || (ABSENT.includes(result.status ?? 0) && !result.stderr)))
    return result.stdout.toString();
  const what = isScope ? `its ${place} settings` : 'a file of settings';
  throw new KeysignError('settings', result ? `git cannot use ${what}: ${result.stderr}` : 'git is not installed');
}

/** The values that each setting has in that one file. A name that stands alone means true. */
export async function settingsIn(context: Context, place: SettingsTarget): Promise<(name: string) => string[]> {
  const values = parseConfigList(await gitConfig(context, place, ['-z', '--get-regexp', '.']));
  return (name) => (values.get(settingName(name)) ?? []).map((value) => value ?? 'true');
}

/** Adds a value, or makes the setting's values exactly those given. */
export async function writeSetting(
  context: Context,
  place: SettingsTarget,
  name: string,
  change: { add: string } | { values: readonly string[] },
): Promise<void> {
  const [first, ...others] = 'add' in change ? [undefined, change.add] : change.values;
  // keysign reaches a working directory whose name is not UTF-8 by this path. To a later command it would mean another
  // one.
  if ([first, ...others].some((value) => value?.startsWith('/proc/self/cwd/')))
    throw new KeysignError(
      'usage',
      `${name} cannot name a file in this directory, whose name is not UTF-8`,
      'rename it',
    );
  if ('values' in change)
    await gitConfig(
      context,
      place,
      first === undefined ? ['--unset-all', '--', name] : ['--replace-all', '--', name, first],
    );
  for (const value of others) await gitConfig(context, place, ['--add', '--', name, value ?? '']);
}
