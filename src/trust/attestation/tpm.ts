// Judges the evidence for a key in a TPM. The endorsement certificate shows that the TPM is genuine. The answer to a
// challenge shows that it holds a key of this name. The key's attributes, which the name covers, show that the key was
// made there and cannot leave.
import { randomBytes } from 'node:crypto';
import { digestOf } from '../../crypto/digest.js';
import type { Challenge, TpmEvidence } from '../../crypto/evidence.js';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { makeCredential } from '../../crypto/tpm/credential.js';
import { deviceAttribute, isEndorsement } from '../../crypto/tpm/endorsement.js';
import { ATTRIBUTE, type PublicArea, parsePublicArea } from '../../crypto/tpm/structures.js';
import { parseCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { KeysignError, malformed, unsupported } from '../../errors.js';
import type { EvidenceVerdict, RejectedEvidence } from './attestation.js';
import type { Roots } from './roots.js';

const SECRET_BYTES = 32;
const BINDING_ATTRIBUTES = {
  fixedTPM: ATTRIBUTE.fixedTpm,
  fixedParent: ATTRIBUTE.fixedParent,
  sensitiveDataOrigin: ATTRIBUTE.madeInTpm,
} as const;

/**
 * What a TPM's answer is checked against. `vouched` is for stored evidence, which was checked when it was added. With
 * null, the answer proves nothing.
 */
export type AnswerCheck = Challenge | 'vouched' | null;

interface TpmClaim {
  readonly endorsement: X509Certificate;
  readonly endorsementKey: PublicKey;
  readonly authorities: readonly X509Certificate[];
  readonly area: PublicArea;
}

function readClaim({ certificates, publicArea }: TpmEvidence): TpmClaim {
  const all = certificates.map(parseCertificate);
  const [endorsement, other] = all.filter(isEndorsement);
  if (!endorsement || other) throw malformed(`it holds ${other ? 'more than one' : 'no'} endorsement certificate`);
  if (!endorsement.publicKey) throw unsupported('the endorsement key is of a type that keysign does not know');
  const area = parsePublicArea(publicArea);
  if (!area.key) throw unsupported('the TPM key is not an RSA or ECC key');
  // With a SHA-1 collision, two keys with different attributes could have the same name.
  if (area.nameHash === 'sha1') throw unsupported('the TPM key is named with SHA-1, which is too weak');
  const authorities = all.filter(({ isAuthority }) => isAuthority);
  return { endorsement, endorsementKey: endorsement.publicKey, authorities, area };
}

function refusal(status: RejectedEvidence['status'], reason: string, hint?: string): RejectedEvidence {
  return { status, kind: 'tpm', reason, hint };
}

function attributeRefusal({ attributes }: PublicArea): RejectedEvidence | null {
  const lacking = Object.entries(BINDING_ATTRIBUTES).flatMap(([name, bit]) => (attributes & bit ? [] : [name]));
  if (lacking.length === 0) return null;
  return refusal(
    'not-allowed',
    `the TPM key lacks ${lacking.join(', ')}, so it may have a copy outside the TPM`,
    'to make one that cannot, run: keysign key generate --tpm FILE',
  );
}

function answerRefusal(
  { endorsementKey, area }: TpmClaim,
  answer: Buffer | null,
  check: AnswerCheck,
): RejectedEvidence | null {
  if (!answer)
    return refusal(
      'untrusted',
      'it answers no challenge, so nothing shows that this TPM holds the key',
      "send the key's owner the output of: keysign attestation challenge EVIDENCE",
    );
  if (check === 'vouched') return null;
  if (!check?.expected)
    return refusal(
      'untrusted',
      "a TPM's answer can be checked only against the challenge that keysign made for it",
      'with --challenge, name your own copy of the file that you sent',
    );
  const { expected } = check;
  if (!sameKey(expected.endorsementKey, endorsementKey))
    return refusal('bad', 'the challenge was made for another TPM');
  if (!expected.name.equals(area.name)) return refusal('bad', 'the challenge was made for another key');
  return digestOf('sha256', answer).equals(expected.digest) ? null : refusal('bad', 'it answers another challenge');
}

export function judgeTpm(evidence: TpmEvidence, roots: Roots, check: AnswerCheck): EvidenceVerdict {
  const claim = readClaim(evidence);
  const { endorsement, authorities, area } = claim;
  const maker = roots.maker('tpm', endorsement, authorities);
  if (typeof maker !== 'string') return maker;
  const model = [deviceAttribute(endorsement, 'manufacturer'), deviceAttribute(endorsement, 'model')];
  return (
    attributeRefusal(area) ??
    answerRefusal(claim, evidence.answer, check) ?? {
      status: 'good',
      kind: 'tpm',
      key: area.key,
      maker,
      model: model.filter(Boolean).join(' ') || null,
      serial: null,
      firmware: deviceAttribute(endorsement, 'version'),
      pin: null,
      touch: 'never',
    }
  );
}

/**
 * Makes a challenge. Only the secret's digest is kept, and only that TPM can decrypt it. The maker is checked later.
 */
export function challengeFor(evidence: TpmEvidence): Challenge {
  const { endorsementKey, area } = readClaim(evidence);
  const refused = attributeRefusal(area);
  if (refused) throw new KeysignError('key-unusable', refused.reason, refused.hint ?? '');
  const secret = randomBytes(SECRET_BYTES);
  return {
    credential: makeCredential(endorsementKey, area.name, secret),
    expected: { endorsementKey, name: area.name, digest: digestOf('sha256', secret) },
  };
}
