// A FIDO device's signature over a key that it has just made: the formats `packed` and `fido-u2f` of WebAuthn section 8.
import { digestOf } from '../../crypto/digest.js';
import { FIXED_FIDO_CHALLENGE, type FidoEvidence } from '../../crypto/evidence.js';
import { fidoApplication, isEdwards, type PublicKey } from '../../crypto/public-key.js';
import { verifyX509 } from '../../crypto/x509/algorithms.js';
import { extensionsOf, parseCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { contentOf } from '../../crypto/x509/extensions.js';
import { NAME_OID } from '../../crypto/x509/names.js';
import { TAG } from '../../encoding/der.js';
import type { EvidenceVerdict, RejectedEvidence } from './attestation.js';
import { type FidoFile, parseFidoFile } from './fido-file.js';
import { type Roots, subjectAttribute } from './roots.js';
import { firmwareOf, YUBICO_ARC } from './yubikey.js';

const OID = { model: '2b0601040182e51c010104', firmware: `${YUBICO_ARC}0d01` } as const;
const DEFAULT_APPLICATION = 'ssh:';
/** The level of credProtect at which the device signs only after a PIN or a fingerprint. */
const VERIFICATION_REQUIRED = 3;

function refusal(status: RejectedEvidence['status'], reason: string, hint?: string): RejectedEvidence {
  return { status, kind: 'fido', reason, hint };
}

/**
 * The format in which the signature verifies, or null: the file does not name it. A U2F device signs neither the flags
 * nor the model, and its model is all zeros.
 */
function signedFormat(file: FidoFile, { publicKey }: X509Certificate, challenge: Buffer): 'packed' | 'u2f' | null {
  const { authenticatorData, applicationHash, handle, key, model, signature } = file;
  const hasSigned = (...parts: Buffer[]): boolean =>
    publicKey !== null &&
    publicKey.type !== 'dsa' &&
    verifyX509(
      publicKey,
      { type: publicKey.type, hash: isEdwards(publicKey) ? null : 'sha256' },
      Buffer.concat(parts),
      signature,
    );
  const digest = digestOf('sha256', challenge);
  if (hasSigned(authenticatorData, digest)) return 'packed';
  const mayBeU2f = key.type === 'ecdsa' && !model.some(Boolean);
  return mayBeU2f && hasSigned(Buffer.of(0), applicationHash, digest, handle, key.point) ? 'u2f' : null;
}

/**
 * Whether this is the attestation certificate of a batch of devices. A maker's root may certify other keys too, and
 * some of those sign whatever their owner likes.
 */
function isOfBatch(certificate: X509Certificate, format: 'packed' | 'u2f'): boolean {
  const isMarked = subjectAttribute(certificate, NAME_OID.unit) === 'Authenticator Attestation';
  const isOldU2f = format === 'u2f' && /\bU2F\b/.test(subjectAttribute(certificate, NAME_OID.commonName) ?? '');
  return !certificate.isAuthority && (isMarked || isOldU2f);
}

/** The key with its FIDO application, or null. The file has only the application's hash, so known ones are tried. */
function wholeKey({ key, applicationHash }: FidoFile, expected: readonly PublicKey[]): PublicKey | null {
  const candidates = [DEFAULT_APPLICATION, ...expected.map(fidoApplication)];
  const fido = candidates.find((one) => one !== undefined && digestOf('sha256', one).equals(applicationHash));
  return fido === undefined ? null : { ...key, fido };
}

export function judgeFido(evidence: FidoEvidence, roots: Roots, expected: readonly PublicKey[]): EvidenceVerdict {
  const file = parseFidoFile(evidence.file);
  if (file.certificate.length === 0)
    return refusal('untrusted', 'it has no certificate, so the key vouches only for itself');
  const certificate = parseCertificate(file.certificate);
  const format = signedFormat(file, certificate, evidence.challenge ?? Buffer.from(FIXED_FIDO_CHALLENGE));
  if (!format)
    return refusal(
      'bad',
      `the device's signature does not match the key and ${evidence.challenge ? 'that' : 'the fixed'} challenge`,
      'with --challenge, name the file that ssh-keygen was given when it made the key',
    );
  if (!isOfBatch(certificate, format)) return refusal('untrusted', "its certificate is not a FIDO authenticator's");
  const maker = roots.maker('fido', certificate);
  if (typeof maker !== 'string') return maker;

  const isPacked = format === 'packed';
  const extensions = extensionsOf(certificate);
  const certifiedModel = contentOf(extensions, OID.model, TAG.octetString);
  if (isPacked && certifiedModel && !certifiedModel.equals(file.model))
    return refusal('bad', "the device's certificate is for another model");
  if (file.mayBeCopied) return refusal('not-allowed', 'the device says that the key can be copied out of it');
  return {
    status: 'good',
    kind: 'fido',
    key: wholeKey(file, expected),
    maker,
    model: isPacked ? file.model.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-') : null,
    serial: null,
    firmware: firmwareOf(contentOf(extensions, OID.firmware, TAG.octetString)),
    pin: isPacked && file.extensions.get('credProtect') === VERIFICATION_REQUIRED ? 'always' : null,
    // Each signature tells whether the key was touched for it.
    touch: null,
  };
}
