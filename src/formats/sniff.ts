// Tells a signature's format from how it begins.
import type { Format } from '../crypto/signer.js';
import { startsWith } from '../encoding/bytes.js';
import { firstPacket, PACKET } from '../encoding/packets.js';
import { decodeText } from '../encoding/text.js';
import { BUNDLE_LIMIT, KIB, type Limit, SIGNATURE_LIMIT } from '../limits.js';
import { SIGNATURE_LABELS } from './signature.js';
import { SSH_MAGIC } from './ssh/sshsig.js';

const MESSAGE_STARTS: readonly number[] = [PACKET.signature, PACKET.onePassSignature, PACKET.compressed];

export function binaryFormat(data: Buffer): Format | null {
  if (startsWith(data, SSH_MAGIC)) return 'ssh';
  // Text around armor may begin with a letter that reads as a packet tag.
  if (MESSAGE_STARTS.includes(firstPacket(data)?.tag ?? 0) && !data.includes('-----BEGIN ')) return 'openpgp';
  return data[0] === 0x30 && (data[1] ?? 0) >= 0x80 ? 'x509' : null;
}

/** The format that the content claims, even if it cannot be parsed. */
export function sniffFormat(data: Buffer): Format | null {
  const label = /-----BEGIN ([A-Z0-9# ]+)-----/.exec(decodeText(data.subarray(0, SIGNATURE_LIMIT.bytes)))?.[1];
  return binaryFormat(data) ?? SIGNATURE_LABELS.get(label ?? '') ?? null;
}

/** Whether it starts as a JSON object with a member that a Sigstore bundle has first, in any order or version. */
export function startsBundle(data: Buffer): boolean {
  const start = /^\s*\{\s*"(mediaType|verificationMaterial|messageSignature|dsseEnvelope|base64Signature)"/;
  return start.test(decodeText(data.subarray(0, KIB)));
}

export function signatureLimit(start: Buffer): Limit {
  return startsBundle(start) ? BUNDLE_LIMIT : SIGNATURE_LIMIT;
}
