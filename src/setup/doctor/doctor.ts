// `keysign doctor`: goes through the steps that git takes to sign and verify, and yields a diagnosis for each.
import { KeysignError } from '../../errors.js';
import { findRepository } from '../../git/repository.js';
import { runGit } from '../../git/run.js';
import { Settings } from '../../git/settings.js';
import type { Context } from '../../host/context.js';
import { type Diagnoses, guarded } from './diagnosis.js';
import { checkServer } from './server.js';
import { checkSettings, examine } from './settings.js';
import { checkSigning } from './signing.js';

async function* walk(context: Context, maySpendTries: boolean): Diagnoses {
  if ((await runGit(context, ['--version']))?.status !== 0)
    throw new KeysignError('settings', 'git is not installed, or is not on PATH', 'install git');
  const settings = new Settings(context);
  await settings.all('keysign.key');
  const patient = await examine({ context, settings });
  yield* checkSettings(patient);
  const isBare = (await findRepository(context))?.isBare;
  yield* isBare ? checkServer(patient) : checkSigning(patient, maySpendTries);
}

export function diagnose(context: Context, maySpendTries: boolean): Diagnoses {
  return guarded('settings', walk(context, maySpendTries));
}
