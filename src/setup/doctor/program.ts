// Checks the program that git's settings name.

import { checkDirectory, socketPath } from '../../agent/place.js';
import { cacheSeconds } from '../../agent/remembered.js';
import type { Format } from '../../crypto/signer.js';
import { hasCode } from '../../errors.js';
import { settingName } from '../../git/settings.js';
import { runChild } from '../../host/children/child.js';
import type { Context } from '../../host/context.js';
import { QUICK, withDeadline } from '../../host/deadline.js';
import { parseStartScript } from '../../host/launcher/start-script.js';
import { LAUNCHER, launcherText, programPath } from '../launcher.js';
import { type Diagnoses, type Diagnosis, diagnosis } from './diagnosis.js';
import { configCommand, type Patient } from './settings.js';
import { olderScript, staleness } from './start-script.js';

const STOCK: Readonly<Record<Format, string>> = { openpgp: 'gpg', ssh: 'ssh-keygen', x509: 'gpgsm' };

async function askVersion(context: Context, program: string): Promise<{ version: string } | { fault: string }> {
  const ask = (): ReturnType<typeof runChild> => runChild(context, program, ['-V']);
  try {
    const { stdout, stderr } = await withDeadline(context, { on: program, seconds: QUICK }, ask);
    const version = /^keysign \S+/.exec(stdout.toString())?.[0];
    return version ? { version } : { fault: /^keysign: error: (.*)/.exec(stderr)?.[1] ?? `${program} is not keysign` };
  } catch (error) {
    if (hasCode(error, 'io')) return { fault: error.message };
    throw error;
  }
}

/** Why a program that works in this shell may fail elsewhere, or after an upgrade. Null if there is no such risk. */
async function riskOf({ context, setup }: Patient, program: string): Promise<Diagnosis | null> {
  const launcher = programPath(context, 'launcher');
  if (program !== launcher && program !== programPath(context, 'front')) {
    const lack = /[/\\]/.test(program) ? '' : 'is found through PATH, which an IDE may lack, and ';
    const message = `${program} ${lack}is not the launcher, so a project's NODE_OPTIONS can spoil a signature`;
    return diagnosis('program', 'note', message, `to point git at the launcher, run: ${setup}`);
  }
  const installation = parseStartScript(launcherText(context) ?? '', LAUNCHER);
  return installation
    ? staleness(context, 'program', launcher, installation, setup)
    : olderScript('program', launcher, setup);
}

export async function* checkProgram(patient: Patient, format: Format): Diagnoses {
  const { context, settings, entries, setup } = patient;
  const names = [`gpg.${format}.program`, ...(format === 'openpgp' ? ['gpg.program'] : [])];
  const { name, value: program = STOCK[format] } = entries.findLast((entry) => names.includes(entry.name)) ?? {};
  const fix = `to point git at keysign, run: ${setup}`;
  const answer = name ? await askVersion(context, program) : null;
  if (!answer) yield diagnosis('program', 'fault', `git runs ${program}, not keysign`, fix);
  else if ('fault' in answer) yield diagnosis('program', 'fault', `${name}: ${answer.fault}`, fix);
  else yield (await riskOf(patient, program)) ?? diagnosis('program', 'ok', `${program} is ${answer.version}`);
  if ((await cacheSeconds(settings)) === 0 && program !== programPath(context, 'front')) return;
  if (context.platform === 'win32') {
    const config = configCommand(
      context,
      entries.findLast((entry) => entry.name === settingName('keysign.cacheSeconds')),
    );
    const message = 'keysign.cacheSeconds has no effect, because the agent does not run on Windows';
    yield diagnosis('agent', 'note', message, `to remove it, run: ${config} --unset-all keysign.cacheSeconds`);
    return;
  }
  checkDirectory(socketPath(context));
  yield diagnosis('agent', 'ok', `it starts when it is needed, and listens at ${socketPath(context)}`);
}
