// Tells a signature's format from its content, and parses it.
import type { SignaturePacket } from '../crypto/openpgp/signature.js';
import type { Format } from '../crypto/signer.js';
import type { SshIdentity } from '../crypto/ssh/identity.js';
import { type ArmorBlock, armorChecksum, parseArmor } from '../encoding/armor.js';
import { startsWith } from '../encoding/bytes.js';
import { firstPacketTag, PACKET } from '../encoding/packets.js';
import { decodeText } from '../encoding/text.js';
import { KeysignError, malformed, unsupported } from '../errors.js';
import { MAX_SIGNATURES, overLimit, SIGNATURE_LIMIT } from '../limits.js';
import { OPENPGP_LABEL, parseDetached } from './openpgp/detached.js';
import { parseSshsig, SSH_LABEL, SSH_MAGIC, type Sshsig } from './ssh/sshsig.js';

export type ParsedSignature =
  | { readonly format: 'ssh'; readonly sshsig: Sshsig }
  | { readonly format: 'openpgp'; readonly packet: SignaturePacket };

const LABELS: ReadonlyMap<string, Format> = new Map([
  [SSH_LABEL, 'ssh'],
  [OPENPGP_LABEL, 'openpgp'],
  ['PGP MESSAGE', 'openpgp'],
  ['SIGNED MESSAGE', 'x509'],
  ['PKCS7', 'x509'],
  ['CMS', 'x509'],
]);

const MESSAGE_STARTS: readonly (number | null)[] = [
  PACKET.signature,
  PACKET.onePassSignature,
  PACKET.compressed,
  PACKET.marker,
];

function binaryFormat(data: Buffer): Format | null {
  if (startsWith(data, SSH_MAGIC)) return 'ssh';
  // Text around armor may begin with a letter that reads as a packet tag.
  if (MESSAGE_STARTS.includes(firstPacketTag(data)) && !data.includes('-----BEGIN ')) return 'openpgp';
  return data[0] === 0x30 && (data[1] ?? 0) >= 0x80 ? 'x509' : null;
}

/** The format that the content claims, even if it cannot be parsed. */
export function sniffFormat(data: Buffer): Format | null {
  const label = /-----BEGIN ([A-Z0-9 ]+)-----/.exec(decodeText(data.subarray(0, SIGNATURE_LIMIT.bytes)))?.[1];
  return binaryFormat(data) ?? LABELS.get(label ?? '') ?? null;
}

function unarmor({ label, data, checksum }: ArmorBlock): [Format, Buffer] {
  const format = LABELS.get(label);
  if (!format) throw malformed(`this is a ${label} block, not a signature`);
  if (checksum && checksum !== armorChecksum(data))
    throw malformed("the signature is damaged: its armor's checksum is wrong");
  return [format, data];
}

function unwrap(data: Buffer): [Format, Buffer][] {
  const format = binaryFormat(data);
  if (format) return [[format, data]];
  const text = decodeText(data);
  if (text.includes('-----BEGIN PGP SIGNED MESSAGE-----'))
    throw malformed('this is a clear-signed message, not a detached signature');
  return parseArmor(text).blocks.map(unarmor);
}

/** Every signature in a file: at least one. */
export function parseSignatures(
  data: Buffer,
  readIdentity?: (blob: Buffer) => SshIdentity,
): [ParsedSignature, ...ParsedSignature[]] {
  if (data.length > SIGNATURE_LIMIT.bytes) throw overLimit('the signature', SIGNATURE_LIMIT);
  const tooMany = (): KeysignError =>
    new KeysignError('limit', `there are more than ${MAX_SIGNATURES} signatures, the limit for one file`);
  const blocks = unwrap(data);
  if (blocks.length > MAX_SIGNATURES) throw tooMany();
  const [first, ...others] = blocks.flatMap(([format, content]): ParsedSignature[] => {
    if (format === 'ssh') return [{ format, sshsig: parseSshsig(content, readIdentity) }];
    if (format === 'openpgp') return parseDetached(content).map((packet) => ({ format, packet }));
    throw unsupported('keysign does not verify X.509 signatures');
  });
  if (!first)
    throw malformed(data.length === 0 ? 'the signature is empty' : 'no signature was found in the signature file');
  if (others.length >= MAX_SIGNATURES) throw tooMany();
  return [first, ...others];
}
