// Evidence that a key is in this TPM: the endorsement certificate, the key's public part, and a challenge's answer.
import type { Challenge, TpmEvidence } from '../../crypto/evidence.js';
import { sameKey } from '../../crypto/public-key.js';
import { ATTRIBUTE, HANDLE } from '../../crypto/tpm/structures.js';
import { about, KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { EvidenceRequest, KeyFile } from '../source.js';
import { hierarchyPassword, keyAccess, type TpmKey } from './access.js';
import { type Endorsement, endorsementAmong, loadEndorsementKey, storedEndorsements } from './endorsement.js';
import { parseTpmKeyFile, type TpmKeyFile } from './key-file.js';
import { fileKey, handleKey } from './keys.js';
import { signingKey } from './signer.js';
import { Tpm } from './tpm.js';

const SEND_EVIDENCE = 'ask for a new one, for the output of: keysign attestation make KEY';

async function endorsementsAtHand(context: Context, given: readonly Buffer[]): Promise<Endorsement[]> {
  if (given.length === 0) return Tpm.use(context, storedEndorsements);
  const named = endorsementAmong(given);
  if (named) return [named];
  throw new KeysignError('usage', 'the file that --endorsement names holds no endorsement certificate');
}

async function endorsementFor(context: Context, { challenge, certificates }: EvidenceRequest): Promise<Endorsement> {
  const all = await endorsementsAtHand(context, certificates);
  const wanted = challenge?.expected?.endorsementKey;
  const found = all.find(({ key }) => !wanted || sameKey(key, wanted));
  if (found) return found;
  if (all.length > 0) throw new KeysignError('key-unusable', 'the challenge was made for another TPM', SEND_EVIDENCE);
  throw new KeysignError(
    'key-unusable',
    'the TPM stores no endorsement certificate',
    "get it from the TPM's maker, as tpm2_getekcertificate does, and name that file with --endorsement",
  );
}

/** Answering a challenge uses the key in the TPM's ADMIN role, which takes its password and not its signing policy. */
function asAdministrator(key: TpmKey): TpmKey {
  if (key.area.attributes & ATTRIBUTE.adminWithPolicy)
    throw new KeysignError('key-unusable', `${key.label} has adminWithPolicy, so it cannot answer a challenge`);
  return { ...key, policy: null };
}

async function answer(context: Context, key: TpmKey, endorsement: Endorsement, challenge: Challenge): Promise<Buffer> {
  if (challenge.expected && !challenge.expected.name.equals(key.area.name))
    throw new KeysignError('key-unusable', `the challenge was made for another key than ${key.label}`, SEND_EVIDENCE);
  const access = keyAccess(context, asAdministrator(key));
  const state = await Tpm.use(context, (tpm) => tpm.state());
  const hierarchy = await hierarchyPassword(context, HANDLE.endorsement, state, key.password !== 'none');
  return access.use(async (tpm, object, { password }) =>
    tpm.activateCredential(
      { object, password },
      { object: await loadEndorsementKey(tpm, endorsement.key, hierarchy), password: hierarchy },
      challenge.credential,
    ),
  );
}

async function evidenceOf(context: Context, key: TpmKey, request: EvidenceRequest): Promise<TpmEvidence> {
  // It throws for what cannot sign.
  signingKey(key);
  const endorsement = await endorsementFor(context, request);
  return {
    form: 'tpm',
    certificates: endorsement.certificates,
    publicArea: key.area.bytes,
    answer: request.challenge && (await answer(context, key, endorsement, request.challenge)),
  };
}

export async function handleEvidence(context: Context, text: string, request: EvidenceRequest): Promise<TpmEvidence> {
  return evidenceOf(context, await handleKey(context, text), request);
}

export function fileEvidence(
  context: Context,
  { privateKey, origin }: KeyFile,
  request: EvidenceRequest,
): Promise<TpmEvidence> {
  let file: TpmKeyFile;
  try {
    file = parseTpmKeyFile(privateKey.data);
  } catch (error) {
    throw about(origin.label, error);
  }
  const key = fileKey(context, file, origin.label);
  // Such a policy never checks the password, so the file's maker may have omitted `emptyAuth` from a key that has none.
  const isUntold = key.policy?.needsPassword === false && !file.emptyAuth;
  return evidenceOf(context, isUntold ? { ...key, password: 'unknown' } : key, request);
}
