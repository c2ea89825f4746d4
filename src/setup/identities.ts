// The identities that `includeIf` gives to some repositories, which a global set-up leaves in force.
import { dirname, join, resolve } from 'node:path';
import type { Format } from '../crypto/signer.js';
import { runGit } from '../git/run.js';
import { parseConfigList } from '../git/settings.js';
import { settingsFile } from '../git/settings-file.js';
import { gitConfig } from '../git/write-settings.js';
import type { Context } from '../host/context.js';
import { isFile } from '../host/files.js';
import { configDirectory, expandHome } from '../host/paths.js';
import { inform } from '../host/report.js';
import { say } from './changes.js';

const OF_AN_IDENTITY = '^(user\\.(signingkey|email)|gpg\\..*|(commit|tag)\\.gpgsign)$';

export interface Identity {
  /** Such as `gitdir:~/work/`. */
  readonly condition: string;
  /** The file that holds the `includeIf`, where that is not the one that setup writes. */
  readonly elsewhere: string | null;
  /** The names of what it sets, in lower case. */
  readonly names: ReadonlySet<string>;
}

async function namesSetBy(context: Context, file: string): Promise<string[]> {
  const args = ['--includes', '-z', '--get-regexp', OF_AN_IDENTITY];
  return isFile(file) ? [...parseConfigList(await gitConfig(context, { file }, args)).keys()] : [];
}

/** `context` is in no repository. */
export async function findIdentities(context: Context): Promise<Identity[]> {
  const own = resolve(await settingsFile(context, 'global'));
  const listed = await runGit(context, ['config', '-z', '--show-origin', '--get-regexp', '^includeif\\..*\\.path$']);
  const includes = (listed?.stdout.toString() ?? '').matchAll(/file:([^\0]*)\0includeif\.([^\n]*)\.path\n([^\0]*)\0/g);
  const found = new Map<string, Identity>();
  for (const [, origin = '', condition = '', path = ''] of includes) {
    const names = await namesSetBy(context, resolve(dirname(origin), expandHome(context, path)));
    const id = `${origin}\0${condition}`;
    const elsewhere = resolve(origin) === own ? null : origin;
    found.set(id, { condition, elsewhere, names: new Set([...(found.get(id)?.names ?? []), ...names]) });
  }
  return [...found.values()].filter(({ names }) => names.size > 0);
}

/** An identity with a key of its own and no format would take on the new global format, which its key may not have. */
export function leansOnGlobalFormat({ elsewhere, names }: Identity): boolean {
  return !elsewhere && names.has('user.signingkey') && !names.has('gpg.format');
}

/** A file that such an identity includes, so that it keeps its format. */
export function formatFile(context: Context, format: Format): { path: string; text: string } {
  return { path: join(configDirectory(context), `format-${format}`), text: `[gpg]\n\tformat = ${format}\n` };
}

export function reportIdentities(context: Context, identities: readonly Identity[]): void {
  for (const { condition, elsewhere, names } of identities) {
    const include = `includeIf "${condition}"`;
    if (!names.has('user.signingkey'))
      say(context, `${include} names no key, so this one signs there too; for another, use keysign setup --local`);
    else if (!elsewhere) say(context, `${include} keeps its own key and format`);
    else {
      inform(context, `warning: ${include} is in ${elsewhere}, so the new settings may override its key and format`);
      inform(
        context,
        'hint: set gpg.format in the file that it includes, and move it to the end of your global settings',
      );
    }
  }
}
