// The identities that `includeIf` gives to some repositories, which a global set-up leaves in force.
import { dirname, join, resolve } from 'node:path';
import { digestOf } from '../crypto/algorithms.js';
import type { Format } from '../crypto/signer.js';
import type { Lookup } from '../git/lookup.js';
import { runGit } from '../git/run.js';
import { parseConfigList } from '../git/settings.js';
import { settingsFile } from '../git/settings-file.js';
import { gitConfig } from '../git/write-settings.js';
import type { Context } from '../host/context.js';
import { isFile } from '../host/files.js';
import { configDirectory, expandHome } from '../host/paths.js';
import { inform } from '../host/report.js';
import { withoutSecret } from '../keys/name-secrets.js';
import { configuredFormat } from '../operations/signer.js';
import { say } from './changes.js';

const OF_AN_IDENTITY = '^(user\\.(signingkey|email)|gpg\\..*|(commit|tag)\\.gpgsign)$';

export interface Identity {
  /** Such as `gitdir:~/work/`. */
  readonly condition: string;
  /** The file that holds the `includeIf`, where that is not the one that setup writes. */
  readonly elsewhere: string | null;
  /** What it sets, by names in lower case. */
  readonly values: ReadonlyMap<string, string>;
}

async function valuesIn(context: Context, file: string): Promise<[string, string][]> {
  const args = ['--includes', '-z', '--get-regexp', OF_AN_IDENTITY];
  const values = isFile(file) ? parseConfigList(await gitConfig(context, { file }, args)) : [];
  return [...values].map(([name, all]) => [name, all.at(-1) ?? '']);
}

/** `context` is in no repository. */
export async function findIdentities(context: Context): Promise<Identity[]> {
  const own = resolve(await settingsFile(context, 'global'));
  const listed = await runGit(context, ['config', '-z', '--show-origin', '--get-regexp', '^includeif\\..*\\.path$']);
  const includes = (listed?.stdout.toString() ?? '').matchAll(/file:([^\0]*)\0includeif\.([^\n]*)\.path\n([^\0]*)\0/g);
  const found = new Map<string, Identity>();
  for (const [, origin = '', condition = '', path = ''] of includes) {
    const values = await valuesIn(context, resolve(dirname(origin), expandHome(context, path)));
    const id = `${origin}\0${condition}`;
    const elsewhere = resolve(origin) === own ? null : origin;
    found.set(id, { condition, elsewhere, values: new Map([...(found.get(id)?.values ?? []), ...values]) });
  }
  return [...found.values()].filter(({ values }) => values.size > 0);
}

/** A file for an identity to include. */
export interface Keepsake {
  readonly path: string;
  readonly text: string;
}

function keepsake(context: Context, section: string, name: string, value: string): Keepsake {
  const text = `[${section}]\n\t${name} = "${value.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n')}"\n`;
  const id = digestOf('sha256', text).toString('hex').slice(0, 16);
  return { path: join(configDirectory(context), `identity-${id}`), text };
}

/**
 * An identity that sets only a key, or only a format, has had the other from the global settings, and the new value may
 * not fit. Null where nothing needs keeping.
 */
export async function keepsakeFor(
  { context, settings }: Lookup,
  { elsewhere, values }: Identity,
  format: Format,
): Promise<Keepsake | null> {
  const [hasKey, ownFormat] = [values.has('user.signingkey'), values.get('gpg.format')];
  if (elsewhere || hasKey === (ownFormat !== undefined)) return null;
  const formatBefore = ownFormat ?? (await configuredFormat(settings)) ?? 'openpgp';
  if (formatBefore === format) return null;
  if (hasKey) return keepsake(context, 'gpg', 'format', formatBefore);
  // With no key named, gpg and gpgsm go by the committer's address.
  const address = formatBefore === 'ssh' ? null : (values.get('user.email') ?? (await settings.get('user.email')));
  const key = (await settings.get('user.signingKey')) ?? address;
  return key ? keepsake(context, 'user', 'signingKey', withoutSecret(key)) : null;
}

/** `kept` are the conditions that have been given a keepsake. */
export function reportIdentities(context: Context, identities: readonly Identity[], kept: readonly string[]): void {
  for (const { condition, elsewhere, values } of identities) {
    const include = `includeIf "${condition}"`;
    if (elsewhere && (values.has('user.signingkey') || values.has('gpg.format'))) {
      inform(context, `warning: ${include} is in ${elsewhere}, so the new settings may override its key and format`);
      inform(context, 'hint: set both in the file that it includes, and move it to the end of your global settings');
    } else if (values.has('user.signingkey') || kept.includes(condition))
      say(context, `${include} keeps its own key and format`);
    else say(context, `${include} names no key, so it takes this one; for another, use keysign setup --local there`);
  }
}
