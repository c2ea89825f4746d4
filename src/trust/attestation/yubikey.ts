// A YubiKey's statement about a key in its PIV or OpenPGP applet: a certificate for that key, signed by the applet's
// attestation key. The fields are those of https://developers.yubico.com/PIV/Introduction/PIV_attestation.html and
// https://developers.yubico.com/PGP/Attestation.html.
import type { CardEvidence } from '../../crypto/evidence.js';
import { extensionsOf, parseCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import { contentOf, type Extensions } from '../../crypto/x509/extensions.js';
import { NAME_OID } from '../../crypto/x509/names.js';
import { derNumber, parseDerValues, TAG } from '../../encoding/der.js';
import { KeysignError, malformed, unsupported } from '../../errors.js';
import type { Attestation, DeviceKind, EvidenceVerdict, PinPolicy, TouchPolicy } from './attestation.js';
import { isIssuedBy, type Roots, subjectAttribute } from './roots.js';

/** 1.3.6.1.4.1.41482 */
export const YUBICO_ARC = '2b0601040182c40a';
const PIV = { firmware: `${YUBICO_ARC}0303`, serial: `${YUBICO_ARC}0307`, policy: `${YUBICO_ARC}0308` } as const;
const OPENPGP = {
  source: `${YUBICO_ARC}0502`,
  firmware: `${YUBICO_ARC}0503`,
  serial: `${YUBICO_ARC}0507`,
  touch: `${YUBICO_ARC}0508`,
} as const;
const GENERATED_ON_DEVICE = 1;

/** Each of these lists is indexed by the number that the device reports. */
const PIV_PINS: readonly (PinPolicy | null)[] = [null, 'never', 'once', 'always', 'match-once', 'match-always'];
const PIV_TOUCHES: readonly (TouchPolicy | null)[] = [null, 'never', 'always', 'cached'];
const OPENPGP_TOUCHES: readonly Pick<Attestation, 'touch' | 'isTouchOptional'>[] = [
  { touch: 'never' },
  { touch: 'always', isTouchOptional: true },
  { touch: 'always' },
  { touch: 'cached', isTouchOptional: true },
  { touch: 'cached' },
];

type Facts = Pick<Attestation, 'serial' | 'firmware' | 'pin' | 'touch' | 'isTouchOptional'>;

interface Applet {
  readonly kind: DeviceKind;
  /** The common names of its statements, and of the certificate for the key that signs them. */
  readonly statement: RegExp;
  readonly signer: RegExp;
  /** The command that writes that certificate. */
  readonly command: string;
  /** Null for a key that was imported. */
  read(extensions: Extensions): Facts | null;
}

export function firmwareOf(bytes: Buffer | null | undefined): string | null {
  if (bytes && bytes.length !== 3) throw malformed("the device's firmware version is damaged");
  return bytes?.join('.') ?? null;
}

function numberIn(extensions: Extensions, oid: string): number | null {
  const data = extensions.get(oid)?.data;
  return data ? derNumber(parseDerValues(data)[0]) : null;
}

/** The applet makes no statement about an imported key. Only the serial number is DER: the other fields are bare. */
function readPiv(extensions: Extensions): Facts {
  const policy = extensions.get(PIV.policy)?.data;
  if (policy && policy.length !== 2) throw malformed("the statement's PIN and touch policy is damaged");
  const [pin = 0, touch = 0] = policy ?? [];
  return {
    serial: numberIn(extensions, PIV.serial),
    firmware: firmwareOf(extensions.get(PIV.firmware)?.data),
    pin: PIV_PINS[pin] ?? null,
    touch: PIV_TOUCHES[touch] ?? null,
  };
}

/** The fingerprint and the holder's name are left unread: the admin PIN can overwrite them. */
function readOpenPgp(extensions: Extensions): Facts | null {
  if (numberIn(extensions, OPENPGP.source) !== GENERATED_ON_DEVICE) return null;
  return {
    serial: numberIn(extensions, OPENPGP.serial),
    firmware: firmwareOf(contentOf(extensions, OPENPGP.firmware, TAG.octetString)),
    pin: null,
    ...(OPENPGP_TOUCHES[contentOf(extensions, OPENPGP.touch, TAG.octetString)?.[0] ?? -1] ?? { touch: null }),
  };
}

const APPLETS: readonly Applet[] = [
  {
    kind: 'piv',
    statement: /^YubiKey PIV Attestation [0-9a-f]{2}$/i,
    signer: /^Yubi(co|Key) PIV Attestation$/i,
    command: 'ykman piv certificates export f9 FILE',
    read: readPiv,
  },
  {
    kind: 'openpgp-card',
    statement: /^YubiKey OPGP Attestation (SIG|DEC|AUT)$/i,
    signer: /^Yubi(co|Key) (OPGP|OpenPGP) Attestation$/i,
    command: 'ykman openpgp certificates export att FILE',
    read: readOpenPgp,
  },
];

function isNamed(certificate: X509Certificate, pattern: RegExp): boolean {
  return pattern.test(subjectAttribute(certificate, NAME_OID.commonName) ?? '');
}

function theStatement(certificates: readonly X509Certificate[]): { applet: Applet; statement: X509Certificate } {
  const [found, other] = APPLETS.flatMap((applet) =>
    certificates.filter((one) => isNamed(one, applet.statement)).map((statement) => ({ applet, statement })),
  );
  if (other) throw malformed('it holds several statements, and evidence is about one key');
  if (found) return found;
  throw new KeysignError(
    'malformed',
    "none of its certificates is a YubiKey's statement about a key",
    'to get one, run: ykman piv keys attest SLOT FILE, or: ykman openpgp keys attest sig FILE',
  );
}

/**
 * The statement must be signed directly by a certificate that the maker has issued and named as an attestation key.
 * Less would not do: a slot's key can sign a look-alike statement, and one root also certifies FIDO keys.
 */
export function judgeYubiKey(evidence: CardEvidence, roots: Roots): EvidenceVerdict {
  const certificates = evidence.certificates.map(parseCertificate);
  const { applet, statement } = theStatement(certificates);
  const { kind } = applet;
  const signers = certificates.filter((one) => isNamed(one, applet.signer));
  if (signers.length === 0) {
    const hint = `add it to the same file; to get it, run: ${applet.command}`;
    return { status: 'untrusted', kind, reason: "the certificate of the card's attestation key is missing", hint };
  }
  const signer = signers.find((one) => isIssuedBy(statement, one));
  if (!signer) return { status: 'bad', kind, reason: "the statement is not signed by this card's attestation key" };
  const maker = roots.maker(kind, signer);
  if (typeof maker !== 'string') return maker;
  if (!statement.publicKey) throw unsupported('the statement is about a key that keysign cannot verify with');
  const facts = applet.read(extensionsOf(statement));
  if (!facts) return { status: 'not-allowed', kind, reason: 'the key was not made on the card, so it may have a copy' };
  return { status: 'good', kind, key: statement.publicKey, maker, model: null, ...facts };
}
