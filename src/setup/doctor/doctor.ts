// Walks the way that git will go, and says what it finds at each step.
import { KeysignError } from '../../errors.js';
import { askGit } from '../../git/run.js';
import { Settings } from '../../git/settings.js';
import type { Context } from '../../host/context.js';
import { type Findings, guarded } from './findings.js';
import { checkServer } from './server.js';
import { checkSettings, examine } from './settings.js';
import { checkSigning } from './signing.js';

async function* walk(context: Context, maySpendTries: boolean): Findings {
  const settings = new Settings(context);
  await settings.all('keysign.key');
  if ((await askGit(context, ['--version'])) === null)
    throw new KeysignError('settings', 'git is not installed, or is not on PATH', 'install git');
  const patient = await examine({ context, settings });
  yield* checkSettings(patient);
  const isBare = (await askGit(context, ['rev-parse', '--is-bare-repository'])) === 'true';
  yield* isBare ? checkServer(patient) : checkSigning(patient, maySpendTries);
}

export function diagnose(context: Context, maySpendTries: boolean): Findings {
  return guarded('settings', walk(context, maySpendTries));
}
