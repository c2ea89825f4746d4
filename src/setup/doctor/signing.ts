// Checks each step from finding the key to verifying its signature.

import { join } from 'node:path';
import { emailOf } from '../../crypto/openpgp/names.js';
import { describeKey } from '../../crypto/public-key.js';
import type { Format } from '../../crypto/signer.js';
import { keyLabel } from '../../crypto/ssh/key.js';
import { KeysignError } from '../../errors.js';
import { findRepository, findWorkTree } from '../../git/repository.js';
import { committerIdentity } from '../../git/settings.js';
import { keyHints } from '../../guard/key-hints.js';
import { statIfThere } from '../../host/files/reading.js';
import { loadPersonalTrust } from '../../operations/personal-trust.js';
import { fitsFormat, naturalFormat } from '../../operations/sign.js';
import { configuredFormat } from '../../operations/signer.js';
import { isAuditedSigners, POLICY_DIRECTORY, POLICY_SEAL } from '../../policy/layout.js';
import { withPolicyFiles } from '../../policy/named-files.js';
import { authenticPolicy } from '../../policy/trust.js';
import { configuredMinimumLevel, loadTrust, readTrustSources, TRUST_SETTINGS } from '../../trust/load.js';
import type { Trust } from '../../trust/trust.js';
import type { Trial } from '../trial.js';
import { type Diagnoses, diagnosis, faultFrom, guarded, suggestSeal } from './diagnosis.js';
import { checkClaims, checkPermissions, checkSignedPush } from './key.js';
import { checkProgram } from './program.js';
import type { Patient } from './settings.js';
import { findSigner, tryToSign } from './trial.js';

async function trustFor(patient: Patient, format: Format): Promise<Trust> {
  if (format !== 'ssh') return loadPersonalTrust(patient, await withPolicyFiles(patient));
  // git passes its own two files to the program, and nothing else counts.
  const { settings } = patient;
  const [signers, revoked] = [
    await settings.get(TRUST_SETTINGS.signers[0]),
    await settings.get(TRUST_SETTINGS.revoked[0]),
  ];
  if (!signers)
    throw new KeysignError('settings', 'gpg.ssh.allowedSignersFile is not set, so git can verify no SSH signature');
  return loadTrust(patient, {
    signers: [await settings.resolvePath(signers)],
    revoked: revoked ? [await settings.resolvePath(revoked)] : [],
  });
}

async function* checkTrust(patient: Patient, format: Format, trial: Trial | null, email: string): Diagnoses {
  const isAudited = isAuditedSigners((await patient.settings.get(TRUST_SETTINGS.signers[0])) ?? '');
  const fix = isAudited
    ? 'to have git go by the newest policy, which must list your key, run: git fetch && keysign policy trust'
    : `to trust your own key, run: ${patient.setup}`;
  let trust: Trust;
  try {
    trust = await trustFor(patient, format);
  } catch (error) {
    const fault = faultFrom('trust', error);
    // Only its owner knows what a lost list of revocations held.
    const isOfRevocations = await readTrustSources(patient, 'revoked').then(
      () => false,
      () => true,
    );
    yield {
      ...fault,
      hints: [
        isOfRevocations
          ? 'restore the file, or correct gpg.ssh.revocationFile or keysign.revoked'
          : `restore a file that is missing; or, ${fix}`,
      ],
    };
    return;
  }
  for (const problem of trust.problems.slice(0, 10)) yield diagnosis('trust', 'note', problem);
  // For the other formats, the identity step has compared the addresses.
  const verdict = await trial?.(
    trust,
    format === 'ssh' ? email : undefined,
    await configuredMinimumLevel(patient.settings),
  );
  if (!verdict) yield diagnosis('trust', 'skipped', 'the trust files can be read, and there is no signature to check');
  else if (verdict.status === 'good') yield diagnosis('trust', 'ok', `the signature is good, by ${verdict.signer}`);
  else if (verdict.status === 'not-allowed' && verdict.unattested)
    yield diagnosis(
      'trust',
      'fault',
      `the signature is ${verdict.status}: ${verdict.reason}`,
      'if the key is in a device, add its evidence: keysign signers add --only-evidence --attestation EVIDENCE KEY',
      `if not, or if it wants no touch where one is required, name another key: ${patient.setup} KEY`,
    );
  else {
    const isWithdrawn = verdict.status === 'revoked' || verdict.status === 'expired';
    yield diagnosis(
      'trust',
      'fault',
      `the signature is ${verdict.status}: ${verdict.reason}`,
      isWithdrawn ? `name another key: ${patient.setup} KEY` : fix,
    );
  }
}

