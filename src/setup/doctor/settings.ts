// The first steps of git's way: its settings, and the program that they name.
import { resolve } from 'node:path';
import { cacheSeconds } from '../../agent/memory.js';
import { checkDirectory, socketPath } from '../../agent/place.js';
import type { Format } from '../../crypto/signer.js';
import { shellWord } from '../../encoding/escape.js';
import { hasCode } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { askGit } from '../../git/run.js';
import { runChild } from '../../host/child.js';
import { QUICK, withDeadline } from '../../host/deadline.js';
import { secretOfName, showValue } from '../../keys/name-secrets.js';
import { programPath } from '../launcher.js';
import { type Findings, finding } from './findings.js';

export interface Entry {
  readonly name: string;
  readonly value: string;
  readonly scope: string;
  /** Null for a value from the command line or the environment. */
  readonly file: string | null;
}

export interface Patient extends Lookup {
  /** The settings that bear on signatures, in the order that git reads them. */
  readonly entries: readonly Entry[];
  /** The set-up command for the scope that those settings are in. */
  readonly setup: string;
}

const RELEVANT = /^(gpg\.|keysign\.|user\.(signingkey|email)$|(commit|tag)\.gpgsign$|receive\.certnonceseed$)/;
const SEVERAL = /^keysign\.(signers|revoked|key|certificate|pkcs11module|protect|since|except|.*\.allow)$/;

export async function examine(lookup: Lookup): Promise<Patient> {
  const listed = (await askGit(lookup.context, ['config', '--list', '-z', '--show-scope', '--show-origin'])) ?? '';
  const top = await lookup.settings.resolvePath('.');
  const entries = [...listed.matchAll(/([^\0]*)\0([^\0]*)\0([^\0\n]*)(?:\n([^\0]*))?\0/g)]
    .map(([, scope = '', origin = '', name = '', value = 'true']) => {
      return {
        name,
        value,
        scope,
        file: origin.startsWith('file:') ? resolve(top, origin.slice('file:'.length)) : null,
      };
    })
    .filter(({ name }) => RELEVANT.test(name));
  const isLocal = entries.some(({ name, scope }) => scope === 'local' && /^gpg\.|signingkey/.test(name));
  return { ...lookup, entries, setup: `keysign setup${isLocal ? ' --local' : ''}` };
}

/** The start of a command that changes a setting in the file that it is in. */
export function configCommand(entry: Entry | undefined): string {
  return `git config ${entry?.file ? `--file ${shellWord(entry.file)}` : '--global'}`;
}

export async function* checkSettings({ entries }: Patient): Findings {
  for (const entry of entries) {
    const { name, value, file } = entry;
    const shown = name === 'receive.certnonceseed' ? '…' : showValue(value);
    if (SEVERAL.test(name) || entry === entries.findLast((other) => other.name === name))
      yield finding('settings', 'ok', `${name} = ${shown}, from ${file ?? 'the environment'}`);
    const secret = secretOfName(value);
    if (!secret) continue;
    const pattern = `^${secret.before.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')}`;
    const words = [name, secret.remove(value), pattern].map(shellWord).join(' ');
    yield finding(
      'settings',
      'fault',
      `${name} holds a ${secret.noun}, which shows in the settings and in the list of processes`,
      `to be asked for it instead, run: ${configCommand(entry)} --replace-all ${words}`,
    );
  }
}

const STOCK: Readonly<Record<Format, string>> = { openpgp: 'gpg', ssh: 'ssh-keygen', x509: 'gpgsm' };

export async function* checkProgram({ context, settings, entries, setup }: Patient, format: Format): Findings {
  const names = [`gpg.${format}.program`, ...(format === 'openpgp' ? ['gpg.program'] : [])];
  const { name, value: program = STOCK[format] } = entries.findLast((entry) => names.includes(entry.name)) ?? {};
  const fix = `to point git at keysign, run: ${setup}`;
  if (!name) yield finding('program', 'fault', `git runs ${program}, not keysign`, fix);
  else {
    const ask = (): ReturnType<typeof runChild> => runChild(context, program, ['-V']);
    const { stdout, stderr } = await withDeadline(context, { on: program, seconds: QUICK }, ask).catch(
      (error: unknown) => {
        if (!hasCode(error, 'io')) throw error;
        return { stdout: '', stderr: `keysign: error: ${error.message}` };
      },
    );
    const version = /^keysign \S+/.exec(stdout.toString())?.[0];
    const fault = /^keysign: error: (.*)/.exec(stderr)?.[1] ?? `${program} is not keysign`;
    if (!version) yield finding('program', 'fault', `${name}: ${fault}`, fix);
    else if (/[/\\]/.test(program)) yield finding('program', 'ok', `${program} is ${version}`);
    else yield finding('program', 'note', `${program} is found through PATH, which an IDE may lack`, fix);
  }
  if (program !== programPath(context, 'front') && (await cacheSeconds(settings)) === 0) return;
  checkDirectory(socketPath(context));
  yield finding('agent', 'ok', `it starts at its first use, and listens at ${socketPath(context)}`);
}
