// Timestamp requests, replies and tokens: RFC 3161, with the newer certificate id of RFC 5816.
import { randomBytes } from 'node:crypto';
import { HASHES, type HashName } from '../../crypto/algorithms.js';
import { digestOf } from '../../crypto/digest.js';
import { allowsAlgorithm, parseHashAlgorithm } from '../../crypto/x509/algorithms.js';
import { allowsSigning, nameCertificate, parseTime, type X509Certificate } from '../../crypto/x509/certificate.js';
import { EXTENSION, hasUnknownCritical, parseExtensions } from '../../crypto/x509/extensions.js';
import { stripZeros } from '../../encoding/bytes.js';
import {
  type DerValue,
  der,
  derChildren,
  derContent,
  derInteger,
  derMember,
  derNumber,
  derOctets,
  derOid,
  derSequence,
  derUnsigned,
  parseDerSequence,
  parseDerValues,
  TAG,
} from '../../encoding/der.js';
import { malformed, unsupported } from '../../errors.js';
import { startCmsCheck } from './check.js';
import { attributeValues, CMS_OID, parseEnvelope, parseSignerInfo, type SignerInfo } from './cms.js';

export const TIME_STAMPING = '2b06010505070308';

const OID = {
  tokenInfo: '2a864886f70d0109100104',
  signingCertificate: '2a864886f70d010910020c',
  signingCertificateV2: '2a864886f70d010910022f',
} as const;
const IMPRINT_HASH = 'sha256';
const GRANTED = [0, 1];
/** PKIFailureInfo, by the number of its bit. */
const FAILURES: Readonly<Record<number, string>> = {
  0: 'it does not take the hash',
  2: 'it does not allow the request',
  5: 'it cannot read the request',
  14: 'it has no source of time',
  15: 'it does not have the policy',
  25: 'it has a fault of its own',
};

export interface TimestampToken {
  readonly time: number;
  readonly imprint: { readonly hash: HashName; readonly digest: Buffer };
  readonly nonce: Buffer | null;
  readonly certificates: readonly Buffer[];
  readonly signer: SignerInfo;
  /** What the authority has signed. */
  readonly content: Buffer;
}

/** A request for a token over a CMS signature's value. It asks for the authority's certificate to be included. */
export function encodeRequest(signature: Buffer): { body: Buffer; nonce: Buffer } {
  const nonce = stripZeros(randomBytes(16));
  const imprint = derSequence(
    derSequence(derOid(HASHES[IMPRINT_HASH].oid), der(TAG.null)),
    der(TAG.octetString, digestOf(IMPRINT_HASH, signature)),
  );
  const body = derSequence(derInteger(Buffer.of(1)), imprint, derInteger(nonce), der(TAG.boolean, Buffer.of(0xff)));
  return { body, nonce };
}

/** The token in a reply. The authority's error text is never shown, because it may have come over plain HTTP. */
export function tokenInReply(reply: Buffer): Buffer {
  const [info, token] = parseDerSequence(reply);
  const [status, ...details] = derChildren(info);
  if (GRANTED.includes(derNumber(status)) && token) return token.raw;
  const bits = derMember(details, TAG.bitString)?.content;
  const isSet = (bit: number): boolean => Boolean((bits?.[1 + (bit >> 3)] ?? 0) & (0x80 >> (bit & 7)));
  const [, why] = Object.entries(FAILURES).find(([bit]) => isSet(Number(bit))) ?? [];
  throw malformed(`the request was refused${why ? `, as ${why}` : ''}`);
}

/** Unlike a certificate's, this time may have fractions of a second. */
function parseTokenTime(value: DerValue | undefined): number {
  const whole = derContent(value, TAG.generalizedTime)
    .toString('latin1')
    .replace(/^(\d{14})\.\d+Z$/, '$1Z');
  return parseTime(parseDerValues(der(TAG.generalizedTime, Buffer.from(whole, 'latin1')))[0]);
}

