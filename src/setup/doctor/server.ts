// Checks a bare repository: its hook, and the settings that the hook uses.

import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { splitCommand } from '../../encoding/command-line.js';
import { hintWord } from '../../encoding/escape.js';
import { ObjectReader } from '../../git/objects.js';
import { readRefs } from '../../git/refs.js';
import { type Hook, hookPath, hookPurpose, hookText, isOwnHook } from '../../guard/gates/install.js';
import { isExecutable } from '../../host/children/programs.js';
import type { Context } from '../../host/context.js';
import { isFile, isVisibleFile, statIfThere } from '../../host/files/reading.js';
import { parseStartScript } from '../../host/launcher/start-script.js';
import { POLICY_DIRECTORY, POLICY_SEAL } from '../../policy/layout.js';
import { isGuarded, readGuardSettings } from '../../policy/settings.js';
import { serverPaths } from '../../trust/load.js';
import { loadRoster } from '../../trust/roster.js';
import { runBoth } from '../hints.js';
import { type Diagnoses, type Diagnosis, diagnosis, guarded, suggestSeal } from './diagnosis.js';
import type { Patient } from './settings.js';
import { olderScript, staleness } from './start-script.js';

function filesIn(directory: string): string[] {
  return statIfThere(directory)?.isDirectory() ? readdirSync(directory).map((name) => join(directory, name)) : [];
}

/**
 * A hook, and the scripts that it may run: gitolite's runs those beside it named HOOK.hNN-NAME, and a site's runs those
 * in HOOK.d. git itself runs neither kind.
 */
function scriptsOf(path: string): string[] {
  if (!isFile(path) || !isExecutable(path)) return [path];
  const beside = filesIn(dirname(path)).filter(
    (other) => other.startsWith(path) && /^\.h\d+-/.test(other.slice(path.length)),
  );
  return [path, ...beside, ...filesIn(`${path}.d`)];
}

async function hookScripts(context: Context): Promise<{ hook: Hook; path: string }[]> {
  const scripts: { hook: Hook; path: string }[] = [];
  for (const hook of ['pre-receive', 'update'] as const)
    for (const path of scriptsOf(await hookPath(context, hook))) scripts.push({ hook, path });
  return scripts;
}

async function riskOf(context: Context, hook: Hook, path: string, command: string): Promise<Diagnosis | null> {
  const text = hookText(path) ?? '';
  const installation = parseStartScript(text, hookPurpose(hook));
  if (installation) return staleness(context, 'hook', path, installation, command);
  return isOwnHook(text) ? olderScript('hook', path, command) : null;
}

