// X.509 certificates, and what they share with CRLs: RFC 5280 sections 4 and 5.
import { upperHex } from '../../encoding/bytes.js';
import {
  type DerValue,
  der,
  derChildren,
  derContent,
  derMember,
  derNumber,
  derOidOf,
  parseDerSequence,
  TAG,
} from '../../encoding/der.js';
import { compactTime } from '../../encoding/time.js';
import { malformed, tryParse } from '../../errors.js';
import { digestOf } from '../digest.js';
import { encodeSpki, type PublicKey } from '../public-key.js';
import {
  allowsAlgorithm,
  type PssLimits,
  parseSignatureAlgorithm,
  parseSpkiWithPss,
  type SignatureAlgorithm,
  verifyX509,
} from './algorithms.js';
import {
  contentOf,
  type DistributionPoint,
  EXTENSION,
  type Extensions,
  hasUnknownCritical,
  membersOf,
  type PolicyTerms,
  parseExtensions,
  readDistributionPoints,
  readNameConstraints,
  readPolicyTerms,
  type Subtree,
} from './extensions.js';
import { type DistinguishedName, type GeneralName, mailboxOf, NAME_KIND, parseName } from './names.js';

export const KEY_USAGE = {
  sign: 0x80,
  nonRepudiation: 0x40,
  encrypt: 0x38,
  signCertificates: 0x04,
  signCrls: 0x02,
} as const;
export const PURPOSE = {
  any: '551d2500',
  code: '2b06010505070303',
  email: '2b06010505070304',
  documents: '2b06010505070324',
  microsoftDocuments: '2b0601040182370a030c',
} as const;

/** The fields that certificates and CRLs share: what was signed, by whom, and the signature. */
export interface Issued {
  readonly issuer: DistinguishedName;
  readonly signed: Buffer;
  /** Null if keysign does not accept the signature algorithm. */
  readonly algorithm: SignatureAlgorithm | null;
  readonly signature: Buffer;
  readonly authorityKeyId: Buffer | null;
}

export interface X509Certificate extends Issued {
  readonly der: Buffer;
  /** SHA-1 in upper-case hex, as gpgsm and git show it. */
  readonly fingerprint: string;
  readonly serial: string;
  readonly subject: DistinguishedName;
  /** The first and the last second at which it is valid. */
  readonly notBefore: number;
  readonly notAfter: number;
  readonly publicKey: PublicKey | null;
  /** Set when the key is for RSA-PSS only. */
  readonly pss: PssLimits | null;
  readonly subjectKeyId: Buffer | null;
  readonly isVersion1: boolean;
  readonly isAuthority: boolean;
  /** For these four fields, null means that the certificate sets no limit. */
  readonly pathLength: number | null;
  readonly keyUsage: number | null;
  readonly netscapeType: number | null;
  readonly purposes: readonly string[] | null;
  readonly alternativeNames: readonly GeneralName[];
  readonly permitted: readonly Subtree[];
  readonly excluded: readonly Subtree[];
  /** The email addresses: first those among the alternative names, and then those in the subject. */
  readonly emails: readonly string[];
  /** Whether it has a critical extension that keysign cannot honour. */
  readonly hasUnknownDemand: boolean;
  readonly policy: PolicyTerms;
  readonly distributionPoints: readonly DistributionPoint[];
}

export function parseTime(value: DerValue | undefined): number {
  const text = value?.content.toString('latin1') ?? '';
  const full =
    value?.tag === TAG.utcTime ? (text < '50' ? '20' : '19') + text : value?.tag === TAG.generalizedTime ? text : '';
  const part = (start: number, length = 2): string => full.slice(start, start + length);
  const iso = `${part(0, 4)}-${part(4)}-${part(6)}T${part(8)}:${part(10)}:${part(12)}Z`;
  const time = /^\d{14}Z$/.test(full) ? Date.parse(iso) / 1000 : Number.NaN;
  if (Number.isNaN(time)) throw malformed('a time in the X.509 data is damaged');
  return time;
}

export function encodeTime(time: number): Buffer {
  const digits = compactTime(time);
  return digits < '2050'
    ? der(TAG.utcTime, Buffer.from(digits.slice(2)))
    : der(TAG.generalizedTime, Buffer.from(digits));
}

/** The wrapping that certificates and CRLs share. `inner` is the algorithm as the signed part names it. */
export function parseIssued(
  data: Buffer,
  inner: DerValue | undefined,
  issuer: DerValue | undefined,
  extensions: Extensions,
): Issued {
  const [signed, outer, bits, extra] = parseDerSequence(data);
  const signature = derContent(bits, TAG.bitString);
  if (!signed || !inner || !outer?.raw.equals(inner.raw) || signature[0] !== 0 || extra)
    throw malformed("the X.509 data's signature is damaged");
  return {
    issuer: parseName(issuer),
    signed: signed.raw,
    algorithm: tryParse(() => parseSignatureAlgorithm(outer)),
    signature: signature.subarray(1),
    authorityKeyId: membersOf(extensions, EXTENSION.authorityKeyId)?.find(({ tag }) => tag === 0x80)?.content ?? null,
  };
}

export function isSignedBy(
  { algorithm, signed, signature }: Pick<Issued, 'algorithm' | 'signed' | 'signature'>,
  { publicKey, pss }: X509Certificate,
): boolean {
  if (!algorithm || !publicKey || !allowsAlgorithm(pss, algorithm)) return false;
  return tryParse(() => verifyX509(publicKey, algorithm, signed, signature)) === true;
}

