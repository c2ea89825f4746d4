// Splits a trust file into its kinds of content. One file may mix them.

import { parseArmor } from '../../encoding/armor.js';
import { TAG } from '../../encoding/der.js';
import { PACKET, type Packet, parsePackets, startsWithPacket } from '../../encoding/packets.js';
import { decodeText, hasMixedEncodings } from '../../encoding/text.js';
import {
  isPkcs7,
  isX509Label,
  unwrapX509,
  type WrappedCertificate,
  type X509Contents,
} from '../../encoding/x509-files.js';
import { KeysignError, unsupported } from '../../errors.js';
import { isKeybox } from '../../gnupg/keybox.js';
import { refuseCrumbs } from '../../limits.js';

/** The content of a trust file, and what to call it. */
export interface TrustSource {
  readonly data: Buffer;
  readonly label: string;
}

export interface TrustFile extends X509Contents {
  /** The packets of each OpenPGP block. */
  readonly openpgp: Packet[][];
  /** The text outside any armor. */
  readonly text: string;
  /** If true, lines that are not understood are taken for remarks around the armor. */
  readonly hasArmor: boolean;
}

function isBinaryOpenPgp(data: Buffer): boolean {
  return startsWithPacket(data, [PACKET.publicKey, PACKET.secretKey, PACKET.signature]);
}

function isDer(data: Buffer): boolean {
  return isPkcs7(data) || (data[0] === TAG.sequence && (data[1] ?? 0) > 0x80 && (data[1] ?? 0) <= 0x84);
}

function parseOpenPgpBlock(label: string, content: Buffer): Packet[] {
  if (/^PGP ((PUBLIC|PRIVATE) KEY BLOCK|SIGNATURE)$/.test(label)) return parsePackets(content);
  throw unsupported(
    `it holds a ${label} block, which has no place in a trust file`,
    'list SSH keys as lines of text, OpenPGP keys as gpg --export writes them, and X.509 certificates as PEM, DER or PKCS#7',
  );
}

function tally(parts: Parameters<typeof refuseCrumbs>[2]): (count: number, bytes: number) => void {
  const total = { count: 0, bytes: 0 };
  return (count, bytes) => {
    total.count += count;
    total.bytes += bytes;
    refuseCrumbs(total.count, total.bytes, parts);
  };
}

const NOTHING: TrustFile = { openpgp: [], certificates: [], crls: [], text: '', hasArmor: false };

export function splitTrustFile(data: Buffer): TrustFile {
  if (isBinaryOpenPgp(data)) return { ...NOTHING, openpgp: [parsePackets(data)] };
  if (isDer(data)) return { ...NOTHING, ...unwrapX509(data) };
  if (isKeybox(data))
    throw unsupported("it is GnuPG's own keybox", 'to get its certificates, run: gpg --armor --export');
  if (hasMixedEncodings(data))
    throw new KeysignError('malformed', 'it is not text in one encoding', 'save the whole file as UTF-8');
  const { blocks, outside } = parseArmor(decodeText(data), { ownLine: true });
  const file = { openpgp: [] as Packet[][], certificates: [] as WrappedCertificate[], crls: [] as Buffer[] };
  // The limit on tiny packets and values applies to the whole file, as splitting it into blocks would otherwise evade
  // it.
  const [packets, values] = [tally('OpenPGP packets'), tally('ASN.1 values')];
  for (const { label, data: content } of blocks) {
    if (isX509Label(label)) {
      const { certificates, crls } = unwrapX509(content, label);
      values(certificates.length + crls.length, content.length);
      for (const certificate of certificates) file.certificates.push(certificate);
      for (const crl of crls) file.crls.push(crl);
    } else {
      const block = parseOpenPgpBlock(label, content);
      packets(block.length, content.length);
      file.openpgp.push(block);
    }
  }
  return { ...file, text: outside, hasArmor: blocks.length > 0 };
}

/** Whether the file is in one of the binary forms, to which no line can be added. */
export function isBinaryTrustFile(data: Buffer): boolean {
  return isBinaryOpenPgp(data) || isDer(data) || hasMixedEncodings(data);
}
