// Splits a trust file into its kinds of content. One file may mix them.

import { parseArmor } from '../../encoding/armor.js';
import { derChildren, parseDerSequence, refusePkcs7, TAG } from '../../encoding/der.js';
import { firstPacketTag, PACKET, type Packet, parsePackets } from '../../encoding/packets.js';
import { decodeText, hasMixedEncodings } from '../../encoding/text.js';
import { parseSshTime, type UtcOffset } from '../../encoding/time.js';
import { KeysignError, unsupported } from '../../errors.js';
import { isKeybox } from '../../gnupg/keybox.js';

/** The content of a trust file, and what to call it. */
export interface TrustSource {
  readonly data: Buffer;
  readonly label: string;
}

export interface TrustFile {
  /** The packets of each OpenPGP block. */
  readonly openpgp: Packet[][];
  /** X.509 certificates and CRLs, as DER. */
  readonly certificates: Buffer[];
  readonly crls: Buffer[];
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

function isDer(data: Buffer): boolean {
  return data[0] === TAG.sequence && (data[1] ?? 0) > 0x80 && (data[1] ?? 0) <= 0x84;
}

/** A CRL has a time among its own fields, where a certificate has two inside another. */
function isCrl(data: Buffer): boolean {
  return derChildren(parseDerSequence(data)[0]).some(({ tag }) => tag === TAG.utcTime || tag === TAG.generalizedTime);
}

const NOTHING: TrustFile = { openpgp: [], certificates: [], crls: [], text: '', hasArmor: false };

export function splitTrustFile(data: Buffer): TrustFile {
  if (isBinaryOpenPgp(data)) return { ...NOTHING, openpgp: [parsePackets(data)] };
  refusePkcs7(data);
  if (isDer(data)) return { ...NOTHING, [isCrl(data) ? 'crls' : 'certificates']: [data] };
  if (isKeybox(data))
    throw unsupported("it is GnuPG's own keybox", 'to get its certificates, run: gpg --armor --export');
  if (hasMixedEncodings(data))
    throw new KeysignError('malformed', 'it is not text in one encoding', 'save the whole file as UTF-8');
  const { blocks, outside } = parseArmor(decodeText(data), { ownLine: true });
  const labelled = (wanted: string): Buffer[] =>
    blocks.filter(({ label }) => label === wanted).map((block) => block.data);
  const openpgp = blocks
    .filter(({ label }) => label !== 'CERTIFICATE' && label !== 'X509 CRL')
    .map(({ label, data: content }) => {
      if (/^PGP ((PUBLIC|PRIVATE) KEY BLOCK|SIGNATURE)$/.test(label)) return parsePackets(content);
      refusePkcs7(content);
      throw unsupported(
        `it holds a ${label} block, which has no place in a trust file`,
        'list SSH keys as lines of text, OpenPGP keys as gpg --export writes them, and X.509 certificates as PEM or DER',
      );
    });
  return {
    openpgp,
    certificates: labelled('CERTIFICATE'),
    crls: labelled('X509 CRL'),
    text: outside,
    hasArmor: blocks.length > 0,
  };
}

/** Whether the file is in one of the binary forms, to which no line can be added. */
export function isBinaryTrustFile(data: Buffer): boolean {
  return isBinaryOpenPgp(data) || isDer(data) || hasMixedEncodings(data);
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
