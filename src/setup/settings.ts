// The git settings that a set-up wants, and the files that they name.
import { join } from 'node:path';
import { mayHaveFront } from '../agent/front.js';
import { digestOf } from '../crypto/digest.js';
import type { Format } from '../crypto/signer.js';
import { hasCode } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { Settings } from '../git/settings.js';
import { gitConfig, type SettingsScope, settingsIn } from '../git/write-settings.js';
import { runChild } from '../host/children/child.js';
import type { Context } from '../host/context.js';
import { QUICK, withDeadline } from '../host/deadline.js';
import { configDirectory } from '../host/files/paths.js';
import { isFile } from '../host/files/reading.js';
import type { FileEdit } from '../host/files/transaction.js';
import { inform } from '../host/report.js';
import { withoutKeyPrefix } from '../keys/name-forms.js';
import { showValue } from '../keys/name-secrets.js';
import { pairedName } from '../keys/paired.js';
import type { Destination } from '../signers/files.js';
import type { SetupTarget } from './changes.js';
import { IDENTITY_INCLUDE, keepIdentities } from './keep-identities.js';
import { installProgram, noAgentMark, programPath } from './launcher.js';
import { type Changes, readRecord, type SettingChange, sameValues } from './record.js';

const CERTIFICATE_EXTENSIONS: Readonly<Record<Format, string>> = { ssh: 'pub', openpgp: 'asc', x509: 'crt' };

const PROGRAM_SETTINGS = ['gpg.program', 'gpg.ssh.program', 'gpg.x509.program'];
/** It is another name of gpg.program, and whichever comes last counts. */
const OPENPGP = 'gpg.openpgp.program';

type WantedSettings = Map<string, readonly string[]>;

interface Choice {
  /** What `prepareProgram` has returned. */
  readonly programs: WantedSettings;
  readonly name: string;
  /** An SSH public key that stands for the name in user.signingKey: see signed-push.ts. */
  readonly publicKey: string | null;
  readonly format: Format;
  /** A self-signed one that has just been made. */
  readonly certificate: string | null;
  readonly trustSetting: Destination['setting'];
}

interface Plan {
  readonly wanted: WantedSettings;
  readonly changes: readonly SettingChange[];
  /** keysign's own files, which do nothing until a setting names them. */
  readonly files: readonly FileEdit[];
  readonly hasIdentities: boolean;
  readonly remarks: readonly string[];
}

/**
 * The gpg that git's settings name so far; null if that is keysign. keysign will hand other tools' gpg calls on to it.
 */
async function gpgInUse({ context, settings }: Lookup): Promise<string | null> {
  const program = (await settings.get('gpg.program')) ?? (await settings.get(OPENPGP));
  if (program === null || (await settings.get('keysign.gpgProgram')) !== null) return null;
  const ask = (): ReturnType<typeof runChild> => runChild(context, program, ['--version']);
  try {
    const { status, stdout } = await withDeadline(context, { on: program, seconds: QUICK }, ask);
    return status === 0 && !stdout.toString().startsWith('keysign ') ? program : null;
  } catch (error) {
    // A program that does not run serves no other tool either.
    if (hasCode(error, 'io', 'timeout')) return null;
    throw error;
  }
}

type SettingsRequest = SetupTarget & { readonly agent: boolean | undefined };

async function wantsAgent({ context, settings }: Lookup, { agent, directory }: SettingsRequest): Promise<boolean> {
  if (agent !== undefined) return agent;
  const wasDeclined = [directory, configDirectory(context)].map(noAgentMark).some(isFile);
  return !wasDeclined || (await settings.get('gpg.program')) === programPath(context, 'front');
}

/** Whichever of gpg.program and gpg.openpgp.program git uses, with its value. */
async function openpgpProgram(
  context: Context,
  scope: SettingsScope | null,
): Promise<{ name: string; value: string } | null> {
  const listed = await gitConfig(context, scope, ['-z', '--get-regexp', '^gpg\\.(openpgp\\.)?program$']);
  const [, name, value = ''] = /([^\0\n]*)\n([^\0]*)\0$/.exec(listed) ?? [];
  return name ? { name, value } : null;
}

/**
 * The values for gpg.program on Windows, which stays the user's own if possible: git-crypt starts it without a shell,
 * and the launcher cannot be started that way.
 */
async function gpgProgramOnWindows(
  context: Context,
  { scope, directory }: SetupTarget,
  launcher: string,
): Promise<readonly string[]> {
  const current = await settingsIn(context, scope);
  const [plain, other] = [current('gpg.program'), current(OPENPGP)];
  // A gpg.openpgp.program of the user's own keeps its place for --undo, and ahead of gpg.program it has no effect.
  const isLast = (await openpgpProgram(context, scope))?.name === 'gpg.program';
  if (isLast && other.some((value) => value !== launcher)) return [launcher];
  if (!sameValues(plain, [launcher])) return plain;
  return readRecord(directory)?.settings.find(({ name }) => name === 'gpg.program')?.before ?? [];
}

