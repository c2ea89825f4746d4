import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { runGit } from './run.js';
import { parseConfigList, settingName } from './settings.js';

export type Scope = 'local' | 'global';

/** git's exit codes for a setting that is not there. */
const ABSENT = [1, 5];

async function config(context: Context, scope: Scope, args: readonly string[]): Promise<string> {
  const result = await runGit(context, ['config', `--${scope}`, ...args]);
  if (result && (result.status === 0 || (ABSENT.includes(result.status ?? 0) && !result.stderr)))
    return result.stdout.toString();
  throw new KeysignError(
    'settings',
    result ? `git cannot use its ${scope} settings: ${result.stderr}` : 'git is not installed',
  );
}

/** The values that each setting has in that one file. A name that stands alone means true. */
export async function settingsIn(context: Context, scope: Scope): Promise<(name: string) => string[]> {
  const values = parseConfigList(await config(context, scope, ['-z', '--get-regexp', '.']));
  return (name) => (values.get(settingName(name)) ?? []).map((value) => value ?? 'true');
}

/** Adds a value, or makes the setting's values exactly those given. */
export async function writeSetting(
  context: Context,
  scope: Scope,
  name: string,
  change: { add: string } | { values: readonly string[] },
): Promise<void> {
  const [first, ...others] = 'add' in change ? [undefined, change.add] : change.values;
  if ('values' in change)
    await config(
      context,
      scope,
      first === undefined ? ['--unset-all', '--', name] : ['--replace-all', '--', name, first],
    );
  for (const value of others) await config(context, scope, ['--add', '--', name, value ?? '']);
}
