// The first step of `doctor`: reads git's settings, and reports where each comes from.
import { resolve } from 'node:path';
import { hintWord } from '../../encoding/escape.js';
import { listSettings } from '../../git/list-settings.js';
import type { Lookup } from '../../git/lookup.js';
import type { Context } from '../../host/context.js';
import { secretOfName, showValue } from '../../keys/name-secrets.js';
import { type Diagnoses, diagnosis } from './diagnosis.js';

export interface LocatedSetting {
  readonly name: string;
  readonly value: string;
  readonly scope: string;
  /** Null for a value from the command line or the environment. */
  readonly file: string | null;
}

/** The set-up that `doctor` examines, which every check is given. */
export interface Patient extends Lookup {
  /** The settings that bear on signatures, in the order that git reads them. */
  readonly entries: readonly LocatedSetting[];
  /** The set-up command for the scope that those settings are in. */
  readonly setup: string;
}

const RELEVANT = /^(gpg\.|keysign\.|user\.(signingkey|email)$|(commit|tag)\.gpgsign$|receive\.certnonceseed$)/;
const SEVERAL = /^keysign\.(signers|revoked|key|certificate|pkcs11module|protect|since|except|.*\.allow)$/;

export async function examine(lookup: Lookup): Promise<Patient> {
  const scopes = await listSettings(lookup.context, 'scope');
  const origins = await listSettings(lookup.context, 'origin');
  const top = await lookup.settings.resolvePath('.');
  const entries = (origins ?? [])
    .map(({ source, entry: [name, value] }, index) => ({
      name,
      value: value ?? 'true',
      scope: scopes?.[index]?.source ?? '',
      file: source.startsWith('file:') ? resolve(top, source.slice('file:'.length)) : null,
    }))
    .filter(({ name }) => RELEVANT.test(name));
  const isLocal = entries.some(({ name, scope }) => scope === 'local' && /^gpg\.|signingkey/.test(name));
  return { ...lookup, entries, setup: `keysign setup${isLocal ? ' --local' : ''}` };
}

/** The start of a command that changes a setting in the file that it is in. */
export function configCommand({ platform }: Context, entry: LocatedSetting | undefined): string {
  return `git config ${entry?.file ? `--file ${hintWord(platform, entry.file)}` : '--global'}`;
}

export async function* checkSettings({ context, entries }: Patient): Diagnoses {
  for (const entry of entries) {
    const { name, value, file } = entry;
    const shown = name === 'receive.certnonceseed' ? '…' : showValue(value);
    if (SEVERAL.test(name) || entry === entries.findLast((other) => other.name === name))
      yield diagnosis('settings', 'ok', `${name} = ${shown}, from ${file ?? 'the environment'}`);
    const secret = secretOfName(value);
    if (!secret) continue;
    const pattern = `^${secret.before.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')}`;
    const words = [name, secret.remove(value), pattern].map((word) => hintWord(context.platform, word)).join(' ');
    yield diagnosis(
      'settings',
      'fault',
      `${name} holds a ${secret.noun}, which shows in the settings and in the list of processes`,
      `to be asked for it instead, run: ${configCommand(context, entry)} --replace-all ${words}`,
    );
  }
}
