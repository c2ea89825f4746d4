// Lists git's settings in the order in which it reads them, following every include whatever its condition.
// keep-identities.ts uses this to find the user's identities.
import { realpathSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { Lookup } from '../git/lookup.js';
import { runGit } from '../git/run.js';
import { settingsFile } from '../git/settings-file.js';
import type { Context } from '../host/context.js';
import { isFile } from '../host/files/reading.js';

export interface IdentitySetting {
  /** As git lists it, in lower case. */
  readonly name: string;
  readonly value: string;
  readonly file: string;
  /** It is in the very file that setup writes. */
  readonly isOwn: boolean;
  /**
   * The `includeIf` conditions that must all hold for it to apply, outermost first, in a form that is valid in any
   * file.
   */
  readonly conditions: readonly string[];
  /** The file of its outermost `includeIf`, where that is not the one that setup writes. */
  readonly elsewhere: string | null;
}

/** In a condition, `./` stands for the directory of the file that holds it: git-config(1), "Conditional includes". */
function fromAnywhere({ platform }: Context, condition: string, origin: string): string {
  const directory = dirname(realpathSync(origin));
  const pattern = (platform === 'win32' ? directory.replaceAll('\\', '/') : directory).replace(/[*?[\\]/g, '\\$&');
  return condition.replace(/^(gitdir(?:\/i)?:)\.\//, (_, kind) => `${kind}${pattern}/`);
}

/** The settings of one file, or without `file` of git's standard files. Includes are not followed. */
async function listed(context: Context, file?: string): Promise<Pick<IdentitySetting, 'file' | 'name' | 'value'>[]> {
  const args = ['config', ...(file ? [`--file=${file}`] : []), '--no-includes', '--show-origin', '-z', '--list'];
  const text = (await runGit(context, args))?.stdout.toString() ?? '';
  return [...text.matchAll(/([^\0]*)\0([^\0\n]*)(?:\n([^\0]*))?\0/g)].flatMap(
    ([, origin = '', name = '', value = 'true']) =>
      origin.startsWith('file:') ? [{ file: file ?? resolve(context.cwd, origin.slice(5)), name, value }] : [],
  );
}

/** The lookup must be outside any repository, so that only the system's and the user's settings are read. */
export async function readLines({ context, settings }: Lookup): Promise<IdentitySetting[]> {
  const own = resolve(await settingsFile(context, 'global'));
  const lines: IdentitySetting[] = [];
  async function read(
    chain: readonly string[],
    outer: Pick<IdentitySetting, 'conditions' | 'elsewhere'>,
  ): Promise<void> {
    for (const { file, name, value } of await listed(context, chain.at(-1))) {
      const isOwn = file === own;
      lines.push({ file, name, value, isOwn, ...outer });
      const condition = /^includeif\.(.*)\.path$/.exec(name)?.[1];
      if (condition === undefined && name !== 'include.path') continue;
      const path = /^(~|%\(prefix\)\/)/.test(value) ? await settings.resolvePath(value) : value;
      const included = resolve(dirname(file), path);
      if (!isFile(included) || chain.includes(included)) continue;
      const inner =
        condition === undefined
          ? outer
          : {
              conditions: [...outer.conditions, fromAnywhere(context, condition, file)],
              elsewhere: outer.conditions.length > 0 || isOwn ? outer.elsewhere : file,
            };
      await read([...chain, included], inner);
    }
  }
  await read([], { conditions: [], elsewhere: null });
  return lines;
}
