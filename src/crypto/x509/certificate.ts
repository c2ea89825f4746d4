// X.509 certificates, and what they share with CRLs: RFC 5280 sections 4 and 5.
import { upperHex } from '../../encoding/bytes.js';
import {
  type DerValue,
  der,
  derChildren,
  derContent,
  derNumber,
  derOidOf,
  derUnsigned,
  parseDerSequence,
  parseDerValues,
  TAG,
} from '../../encoding/der.js';
import { compactTime } from '../../encoding/time.js';
import { malformed, tryParse } from '../../errors.js';
import { digestOf } from '../algorithms.js';
import { type PublicKey, parseSpki, rsaKey } from '../public-key.js';
import { parseSignatureAlgorithm, RSA_PSS, type SignatureAlgorithm, verifyX509 } from './algorithms.js';
import { type GeneralName, NAME_KIND, type Name, parseName } from './names.js';

export const EXTENSION = {
  subjectKeyId: '551d0e',
  keyUsage: '551d0f',
  alternativeNames: '551d11',
  basicConstraints: '551d13',
  nameConstraints: '551d1e',
  authorityKeyId: '551d23',
  policyConstraints: '551d24',
  purposes: '551d25',
} as const;
/** Policies, their mappings and limits, and CRL addresses. With any policy acceptable and nothing fetched, they decide nothing. */
const HARMLESS = ['551d20', '551d21', '551d36', '551d1f'];

export const KEY_USAGE = { sign: 0x80, nonRepudiation: 0x40, signCertificates: 0x04, signCrls: 0x02 } as const;
export const PURPOSE = {
  any: '551d2500',
  code: '2b06010505070303',
  email: '2b06010505070304',
  documents: '2b06010505070324',
  microsoftDocuments: '2b0601040182370a030c',
} as const;

/** What an issuer has signed. */
export interface Issued {
  readonly issuer: Name;
  readonly signed: Buffer;
  /** Null when keysign does not accept it. */
  readonly algorithm: SignatureAlgorithm | null;
  readonly signature: Buffer;
  readonly authorityKeyId: Buffer | null;
}

export interface X509Certificate extends Issued {
  readonly der: Buffer;
  /** SHA-1 in upper-case hex, as gpgsm and git show it. */
  readonly fingerprint: string;
  readonly serial: string;
  readonly subject: Name;
  /** Both included. */
  readonly notBefore: number;
  readonly notAfter: number;
  readonly publicKey: PublicKey | null;
  readonly subjectKeyId: Buffer | null;
  readonly isAuthority: boolean;
  /** For these three, null sets no limit. */
  readonly pathLength: number | null;
  readonly keyUsage: number | null;
  readonly purposes: readonly string[] | null;
  readonly alternativeNames: readonly GeneralName[];
  readonly permitted: readonly GeneralName[];
  readonly excluded: readonly GeneralName[];
  /** The alternative names' first, then the subject's. */
  readonly emails: readonly string[];
  /** Whether it has a critical extension that keysign cannot honour. */
  readonly hasUnknownDemand: boolean;
  readonly demandsPolicy: boolean;
}

export function parseTime(value: DerValue | undefined): number {
  const text = value?.content.toString('latin1') ?? '';
  const full =
    value?.tag === TAG.utcTime ? (text < '50' ? '20' : '19') + text : value?.tag === TAG.generalizedTime ? text : '';
  const time = /^\d{14}Z$/.test(full)
    ? Date.parse(full.replace(/(....)(..)(..)(..)(..)/, '$1-$2-$3T$4:$5:')) / 1000
    : Number.NaN;
  if (Number.isNaN(time)) throw malformed('a time in the X.509 data is damaged');
  return time;
}

export function encodeTime(time: number): Buffer {
  const digits = compactTime(time);
  return digits < '2050'
    ? der(TAG.utcTime, Buffer.from(digits.slice(2)))
    : der(TAG.generalizedTime, Buffer.from(digits));
}

export type Extensions = ReadonlyMap<string, { readonly critical: boolean; readonly data: Buffer }>;

export function parseExtensions(list: DerValue | undefined): Extensions {
  const entries = (list ? derChildren(list) : []).map((extension) => {
    const members = derChildren(extension);
    const critical = members.length > 2 && derContent(members[1], TAG.boolean)[0] !== 0;
    return [derOidOf(members[0]), { critical, data: derContent(members.at(-1), TAG.octetString) }] as const;
  });
  const extensions = new Map(entries);
  if (extensions.size < entries.length) throw malformed('the X.509 data has an extension twice');
  return extensions;
}

