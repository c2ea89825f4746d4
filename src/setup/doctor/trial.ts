// Finds the key and makes a trial signature, unless that could spend a PIN try that the user has not allowed.
import type { Format, Signer } from '../../crypto/signer.js';
import { hasCode } from '../../errors.js';
import type { Stake } from '../../host/context.js';
import { choosePrompt, WAYS_TO_GIVE_A_SECRET } from '../../host/prompt/prompt.js';
import { givenSecret } from '../../host/prompt/secrets.js';
import { prepareSigner } from '../../operations/signer.js';
import { type Trial, trialSignature } from '../trial.js';
import { type Diagnosis, diagnosis, faultFrom } from './diagnosis.js';
import type { Patient } from './settings.js';

function explain(step: string, error: unknown): Diagnosis {
  return faultFrom(hasCode(error, 'no-passphrase') ? 'prompt' : hasCode(error, 'device') ? 'device' : step, error);
}

/** The diagnoses that replace a trial signature which could cost a PIN try. */
function* skipTrial({ context }: Patient, { device, needsSecret }: Stake): Generator<Diagnosis> {
  yield diagnosis('device', 'ok', `${device} is within reach`);
  if (needsSecret !== 'no' && !givenSecret(context) && !choosePrompt(context)) {
    const status = needsSecret === 'yes' ? 'fault' : 'note';
    yield diagnosis('prompt', status, 'there is no way to ask for its PIN', WAYS_TO_GIVE_A_SECRET);
  }
  yield diagnosis(
    'trial',
    'skipped',
    'a wrong PIN would cost a try',
    'to make it all the same, run: keysign doctor --sign',
  );
}

/** Null when there is no signer to go on with. The diagnoses say why. */
export async function* findSigner(
  patient: Patient,
  format: Format | null,
  maySpendTries: boolean,
): AsyncGenerator<Diagnosis, Signer | null> {
  const { context, settings, setup } = patient;
  const withheld: Stake[] = [];
  const withhold = (stake: Stake): boolean => {
    withheld.push(stake);
    return false;
  };
  try {
    const lookup = maySpendTries ? patient : { settings, context: { ...context, mayStake: withhold } };
    return await prepareSigner(lookup, { name: null, namedBy: 'user.signingKey', format });
  } catch (error) {
    if (withheld[0]) yield* skipTrial(patient, withheld[0]);
    else if (hasCode(error, 'key-not-found') && !(await settings.get('user.signingKey')))
      yield diagnosis(
        'key',
        'fault',
        'user.signingKey is not set, and there is no key to fall back on',
        `to choose or make one, run: ${setup}`,
      );
    else yield explain('key', error);
    return null;
  }
}

export async function* tryToSign(
  patient: Patient,
  signer: Signer,
  format: Format,
  maySpendTries: boolean,
): AsyncGenerator<Diagnosis, Trial | null> {
  try {
    const stake = maySpendTries ? null : await signer.stake?.();
    if (stake) {
      yield* skipTrial(patient, stake);
      return null;
    }
    const trial = await trialSignature(patient.context, signer, format);
    yield diagnosis('trial', 'ok', 'the key signs');
    return trial;
  } catch (error) {
    yield explain('trial', error);
    return null;
  }
}