async function* checkHook({ context, settings }: Patient): Diagnoses {
  for (const { hook, path } of await hookScripts(context)) {
    const line = hookText(path)
      ?.split('\n')
      .find((text) => !/^\s*#/.test(text) && text.includes(` hook ${hook}`));
    if (line === undefined) continue;
    const gone = splitCommand(line.slice(0, line.indexOf(' hook ')))?.find(
      (word) => isAbsolute(word) && !isVisibleFile(word),
    );
    const command = `keysign hook install ${hook}`;
    const mend = isOwnHook(hookText(path) ?? '') ? `run: ${command}` : 'correct that path in the script';
    if (gone) yield diagnosis('hook', 'fault', `${path} runs ${gone}, which is gone`, mend);
    // Windows has no such mode, and takes every file for executable.
    else if (!isExecutable(path))
      yield diagnosis(
        'hook',
        'fault',
        `${path} is not executable, so git skips it`,
        `run: chmod +x ${hintWord(context.platform, path)}`,
      );
    else if (hook === 'update' && (await settings.flag('keysign.requirePushCert', false)))
      yield diagnosis(
        'hook',
        'fault',
        'the update hook sees no push certificate',
        ...(isOwnHook(hookText(path) ?? '')
          ? runBoth(context, 'keysign hook uninstall update', 'keysign hook install')
          : ['have the pre-receive hook run keysign instead']),
      );
    else yield (await riskOf(context, hook, path, command)) ?? diagnosis('hook', 'ok', `${path} runs keysign`);
    return;
  }
  yield diagnosis('hook', 'fault', 'no hook runs keysign, so any push is admitted', 'run: keysign hook install');
}

/**
 * Shell text that makes a random seed, so that the seed is in no report. Windows' shells have no common way to do that.
 */
function newSeed({ platform }: Context): string {
  if (platform === 'win32') return randomBytes(20).toString('hex');
  return '"$(od -An -N32 -tx1 /dev/urandom | git hash-object --stdin)"';
}

async function* checkRules({ context, settings }: Patient): Diagnoses {
  const rules = await readGuardSettings(settings);
  const { protect, leftOut, since, policyRef, stated } = rules;
  const { requirePushCert, allow = [] } = stated;
  yield diagnosis(
    'rules',
    'ok',
    `it guards ${protect.join(', ')}${leftOut.length > 0 ? `, except ${leftOut.join(', ')}` : ''}`,
  );
  for (const { pattern, addresses } of allow)
    yield diagnosis('rules', 'ok', `${pattern} is only for ${addresses.join(', ') || 'nobody'}`);
  const branches = [...(await readRefs(context)).refs.keys()].filter((ref) => ref.startsWith('refs/heads/'));
  if (branches.length > 0 && !branches.some((ref) => isGuarded(rules, ref)))
    yield diagnosis(
      'rules',
      'note',
      'keysign.protect matches none of the branches here',
      'look for a slip, such as refs/head/ for refs/heads/',
    );
  if (!(await settings.flag('keysign.enforce', true)))
    yield diagnosis(
      'rules',
      'note',
      'keysign.enforce is false, so any push is admitted',
      'when the roll-out is over, run: git config keysign.enforce true',
    );
  const objects = new ObjectReader(context);
  const roots = await objects.identify(since);
  for (const [index, id] of since.entries())
    if (roots[index]?.type !== 'commit')
      yield diagnosis('rules', 'note', `keysign.since is ${id}, which has not been pushed here`);
  if (requirePushCert && (await settings.get('receive.certNonceSeed')) === null)
    yield diagnosis(
      'rules',
      'fault',
      'keysign.requirePushCert is set, and without receive.certNonceSeed git takes no signed push',
      `run: git config receive.certNonceSeed ${newSeed(context)}`,
    );
  if (requirePushCert && (await settings.get('receive.certNonceSlop')) === null)
    yield diagnosis(
      'rules',
      'note',
      'receive.certNonceSlop is not set, so a signed push over HTTP fails whenever it takes a second',
      'run: git config receive.certNonceSlop 300',
    );
  if (policyRef) yield diagnosis('trust', 'ok', `the signers are those in ${POLICY_DIRECTORY}/ on ${policyRef}`);
  const [directory, seal] = await objects.identify(
    [POLICY_DIRECTORY, POLICY_SEAL].map((path) => `${policyRef}:${path}`),
  );
  if (policyRef && directory && !seal) yield suggestSeal();
}

async function* checkSigners(patient: Patient): Diagnoses {
  const { entries, problems } = await loadRoster(patient, await serverPaths(patient));
  for (const problem of problems.slice(0, 10)) yield diagnosis('trust', 'note', problem);
  if (await patient.settings.get('keysign.policyRef')) return;
  const valid = entries.filter(({ state }) => state === 'valid').length;
  yield valid > 0
    ? diagnosis('trust', 'ok', `valid signers: ${valid}`)
    : diagnosis(
        'trust',
        'fault',
        'no signer is trusted, so every push is refused',
        'to add one, run: keysign signers add EMAIL PUBLIC-KEY-FILE',
      );
}

export async function* checkServer(patient: Patient): Diagnoses {
  yield* guarded('hook', checkHook(patient));
  yield* guarded('rules', checkRules(patient));
  yield* guarded('trust', checkSigners(patient));
}
