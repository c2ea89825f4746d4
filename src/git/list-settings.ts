// Asks git for its settings, in a way that shows whether the answer is complete.
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { resolvePath } from '../host/files/paths.js';
import { runGit } from './run.js';

/** A name that stands without `=` has the value null. */
export type SettingEntry = readonly [name: string, value: string | null];

export interface ListedSetting {
  /** Its scope, such as `local`, or its origin, such as `file:.git/config`. */
  readonly source: string;
  readonly entry: SettingEntry;
}

/** git lists a setting from its command line after all others, so this one marks the end. */
const END_MARK = 'end-of-list.mark';
const UNKNOWN_OPTION = 129;

export function listQuestion(source: 'scope' | 'origin'): string[] {
  return ['-c', END_MARK, 'config', '--list', '-z', `--show-${source}`];
}

/** One setting as `git config -z` prints it. */
export function parseEntry(text: string): SettingEntry {
  const split = text.indexOf('\n');
  return split < 0 ? [text, null] : [text.slice(0, split), text.slice(split + 1)];
}

/** Null when git is not installed. git before 2.26 knows no scopes, and gives origins in their place. */
export async function listSettings(
  context: Context,
  source: 'scope' | 'origin' = 'scope',
  run: typeof runGit = runGit,
): Promise<ListedSetting[] | null> {
  // With GIT_CONFIG, `git config` would list that file alone, while the rest of git reads all the others.
  const { GIT_CONFIG, ...env } = context.env;
  const more = GIT_CONFIG ? ['-c', `include.path=${resolvePath(context, GIT_CONFIG)}`] : [];
  const result = await run({ ...context, env }, [...more, ...listQuestion(source)]);
  if (!result) return null;
  if (result.status === UNKNOWN_OPTION && source === 'scope') return listSettings(context, 'origin', run);
  const output = result.stdout.toString();
  if (result.status !== 0 || !output.endsWith(`\0${END_MARK}\0`))
    throw new KeysignError(
      'settings',
      `git cannot read its settings: ${result.stderr || 'its list of them is cut short'}`,
      'to see the fault, run: git config --list',
    );
  const fields = output.split('\0');
  const listed: ListedSetting[] = [];
  for (let at = 0; at < fields.length - 3; at += 2)
    listed.push({ source: fields[at] ?? '', entry: parseEntry(fields[at + 1] ?? '') });
  return listed;
}
