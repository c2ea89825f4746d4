// Detached CMS signatures: RFC 5652 section 5.
import type { HashName } from '../../crypto/algorithms.js';
import { parseHashAlgorithm, parseSignatureAlgorithm, type SignatureAlgorithm } from '../../crypto/x509/algorithms.js';
import { parseTime, serialOf, type X509Certificate } from '../../crypto/x509/certificate.js';
import { parseName } from '../../crypto/x509/names.js';
import {
  type DerValue,
  derChildren,
  derContent,
  derOctets,
  derOidOf,
  parseDerSequence,
  TAG,
} from '../../encoding/der.js';
import { KeysignError, malformed } from '../../errors.js';
import { MAX_SIGNATURES } from '../../limits.js';

export const CMS_OID = {
  data: '2a864886f70d010701',
  signedData: '2a864886f70d010702',
  contentType: '2a864886f70d010903',
  messageDigest: '2a864886f70d010904',
  signingTime: '2a864886f70d010905',
  timestampToken: '2a864886f70d010910020e',
} as const;

const KNOWN_ATTRIBUTES: readonly string[] = [CMS_OID.contentType, CMS_OID.messageDigest, CMS_OID.signingTime];
const MAX_CERTIFICATES = 100;

export interface SignerInfo {
  /** Whether this is the certificate that the signer names, by issuer and serial number or by key id. */
  names(certificate: X509Certificate): boolean;
  readonly hash: HashName;
  readonly algorithm: SignatureAlgorithm;
  readonly signature: Buffer;
  /** The signed attributes. Null if there are none, and the data itself is signed. */
  readonly attributes: { readonly signed: Buffer; readonly digest: Buffer; readonly time: number | null } | null;
  /** The unsigned attributes, unparsed: damage to them does not touch the signature. */
  readonly unsigned: DerValue | undefined;
}

export interface SignedData {
  readonly certificates: readonly Buffer[];
  /** Unparsed, so that one signer who cannot be read does not hide the others. */
  readonly signers: readonly DerValue[];
}

/** Signed data of any kind. */
export interface Envelope extends SignedData {
  readonly contentType: string;
  readonly content: DerValue | undefined;
}

/** Every value of one type in a list of attributes. */
export function attributeValues(attributes: DerValue | undefined, oid: string): DerValue[] {
  return (attributes ? derChildren(attributes, attributes.tag) : []).flatMap((attribute) => {
    const [type, values] = derChildren(attribute);
    return derOidOf(type) === oid ? derChildren(values, TAG.set) : [];
  });
}

function parseAttributes(value: DerValue, expectedType: string): NonNullable<SignerInfo['attributes']> {
  const known: (DerValue | undefined)[] = [undefined, undefined, undefined];
  for (const attribute of derChildren(value, 0xa0)) {
    const fields = derChildren(attribute);
    const index = KNOWN_ATTRIBUTES.indexOf(derOidOf(fields[0]));
    if (index < 0) continue;
    for (const one of derChildren(fields[1], TAG.set)) {
      if (known[index]) throw malformed('the CMS signature has a signed attribute twice');
      known[index] = one;
    }
  }
  const [contentType, digest, time] = known;
  if (!contentType || !digest || derOidOf(contentType) !== expectedType)
    throw malformed(
      `the CMS signature does not say that it signs ${expectedType === CMS_OID.data ? 'plain data' : 'this kind of content'}`,
    );
  // They are signed as a SET, whatever their tag is here.
  const signed = Buffer.from(value.raw);
  signed[0] = TAG.set;
  return {
    signed,
    digest: derContent(digest, TAG.octetString),
    time: time ? parseTime(time) : null,
  };
}

/** For a signer, or an envelope's recipient: an issuer and a serial number, or a key id. */
export function parseCertificateId(id: DerValue | undefined): SignerInfo['names'] {
  if (id?.tag === 0x80) return ({ subjectKeyId }) => subjectKeyId?.equals(id.content) ?? false;
  const [name, number] = derChildren(id);
  const serial = serialOf(number);
  const raw = name?.raw;
  // Nearly every signer copies the name byte for byte, and parsing one costs as much as all the rest.
  return ({ issuer, serial: its }) => its === serial && (raw?.equals(issuer.raw) || parseName(name).id === issuer.id);
}

export function parseSignerInfo(value: DerValue, contentType: string = CMS_OID.data): SignerInfo {
  const fields = derChildren(value);
  const attributes = fields[3]?.tag === 0xa0 ? fields[3] : undefined;
  const rest = fields.slice(attributes ? 4 : 3);
  const hash = parseHashAlgorithm(fields[2]);
  const algorithm = parseSignatureAlgorithm(rest[0], hash);
  if (algorithm.hash === null)
    throw new KeysignError('unsupported', 'the CMS signature uses EdDSA, which gpgsm and OpenSSL refuse too');
  if (algorithm.hash !== hash) throw malformed('the CMS signature names two different hashes');
  return {
    names: parseCertificateId(fields[1]),
    hash,
    algorithm,
    signature: derOctets(rest[1]),
    attributes: attributes ? parseAttributes(attributes, contentType) : null,
    unsigned: rest[2]?.tag === 0xa1 ? rest[2] : undefined,
  };
}

export function parseEnvelope(data: Buffer): Envelope {
  const [type, wrapped] = parseDerSequence(data);
  if (derOidOf(type) !== CMS_OID.signedData) throw malformed('this CMS data is not a signature');
  const fields = derChildren(derChildren(wrapped, 0xa0)[0]);
  const [contentType, enclosed] = derChildren(fields[2]);
  const rest = fields.slice(3);
  const certificates: DerValue[] = [];
  for (const field of rest) {
    if (field.tag !== 0xa0) continue;
    for (const choice of derChildren(field, 0xa0)) if (choice.tag === TAG.sequence) certificates.push(choice);
  }
  const signers = derChildren(rest.at(-1), TAG.set);
  if (signers.length === 0) throw malformed('the CMS data has no signer');
  if (signers.length > MAX_SIGNATURES || certificates.length > MAX_CERTIFICATES) {
    throw new KeysignError(
      'limit',
      `the CMS data is past the limit of ${MAX_SIGNATURES} signers and ${MAX_CERTIFICATES} certificates`,
    );
  }
  return {
    contentType: derOidOf(contentType),
    content: enclosed,
    certificates: certificates.map(({ raw }) => raw),
    signers,
  };
}

export function parseSignedData(data: Buffer): SignedData {
  const { contentType, content, certificates, signers } = parseEnvelope(data);
  // Signed data that includes its own content would verify for any payload.
  if (content || contentType !== CMS_OID.data) throw malformed('this CMS data is not a detached signature');
  return { certificates, signers };
}