export function parseToken(data: Buffer): TimestampToken {
  const { contentType, content: wrapped, certificates, signers } = parseEnvelope(data);
  const [signer, second] = signers;
  if (contentType !== OID.tokenInfo || !signer || second) throw malformed('it is not a timestamp token');
  const content = derOctets(derChildren(wrapped, 0xa0)[0]);
  const [version, , imprint, , time, ...optional] = parseDerSequence(content);
  if (derNumber(version) !== 1) throw unsupported('the token is of a version that keysign does not know');
  const extensions = derMember(optional, 0xa1);
  const list = extensions && parseDerValues(derSequence(extensions.content))[0];
  if (hasUnknownCritical(parseExtensions(list), []))
    throw unsupported('the token has a critical extension that keysign does not know');
  const [hash, digest] = derChildren(imprint);
  const nonce = derMember(optional, TAG.integer);
  return {
    time: parseTokenTime(time),
    imprint: { hash: parseHashAlgorithm(hash), digest: derContent(digest, TAG.octetString) },
    nonce: nonce ? derUnsigned(nonce) : null,
    certificates,
    signer: parseSignerInfo(signer, OID.tokenInfo),
    content,
  };
}

/** The signed attributes name the certificate by its hash, so that no other of the same key can take its place. */
function isBoundTo({ attributes }: SignerInfo, certificate: X509Certificate): boolean {
  const [signed] = attributes ? parseDerValues(attributes.signed) : [];
  const idsIn = (oid: string, usual: HashName): boolean[] =>
    attributeValues(signed, oid).map((value) => {
      const [first, second] = derChildren(derChildren(derChildren(value)[0])[0]);
      const [hash, digest] = first?.tag === TAG.sequence ? [parseHashAlgorithm(first), second] : [usual, first];
      return digestOf(hash, certificate.der).equals(derContent(digest, TAG.octetString));
    });
  const matches = [...idsIn(OID.signingCertificate, 'sha1'), ...idsIn(OID.signingCertificateV2, 'sha256')];
  return matches.length > 0 && matches.every(Boolean);
}

/** RFC 3161 section 2.3: timestamping must be the certificate's only purpose, in a critical extension. */
function isForTimestamps(certificate: X509Certificate): boolean {
  const wrapped = derMember(parseDerSequence(certificate.signed), 0xa3);
  const isCritical = parseExtensions(wrapped && derChildren(wrapped, 0xa3)[0]).get(EXTENSION.purposes)?.critical;
  return Boolean(isCritical) && certificate.purposes?.join() === TIME_STAMPING && allowsSigning(certificate);
}

function isSignedWith({ signer, content }: TimestampToken, { publicKey, pss }: X509Certificate): boolean {
  if (!publicKey || !allowsAlgorithm(pss, signer.algorithm)) return false;
  const check = startCmsCheck(signer, publicKey);
  check.update(content);
  return check.matches();
}

/**
 * Checks all of a token that depends on no trust, and returns the authority's certificate. It throws unless the token
 * is for this signature value.
 */
export function checkToken(
  token: TimestampToken,
  signature: Buffer,
  atHand: readonly X509Certificate[],
): X509Certificate {
  const { imprint, signer, time } = token;
  const weak = [imprint.hash, signer.hash].find((hash) => HASHES[hash].bytes <= HASHES.sha1.bytes);
  if (weak) throw unsupported(`the token rests on ${weak}, which is too weak`);
  if (!digestOf(imprint.hash, signature).equals(imprint.digest)) throw malformed('the token is for another signature');
  const authority = atHand.find((certificate) => signer.names(certificate) && isBoundTo(signer, certificate));
  if (!authority) throw malformed("the certificate that the token's signed attributes name is not at hand");
  if (!isSignedWith(token, authority)) throw malformed("the authority's signature does not match the token");
  if (!isForTimestamps(authority)) throw malformed(`${nameCertificate(authority)} is not a certificate for timestamps`);
  if (time < authority.notBefore || time > authority.notAfter)
    throw malformed(`${nameCertificate(authority)} was not valid at the token's time`);
  return authority;
}

/** The tokens that a signer has enclosed. Anybody can add, change or remove them. */
export function tokensOf({ unsigned }: SignerInfo): Buffer[] {
  return attributeValues(unsigned, CMS_OID.timestampToken).map(({ raw }) => raw);
}