/** Installs the program that git is to run, and returns the settings that name it. */
export async function prepareProgram(lookup: Lookup, request: SettingsRequest): Promise<WantedSettings> {
  const { context, settings } = lookup;
  const withAgent = await wantsAgent(lookup, request);
  const program = request.dryRun
    ? programPath(context, withAgent && (await mayHaveFront(context)) ? 'front' : 'launcher')
    : await installProgram(context, withAgent);
  const gpg = await gpgInUse(lookup);
  const wanted: WantedSettings = new Map(gpg ? [['keysign.gpgProgram', [gpg]]] : []);
  for (const name of PROGRAM_SETTINGS) wanted.set(name, [program]);
  if (context.platform === 'win32')
    return wanted.set('gpg.program', await gpgProgramOnWindows(context, request, program)).set(OPENPGP, [program]);
  if (await settings.get(OPENPGP)) wanted.set(OPENPGP, [program]);
  return wanted;
}

/**
 * keysign.key, without the name that an earlier set-up has added for a key that is now replaced. Else every search for
 * another key would still ask that device or service. With no `record`, all stay.
 */
async function keysToKeep(
  lookup: Lookup,
  current: (name: string) => readonly string[],
  name: string,
  record: Changes | null,
): Promise<readonly string[]> {
  const configured = current('user.signingKey').at(-1) ?? '';
  const replaced = name === configured ? null : await pairedName(lookup, configured);
  const change = record?.settings.find((one) => one.name === 'keysign.key');
  return current('keysign.key').filter((key) => key !== replaced || !change || change.before.includes(key));
}

export async function planSettings(
  lookup: Lookup,
  request: SettingsRequest,
  { programs, name, publicKey, format, certificate, trustSetting }: Choice,
): Promise<Plan> {
  const { context } = lookup;
  const { scope, dryRun } = request;
  const current = await settingsIn(context, scope);
  const others = (of: string, value: string): string[] => current(of).filter((other) => other !== value);
  const wanted = new Map(programs);
  wanted
    .set('gpg.format', [format])
    .set('user.signingKey', [name])
    .set('commit.gpgSign', ['true'])
    .set('tag.gpgSign', ['true']);
  if (trustSetting) {
    const { name: to, value } = trustSetting;
    wanted.set(to, [...(to === 'keysign.signers' ? others(to, value) : []), value]);
  }

  const remarks: string[] = [];
  const files: FileEdit[] = [];
  if (certificate) {
    // Named by its content, so that it never replaces one that is in use.
    const id = digestOf('sha256', certificate).toString('hex').slice(0, 16);
    const path = join(configDirectory(context), `${id}.${CERTIFICATE_EXTENSIONS[format]}`);
    files.push({ path, change: () => certificate });
    remarks.push(`${dryRun ? 'would make' : 'made'} a self-signed certificate, ${path}`);
    wanted.set('keysign.certificate', [...others('keysign.certificate', path), path]);
  }

  const record = readRecord(request.directory);
  const keeping =
    scope === 'global' ? await keepIdentities(lookup, { format, record }) : { paths: [], files: [], remarks: [] };
  if (scope === 'global') wanted.set(IDENTITY_INCLUDE, keeping.paths);

  // An identity that keeps the earlier key needs its name too.
  const keys = await keysToKeep(lookup, current, name, keeping.remarks.length > 0 ? null : record);
  wanted.set('keysign.key', keys);
  if (publicKey) {
    const key = withoutKeyPrefix(name);
    wanted.set('user.signingKey', [`key::${publicKey} ${key}`]);
    if (!keys.includes(key)) wanted.set('keysign.key', [...keys, key]);
  }

  // gpg.openpgp.program may have the right value, yet come before a gpg.program that was added since and so overrides
  // it.
  const isTooEarly = context.platform === 'win32' && (await openpgpProgram(context, scope))?.name === 'gpg.program';
  const changes = [...wanted].map(([to, after]) => ({ name: to, before: current(to), after }));
  return {
    wanted,
    changes: changes.filter(
      ({ name: to, before, after }) => !sameValues(before, after) || (to === OPENPGP && isTooEarly),
    ),
    files: [...files, ...keeping.files],
    hasIdentities: keeping.remarks.length > 0,
    remarks: [...remarks, ...keeping.remarks],
  };
}

export async function warnOfOverrides(
  context: Context,
  scope: SettingsScope,
  wanted: WantedSettings,
): Promise<boolean> {
  // The set-up is done, even if git refuses the repository that it was run in.
  const settings = Settings.forSigning(context);
  let isOverridden = false;
  const openpgp = (await openpgpProgram(context, null))?.name ?? 'gpg.program';
  for (const name of [
    openpgp,
    'gpg.ssh.program',
    'gpg.x509.program',
    'gpg.format',
    'user.signingKey',
    'commit.gpgSign',
    'tag.gpgSign',
  ]) {
    const expected = wanted.get(name === openpgp ? 'gpg.ssh.program' : name)?.at(-1);
    const inForce = name.endsWith('gpgSign') ? String(await settings.flag(name, false)) : await settings.get(name);
    if (inForce === null || inForce === expected) continue;
    isOverridden = true;
    inform(context, `warning: here, ${name} is still "${showValue(inForce)}": another file overrides the ${scope} one`);
    inform(context, `hint: to see which, run: git config --show-origin --get-all ${name}`);
  }
  return isOverridden;
}
