// Parses the CMP messages that an authority sends: RFC 9483 sections 3.1, 3.6.4, 4.1.1 and 4.4. It verifies nothing.
import {
  type DerValue,
  derChildren,
  derContent,
  derNumber,
  derSequence,
  parseDerSequence,
  TAG,
} from '../encoding/der.js';
import { KeysignError, malformed, unsupported } from '../errors.js';
import {
  fieldsAmong,
  fieldsOf,
  notCmp,
  parseFreeText,
  parseStatusInfo,
  type StatusInfo,
  soleMember,
} from './fields.js';

const MAX_CERTIFICATES = 32;
const BODY = { cp: 0xa3, pkiConf: 0xb3, error: 0xb7, pollRep: 0xba } as const;
/** The optional fields of a header, from messageTime to generalInfo. */
const HEADER_TAGS = [0xa0, 0xa1, 0xa2, 0xa3, 0xa4, 0xa5, 0xa6, 0xa7, 0xa8];

/** The id of a PKCS#10 request, which has none of its own. It also stands for a whole message. */
export const NO_REQUEST_ID = -1;

export interface CertificateBody extends StatusInfo {
  readonly type: 'cp';
  readonly requestId: number;
  readonly certificate: Buffer | null;
  readonly caPubs: readonly Buffer[];
}

export type ResponseBody =
  | CertificateBody
  | ({ readonly type: 'error' } & StatusInfo)
  | { readonly type: 'pollRep'; readonly requestId: number; readonly seconds: number; readonly reason: string }
  | { readonly type: 'pkiConf' };

export interface CmpResponse {
  /** A GeneralName. */
  readonly sender: DerValue;
  readonly transactionId: Buffer | null;
  readonly senderNonce: Buffer | null;
  readonly recipientNonce: Buffer | null;
  readonly body: ResponseBody;
  /** `data` is what `value` covers: the header and the body. */
  readonly protection: { readonly algorithm: DerValue; readonly value: Buffer; readonly data: Buffer } | null;
  /** The protection does not cover these. */
  readonly extraCerts: readonly Buffer[];
}

function parseCertificates(tagged: DerValue | undefined): Buffer[] {
  const certificates = tagged ? derChildren(soleMember(tagged)) : [];
  if (certificates.length > MAX_CERTIFICATES)
    throw new KeysignError('limit', `it has a list of more than ${MAX_CERTIFICATES} certificates, which is the limit`);
  return certificates.map(({ raw }) => raw);
}

/** The profile prescribes -1. Servers that follow RFC 4210 alone say 0, and with one request both are unambiguous. */
function parseRequestId(value: DerValue | undefined): number {
  const hex = derContent(value, TAG.integer).toString('hex');
  if (hex !== 'ff' && hex !== '00') throw malformed('its request id is that of another request');
  return hex === 'ff' ? NO_REQUEST_ID : 0;
}

function parseKeyPair(pair: DerValue): Buffer {
  const [certificate, ...rest] = derChildren(pair);
  if (certificate?.tag === 0xa1) throw unsupported('the certificate in it is encrypted');
  const [privateKey] = fieldsAmong(rest, [0xa0, 0xa1]);
  if (privateKey) throw malformed('it holds a private key, which was not asked for');
  return soleMember(certificate, 0xa0).raw;
}

function parseCertificateBody(content: DerValue): CertificateBody {
  const [caPubs, responses] = fieldsOf(content, 0xa1, TAG.sequence);
  const [id, status, pair] = fieldsOf(soleMember(responses), TAG.integer, TAG.sequence, TAG.sequence, TAG.octetString);
  return {
    type: 'cp',
    requestId: parseRequestId(id),
    ...parseStatusInfo(status),
    certificate: pair ? parseKeyPair(pair) : null,
    caPubs: parseCertificates(caPubs),
  };
}

function parseBody(body: DerValue): ResponseBody {
  switch (body.tag) {
    case BODY.cp:
      return parseCertificateBody(soleMember(body));
    case BODY.error: {
      const [status, , details] = fieldsOf(soleMember(body), TAG.sequence, TAG.integer, TAG.sequence);
      return { type: 'error', ...parseStatusInfo(status, details) };
    }
    case BODY.pollRep: {
      const entry = soleMember(soleMember(body), TAG.sequence);
      const [id, seconds, reason] = fieldsOf(entry, TAG.integer, TAG.integer, TAG.sequence);
      return {
        type: 'pollRep',
        requestId: parseRequestId(id),
        seconds: derNumber(seconds),
        reason: parseFreeText(reason),
      };
    }
    case BODY.pkiConf:
      if (derContent(soleMember(body), TAG.null).length > 0) throw notCmp();
      return { type: 'pkiConf' };
    default:
      throw malformed(`its body is of type ${body.tag & 0x1f}, which answers nothing that keysign asks`);
  }
}

function parseProtectionValue(tagged: DerValue): Buffer {
  const bits = derContent(soleMember(tagged), TAG.bitString);
  if (bits[0] !== 0) throw notCmp();
  return bits.subarray(1);
}

export function parseResponse(data: Buffer): CmpResponse {
  const [header, body, ...rest] = parseDerSequence(data);
  const [version, sender, recipient, ...optional] = derChildren(header);
  if (!header || !body || !sender || !recipient) throw notCmp();
  if (![2, 3].includes(derNumber(version))) throw unsupported(`it is of CMP version ${derNumber(version)}`);
  const [, algorithm, , , transactionId, senderNonce, recipientNonce] = fieldsAmong(optional, HEADER_TAGS);
  const [protection, extraCerts] = fieldsAmong(rest, [0xa0, 0xa1]);
  const octets = (tagged: DerValue | undefined): Buffer | null =>
    tagged ? derContent(soleMember(tagged), TAG.octetString) : null;
  return {
    sender,
    transactionId: octets(transactionId),
    senderNonce: octets(senderNonce),
    recipientNonce: octets(recipientNonce),
    body: parseBody(body),
    protection:
      algorithm && protection
        ? {
            algorithm: soleMember(algorithm),
            value: parseProtectionValue(protection),
            data: derSequence(header.raw, body.raw),
          }
        : null,
    extraCerts: parseCertificates(extraCerts),
  };
}