/** Whether the names, and the key ids where both are given, make this the issuer. */
export function namesIssuer({ issuer, authorityKeyId }: Issued, { subject, subjectKeyId }: X509Certificate): boolean {
  return issuer.id === subject.id && (!authorityKeyId || !subjectKeyId || authorityKeyId.equals(subjectKeyId));
}

/** A serial number as text that is equal for equal numbers. Some issuers have made negative ones. */
export function serialOf(value: DerValue | undefined): string {
  return upperHex(derContent(value, TAG.integer)).replace(/^(00)+(?=[0-7])/, '');
}

function extensionsAmong(fields: readonly DerValue[]): Extensions {
  const wrapped = derMember(fields, 0xa3);
  return parseExtensions(wrapped && derChildren(wrapped, 0xa3)[0]);
}

/** All the certificate's extensions, for callers that read a device maker's own. */
export function extensionsOf({ signed }: X509Certificate): Extensions {
  return extensionsAmong(parseDerSequence(signed));
}

export function parseCertificate(data: Buffer): X509Certificate {
  const fields = derChildren(parseDerSequence(data)[0]);
  const isVersion1 = fields[0]?.tag !== 0xa0;
  const [serial, inner, issuer, validity, subjectValue, spki] = isVersion1 ? fields : fields.slice(1);
  const wrapped = derMember(fields, 0xa3);
  const extensions = extensionsAmong(fields);
  const issued = parseIssued(data, inner, issuer, extensions);
  const flagsIn = (oid: string): number | null => {
    const bits = contentOf(extensions, oid, TAG.bitString);
    return bits && (bits[1] ?? 0);
  };

  const [notBefore, notAfter] = derChildren(validity);
  const subject = parseName(subjectValue);
  const constraints = membersOf(extensions, EXTENSION.basicConstraints) ?? [];
  const pathLength = derMember(constraints, TAG.integer);
  const alternativeNames = membersOf(extensions, EXTENSION.alternativeNames) ?? [];
  // Version 1 has no CA flag, so a root cannot say that it is one. With an address, it is taken for one person's own.
  const isOldRoot = isVersion1 && !wrapped && subject.id === issued.issuer.id && subject.emails.length === 0;
  return {
    ...issued,
    der: data,
    fingerprint: upperHex(digestOf('sha1', data)),
    serial: serialOf(serial),
    subject,
    notBefore: parseTime(notBefore),
    notAfter: parseTime(notAfter),
    ...(tryParse(() => parseSpkiWithPss(spki?.raw ?? Buffer.alloc(0))) ?? { publicKey: null, pss: null }),
    subjectKeyId: contentOf(extensions, EXTENSION.subjectKeyId, TAG.octetString),
    isVersion1,
    isAuthority: isOldRoot || (constraints[0]?.tag === TAG.boolean && Boolean(constraints[0].content[0])),
    pathLength: pathLength ? derNumber(pathLength) : null,
    keyUsage: flagsIn(EXTENSION.keyUsage),
    netscapeType: flagsIn(EXTENSION.netscapeType),
    purposes: membersOf(extensions, EXTENSION.purposes)?.map(derOidOf) ?? null,
    alternativeNames,
    ...readNameConstraints(extensions),
    emails: [...new Set([...alternativeNames.flatMap((name) => mailboxOf(name) ?? []), ...subject.emails])],
    policy: readPolicyTerms(extensions),
    distributionPoints: readDistributionPoints(extensions, issued.issuer),
    hasUnknownDemand: hasUnknownCritical(extensions, Object.values(EXTENSION)),
  };
}

/** Text that is equal for certificates of the same key. */
export function keyHandle({ publicKey, signed }: X509Certificate): string {
  return (publicKey ? encodeSpki(publicKey) : signed).toString('latin1');
}

export function isSelfIssued({ subject, issuer }: X509Certificate): boolean {
  return subject.id === issuer.id;
}

/** Self-issued and signed by its own key. An authority's new key, certified by its old one, is only self-issued. */
export function isSelfSigned(certificate: X509Certificate): boolean {
  return isSelfIssued(certificate) && isSignedBy(certificate, certificate);
}

function uriOf({ alternativeNames }: X509Certificate): string | undefined {
  return alternativeNames.find(({ tag }) => tag === NAME_KIND.uri)?.content.toString();
}

/** A name for the certificate's holder. A CI job's certificate may have nothing but a URI. */
export function holderOf(certificate: X509Certificate): string {
  return certificate.emails[0] || certificate.subject.text || uriOf(certificate) || certificate.fingerprint;
}

/** The certificate's name in quotes, for messages. */
export function nameCertificate(certificate: X509Certificate): string {
  return `"${certificate.subject.text || holderOf(certificate)}"`;
}

export const FIT_PURPOSES: readonly string[] = Object.values(PURPOSE).filter((purpose) => purpose !== PURPOSE.any);

/** The purposes fit for signing that every one of these certificates allows. */
export function signingPurposes(chain: readonly Pick<X509Certificate, 'purposes'>[]): string[] {
  return FIT_PURPOSES.filter((purpose) =>
    chain.every(({ purposes }) => !purposes || purposes.includes(purpose) || purposes.includes(PURPOSE.any)),
  );
}

export function allowsUsage({ keyUsage }: X509Certificate, usage: number): boolean {
  return keyUsage === null || Boolean(keyUsage & usage);
}

/** The Netscape certificate types that may sign: mail, code, and TLS client, which OpenSSL accepts for mail too. */
const SIGNING_TYPES = 0xb0;

export function allowsSigning(certificate: X509Certificate): boolean {
  const isOfSigningType = Boolean((certificate.netscapeType ?? SIGNING_TYPES) & SIGNING_TYPES);
  return isOfSigningType && allowsUsage(certificate, KEY_USAGE.sign | KEY_USAGE.nonRepudiation);
}