function membersOf(extensions: Extensions, oid: string): DerValue[] | null {
  const data = extensions.get(oid)?.data;
  return data ? parseDerSequence(data) : null;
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

export function isSignedBy({ algorithm, signed, signature }: Issued, { publicKey }: X509Certificate): boolean {
  return Boolean(algorithm && publicKey && tryParse(() => verifyX509(publicKey, algorithm, signed, signature)));
}

/** Whether the names, and the key ids where both are given, make this the issuer. */
export function namesIssuer({ issuer, authorityKeyId }: Issued, { subject, subjectKeyId }: X509Certificate): boolean {
  return issuer.id === subject.id && (!authorityKeyId || !subjectKeyId || authorityKeyId.equals(subjectKeyId));
}

/** A serial number as text that is equal for equal numbers. Some issuers have made negative ones. */
export function serialOf(value: DerValue | undefined): string {
  return upperHex(derContent(value, TAG.integer)).replace(/^(00)+(?=[0-7])/, '');
}

function readPublicKey(spki: DerValue | undefined): PublicKey {
  const [algorithm, bits] = derChildren(spki);
  if (derOidOf(derChildren(algorithm)[0]) !== RSA_PSS) return parseSpki(spki?.raw ?? Buffer.alloc(0));
  const [n, e] = parseDerSequence(derContent(bits, TAG.bitString).subarray(1));
  return rsaKey(derUnsigned(n), derUnsigned(e));
}

export function parseCertificate(data: Buffer): X509Certificate {
  const fields = derChildren(parseDerSequence(data)[0]);
  const [serial, inner, issuer, validity, subjectValue, spki] = fields[0]?.tag === 0xa0 ? fields.slice(1) : fields;
  const wrapped = fields.find(({ tag }) => tag === 0xa3);
  const extensions = parseExtensions(wrapped && derChildren(wrapped, 0xa3)[0]);
  const value = (oid: string, tag: number): Buffer | null => {
    const extension = extensions.get(oid);
    return extension ? derContent(parseDerValues(extension.data)[0], tag) : null;
  };
  const subtrees = (tag: number): GeneralName[] =>
    (membersOf(extensions, EXTENSION.nameConstraints) ?? [])
      .filter((member) => member.tag === tag)
      .flatMap((list) => derChildren(list, tag).flatMap((subtree) => derChildren(subtree).slice(0, 1)));

  const [notBefore, notAfter] = derChildren(validity);
  const subject = parseName(subjectValue);
  const constraints = membersOf(extensions, EXTENSION.basicConstraints) ?? [];
  const pathLength = constraints.find(({ tag }) => tag === TAG.integer);
  const keyUsage = value(EXTENSION.keyUsage, TAG.bitString);
  const alternativeNames = membersOf(extensions, EXTENSION.alternativeNames) ?? [];
  const known: string[] = [...Object.values(EXTENSION), ...HARMLESS];
  const demandsPolicy = membersOf(extensions, EXTENSION.policyConstraints)?.some(({ tag }) => tag === 0x80) ?? false;
  return {
    ...parseIssued(data, inner, issuer, extensions),
    der: data,
    fingerprint: upperHex(digestOf('sha1', data)),
    serial: serialOf(serial),
    subject,
    notBefore: parseTime(notBefore),
    notAfter: parseTime(notAfter),
    publicKey: tryParse(() => readPublicKey(spki)),
    subjectKeyId: value(EXTENSION.subjectKeyId, TAG.octetString),
    isAuthority: constraints[0]?.tag === TAG.boolean && Boolean(constraints[0].content[0]),
    pathLength: pathLength ? derNumber(pathLength) : null,
    keyUsage: keyUsage && (keyUsage[1] ?? 0),
    purposes: membersOf(extensions, EXTENSION.purposes)?.map(derOidOf) ?? null,
    alternativeNames,
    permitted: subtrees(0xa0),
    excluded: subtrees(0xa1),
    emails: [
      ...new Set([
        ...alternativeNames.flatMap(({ tag, content }) => (tag === NAME_KIND.email ? [content.toString()] : [])),
        ...subject.emails,
      ]),
    ],
    demandsPolicy,
    hasUnknownDemand: [...extensions].some(([oid, { critical }]) => critical && !known.includes(oid)),
  };
}

export function isSelfIssued({ subject, issuer }: X509Certificate): boolean {
  return subject.id === issuer.id;
}

/** Unlike the certificate by which an authority's old key vouches for its new one. */
export function isSelfSigned(certificate: X509Certificate): boolean {
  return isSelfIssued(certificate) && isSignedBy(certificate, certificate);
}

/** For messages. */
export function nameCertificate({ subject, emails, fingerprint }: X509Certificate): string {
  return `"${subject.text || emails[0] || fingerprint}"`;
}

const FIT_PURPOSES: readonly string[] = Object.values(PURPOSE).filter((purpose) => purpose !== PURPOSE.any);

/** The purposes fit for signing that every one of these certificates allows. */
export function signingPurposes(chain: readonly X509Certificate[]): string[] {
  return FIT_PURPOSES.filter((purpose) =>
    chain.every(({ purposes }) => !purposes || purposes.includes(purpose) || purposes.includes(PURPOSE.any)),
  );
}

export function allowsUsage({ keyUsage }: X509Certificate, usage: number): boolean {
  return keyUsage === null || Boolean(keyUsage & usage);
}
