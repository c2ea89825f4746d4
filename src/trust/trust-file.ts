// Splits a trust file into its kinds of content. One file may mix them.

import { parseArmor } from '../encoding/armor.js';
import { firstPacketTag, PACKET, type Packet, parsePackets } from '../encoding/packets.js';
import { decodeText, hasMixedEncodings } from '../encoding/text.js';
import { parseSshTime, type UtcOffset } from '../encoding/time.js';
import { KeysignError, unsupported } from '../errors.js';

export interface TrustFile {
  /** The packets of each OpenPGP block. */
  readonly openpgp: Packet[][];
  /** The text outside any armor. */
  readonly text: string;
  /** Where it does, lines that are not understood are taken for remarks around the armor. */
  readonly hasArmor: boolean;
}

const OPENPGP_STARTS: readonly (number | null)[] = [PACKET.publicKey, PACKET.secretKey, PACKET.signature];

function isBinaryOpenPgp(data: Buffer): boolean {
  // A principal may begin with a letter that reads as a packet tag, but no version number follows it.
  return OPENPGP_STARTS.includes(firstPacketTag(data)) && data.subarray(2, 7).some((byte) => byte >= 2 && byte <= 6);
}

export function splitTrustFile(data: Buffer): TrustFile {
  if (isBinaryOpenPgp(data)) return { openpgp: [parsePackets(data)], text: '', hasArmor: false };
  if (data.toString('latin1', 8, 12) === 'KBXf')
    throw unsupported("it is GnuPG's own keybox", 'to get its certificates, run: gpg --armor --export');
  if (hasMixedEncodings(data))
    throw new KeysignError('malformed', 'it is not text in one encoding', 'save the whole file as UTF-8');
  const { blocks, outside } = parseArmor(decodeText(data), { ownLine: true });
  const openpgp = blocks.map(({ label, data: content }) => {
    if (/^PGP ((PUBLIC|PRIVATE) KEY BLOCK|SIGNATURE)$/.test(label)) return parsePackets(content);
    throw unsupported(
      `it holds a ${label} block, which has no place in a trust file`,
      'list SSH keys as lines of text, and OpenPGP keys as gpg --export writes them',
    );
  });
  return { openpgp, text: outside, hasArmor: blocks.length > 0 };
}

/** Whether the file is in one of the binary forms, to which no line can be added. */
export function isBinaryTrustFile(data: Buffer): boolean {
  return isBinaryOpenPgp(data) || hasMixedEncodings(data);
}

/** `FINGERPRINT valid-before="TIME"` retires a certificate, as that option does an SSH key. Null for any other line. */
export function parseRetirement(line: string, utcOffset: UtcOffset): { fingerprint: string; time: number } | null {
  const [, fingerprint, rest = ''] = /^([0-9a-f]{40}|[0-9a-f]{64})\s+(valid-.*)$/i.exec(line) ?? [];
  if (!fingerprint) return null;
  const time = parseSshTime(/^valid-before="(\w+)"\s*(#.*)?$/i.exec(rest)?.[1] ?? '', utcOffset);
  if (time === null)
    throw new KeysignError(
      'malformed',
      `the line that retires ${fingerprint} must end in valid-before="YYYYMMDD[HHMM[SS]][Z]"`,
    );
  return { fingerprint: fingerprint.toUpperCase(), time };
}