/** A policy in the work tree that this clone has not been told to trust. */
async function* checkCheckout({ context }: Patient): Diagnoses {
  const top = await findWorkTree(context);
  if (!top || !statIfThere(join(top, POLICY_DIRECTORY))) return;
  const isSealed = Boolean(statIfThere(join(top, POLICY_SEAL)));
  const found = `this checkout has ${isSealed ? 'a sealed' : 'an unsealed'} policy, which this clone does not go by`;
  yield diagnosis('trust', 'note', found, "get the root's id from a maintainer, and run: keysign policy trust ROOT");
  if (!isSealed) yield suggestSeal();
}

/**
 * Checks the key against the repository's policy, since the user's own trust files do not show what the server accepts.
 */
async function* checkPolicy(patient: Patient, trial: Trial | null, email: string): Diagnoses {
  const branch = await patient.settings.get('keysign.policyRef');
  if ((await findRepository(patient.context)) === null) return;
  if (branch === null) return yield* checkCheckout(patient);
  const { policy, landing } = await authenticPolicy(patient);
  const { signers, terms } = policy;
  if (!landing.seal) yield suggestSeal();
  const verdict = await trial?.(signers, terms.requireIdentity ? email : undefined);
  if (!verdict)
    yield diagnosis('trust', 'skipped', `the policy on ${branch} can be read, and there is no signature to check`);
  else if (verdict.status === 'good') yield diagnosis('trust', 'ok', `the policy on ${branch} lists your key`);
  else {
    const isUnlisted = verdict.status === 'untrusted' || verdict.status === 'unknown-key';
    const fault = isUnlisted ? 'does not list your key' : `calls your signature ${verdict.status} (${verdict.reason})`;
    yield diagnosis(
      'trust',
      'fault',
      `the policy on ${branch} ${fault}, so your commits will be refused`,
      ...keyHints([{ verdict }], landing.seal ? 'sealed' : 'unsealed'),
    );
  }
}

export async function* checkSigning(patient: Patient, maySpendTries: boolean): Diagnoses {
  const { context, settings, setup } = patient;
  const configured = await configuredFormat(settings);
  if (configured && configured !== (await settings.get('gpg.format')))
    yield diagnosis('settings', 'fault', 'git takes gpg.format only in lower case', `run: ${setup}`);
  await configuredMinimumLevel(settings);
  await settings.flag('tag.gpgSign', false);
  if (!(await settings.flag('commit.gpgSign', false)))
    yield diagnosis('settings', 'note', 'commit.gpgSign is off, so git signs only when it is given -S');
  yield* guarded('agent', checkProgram(patient, configured ?? 'openpgp'));
  const email = emailOf((await committerIdentity(context)) ?? '');
  if (!email) {
    yield diagnosis(
      'identity',
      'fault',
      'git does not know your name and address',
      'set user.name and user.email with git config --global',
    );
    return;
  }
  yield* guarded('key', checkPermissions(patient));
  if (configured === 'ssh') yield* guarded('key', checkSignedPush(patient));

  if (
    configured === 'ssh' &&
    !(await settings.get('user.signingKey')) &&
    !(await settings.get('gpg.ssh.defaultKeyCommand'))
  ) {
    yield diagnosis(
      'key',
      'fault',
      'user.signingKey is not set, and git signs as SSH with no other',
      `to choose or make a key, run: ${setup}`,
    );
    return;
  }
  const signer = yield* findSigner(patient, configured, maySpendTries);
  if (!signer) return;
  yield diagnosis('key', 'ok', `${describeKey(signer.publicKey)}, ${keyLabel(signer.publicKey)}`);
  const format = configured ?? naturalFormat(signer);
  if (!fitsFormat(signer, format)) {
    yield diagnosis(
      'format',
      'fault',
      `gpg.format is ${format}, and the key has no such certificate`,
      `to use the key's own format, run: ${setup} --format ${naturalFormat(signer)}`,
      `or, to make a certificate, run: ${setup} --format ${format}`,
    );
    return;
  }
  yield diagnosis('format', 'ok', configured ? format : `${format}, the key's own`);
  yield* guarded('format', checkClaims(patient, signer, format, email));

  const trial = yield* tryToSign(patient, signer, format, maySpendTries);
  yield* checkTrust(patient, format, trial, email);
  yield* guarded('trust', checkPolicy(patient, trial, email));
}
