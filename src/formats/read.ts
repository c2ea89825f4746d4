// Parses a signature file of any format.

import type { SignaturePacket } from '../crypto/openpgp/signature.js';
import type { Format } from '../crypto/signer.js';
import type { SshIdentity } from '../crypto/ssh/identity.js';
import { type ArmorBlock, armorChecksum, parseArmor } from '../encoding/armor.js';
import { decodeText } from '../encoding/text.js';
import { KeysignError, malformed, unsupported } from '../errors.js';
import { MAX_SIGNATURES, overLimit, SIGNATURE_LIMIT } from '../limits.js';
import { parseDetached } from './openpgp/detached.js';
import { SIGNATURE_LABELS } from './signature.js';
import { binaryFormat } from './sniff.js';
import { parseSshsig, type Sshsig } from './ssh/sshsig.js';

export type ParsedSignature =
  | { readonly format: 'ssh'; readonly sshsig: Sshsig }
  | { readonly format: 'openpgp'; readonly packet: SignaturePacket };

function unarmor({ label, data, checksum }: ArmorBlock): [Format, Buffer] {
  const format = SIGNATURE_LABELS.get(label);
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
