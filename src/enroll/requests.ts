// Writes the CMP messages that a client sends: RFC 9483 sections 3.1, 4.1.4 and 4.4.
import { createHash } from 'node:crypto';
import { digestOf } from '../crypto/digest.js';
import type { X509Certificate } from '../crypto/x509/certificate.js';
import { NAME_KIND } from '../crypto/x509/names.js';
import { der, derInteger, derSequence, TAG } from '../encoding/der.js';
import { compactTime } from '../encoding/time.js';
import { encodeStatusInfo } from './fields.js';
import type { MessageProtection } from './protection.js';

const VERSION = 2;
const BODY = { p10cr: 0xa4, certConf: 0xb8, pollReq: 0xb9 } as const;

export interface RequestHeader {
  /** A GeneralName. */
  readonly recipient: Buffer;
  readonly time: number;
  readonly transactionId: Buffer;
  readonly senderNonce: Buffer;
  /** Null in a transaction's first message. */
  readonly recipientNonce: Buffer | null;
}

export async function encodeMessage(
  header: RequestHeader,
  body: Buffer,
  protection: MessageProtection,
): Promise<Buffer> {
  const octets = (tag: number, data: Buffer | null): Buffer[] => (data ? [der(tag, der(TAG.octetString, data))] : []);
  const encodedHeader = derSequence(
    derInteger(Buffer.of(VERSION)),
    der(NAME_KIND.directory, protection.sender),
    header.recipient,
    der(0xa0, der(TAG.generalizedTime, Buffer.from(compactTime(header.time)))),
    der(0xa1, protection.algorithm),
    ...octets(0xa2, protection.keyId),
    ...octets(0xa4, header.transactionId),
    ...octets(0xa5, header.senderNonce),
    ...octets(0xa6, header.recipientNonce),
  );
  const value = await protection.protect(derSequence(encodedHeader, body));
  const { certificates } = protection;
  return derSequence(
    encodedHeader,
    body,
    der(0xa0, der(TAG.bitString, Buffer.of(0), value)),
    ...(certificates.length > 0 ? [der(0xa1, derSequence(...certificates))] : []),
  );
}

function encodeRequestId(requestId: number): Buffer {
  return der(TAG.integer, Buffer.of(requestId & 0xff));
}

export function certificationBody(pkcs10: Buffer): Buffer {
  return der(BODY.p10cr, pkcs10);
}

export function pollBody(requestId: number): Buffer {
  return der(BODY.pollReq, derSequence(derSequence(encodeRequestId(requestId))));
}

/** With the hash of the certificate's own signature, or the one that RFC 9481 section 3.3 gives for EdDSA. */
function certificateHash({ algorithm, der: data }: X509Certificate): Buffer | null {
  if (!algorithm) return null;
  if (algorithm.type === 'ed448') return createHash('shake256', { outputLength: 64 }).update(data).digest();
  return digestOf(algorithm.hash ?? 'sha512', data);
}

/** A certificate that cannot be read or hashed is left out, which rejects it: RFC 9810 section 5.3.18. */
export function confirmationBody(
  certificate: X509Certificate | null,
  requestId: number,
  status: 'accepted' | 'rejection',
): Buffer {
  const hash = certificate && certificateHash(certificate);
  const entries = hash
    ? [derSequence(der(TAG.octetString, hash), encodeRequestId(requestId), encodeStatusInfo(status))]
    : [];
  return der(BODY.certConf, derSequence(...entries));
}
