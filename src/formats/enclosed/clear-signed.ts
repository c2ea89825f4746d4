// Reads clear-signed text: RFC 9580 section 7.
import { HASH_IDS, SIGNATURE_TYPE } from '../../crypto/openpgp/signature.js';
import { armorChecksum } from '../../encoding/armor.js';
import { ByteReader } from '../../encoding/bytes.js';
import { readPacket } from '../../encoding/packets.js';
import { malformed } from '../../errors.js';
import { KIB } from '../../limits.js';
import { BEGIN_CLEARTEXT, hashHeaderName } from '../openpgp/cleartext.js';
import { OPENPGP_LABEL } from '../openpgp/detached.js';
import { type FoundSignature, parseUnarmored } from '../read.js';
import type { MessageInput } from './input.js';
import { coveringEveryByte, type Wrapping } from './reader.js';
import {
  Block,
  collectSignature,
  expectFirstLine,
  lineEndOf,
  readArmorHeaders,
  readHeaderLines,
  readLastArmor,
  trimEnd,
} from './text.js';

const HASH_NAMES: readonly string[] = ['MD5', ...[...HASH_IDS.values()].map(hashHeaderName)];

const BEGIN_SIGNATURE = `-----BEGIN ${OPENPGP_LABEL}-----`;
/** What `gpg --not-dash-escaped` writes. Any other text in this header could be anybody's. */
const NOT_DASH_ESCAPED = /^NotDashEscaped: You need (gpg|GnuPG) to verify this message$/;

/** A header that is harmless if a shell runs the file, such as `Version: GnuPG v1.4.12 (GNU/Linux)`. */
const INERT_HEADER = /^(Version|Comment|Charset):([\w .,:/@+-]|\(\w[\w ./-]*\))*$/;
/** Base64 as tools write it: full lines, a last one and the checksum. Short lines could spell commands. */
const REGULAR_BASE64 = /^([A-Za-z0-9+/]{60,}\n)*[A-Za-z0-9+/]*={0,2}\n?(=[A-Za-z0-9+/]{4}\n)?$/;
/** Enough for the issuer's key id and fingerprint, and too little to fill a line of base64. */
const MAX_INERT_UNHASHED_BYTES = 40;
const MAX_INERT_ARMOR_BYTES = 64 * KIB;

/** Headers are not signed, yet look signed to a reader. So only `Hash` headers with known hashes are allowed. */
function parseHashHeaders(lines: readonly string[]): string[] {
  return lines.flatMap((line) => {
    const names = line.startsWith('Hash: ') ? line.slice(6).split(',') : [''];
    const known = names.map((name) => name.trim().toUpperCase());
    if (known.every((name) => HASH_NAMES.includes(name))) return known;
    throw malformed('the clear-signed message has a header that names no hash, and is not signed');
  });
}

function refuseMisfit(signature: FoundSignature, hashes: readonly string[]): void {
  if (!('packet' in signature)) return;
  if (signature.packet.type !== SIGNATURE_TYPE.text)
    throw malformed('the signature under the clear-signed text is not one for text');
  const hash = HASH_IDS.get(signature.packet.hashId);
  if (hash && hashes.length > 0 && !hashes.includes(hashHeaderName(hash)))
    throw malformed(`the Hash header does not name ${hashHeaderName(hash)}, which the signature uses`);
}

/** As in gpg, each line keeps its kind of line end, and loses the blanks before it. Returns the last line end. */
async function* readText(input: MessageInput): AsyncGenerator<Buffer, string> {
  const block = new Block();
  for (let lineEnd = ''; ; ) {
    const line = await input.requireLine();
    if (line.startsWith('-----')) {
      if (trimEnd(line) !== BEGIN_SIGNATURE)
        throw malformed('the clear-signed text has a line of armor in it that is not escaped');
      yield block.take();
      return lineEnd;
    }
    if (block.add(lineEnd + trimEnd(line.startsWith('- ') ? line.slice(2) : line))) yield block.take();
    lineEnd = lineEndOf(line);
  }
}

/** With `NotDashEscaped`, every byte up to the signature is signed as it stands, the last line end too. */
async function* readUnescapedText(input: MessageInput): AsyncGenerator<Buffer, string> {
  const block = new Block();
  for (let line = await input.requireLine(); trimEnd(line) !== BEGIN_SIGNATURE; line = await input.requireLine())
    if (block.add(line)) yield block.take();
  yield block.take();
  return '';
}

/**
 * Whether the unsigned parts leave no room for a command or an archive. Anybody can rewrite the armor, and add unhashed
 * subpackets or ignorable packets. `armor` starts after the BEGIN line, and `data` is its decoded content.
 */
function isInert(armor: string, data: Buffer, signatures: readonly FoundSignature[]): boolean {
  const reader = new ByteReader(data, 'the signature');
  let packets = 0;
  for (; reader.remaining > 0; packets++) readPacket(reader);
  const end = armor.indexOf('-----END');
  const lines = armor.slice(0, Math.max(end, 0)).split(/\r?\n/);
  const blank = lines.indexOf('');
  const hasLittleUnhashed = (one: FoundSignature): boolean =>
    'packet' in one &&
    one.packet.unhashed.reduce((sum, { data }) => sum + data.length + 2, 0) <= MAX_INERT_UNHASHED_BYTES;
  return (
    end >= 0 &&
    packets === signatures.length &&
    lines.slice(0, blank).every((line) => INERT_HEADER.test(line)) &&
    REGULAR_BASE64.test(lines.slice(blank + 1).join('\n')) &&
    signatures.every(hasLittleUnhashed)
  );
}

export async function* readClearSigned(input: MessageInput): AsyncGenerator<Uint8Array, Wrapping> {
  await expectFirstLine(input, BEGIN_CLEARTEXT);
  const headers = await readHeaderLines(input);
  const isEscaped = !headers.some((line) => NOT_DASH_ESCAPED.test(line));
  const hashes = parseHashHeaders(headers.filter((line) => !NOT_DASH_ESCAPED.test(line)));
  const lastLineEnd = yield* isEscaped ? readText(input) : readUnescapedText(input);
  const armor = (await input.peek(MAX_INERT_ARMOR_BYTES)).toString('latin1');
  const notCovered = await readArmorHeaders(input, OPENPGP_LABEL);
  const [data, checksum] = await collectSignature(readLastArmor(input, OPENPGP_LABEL));
  if (checksum && checksum !== armorChecksum(data))
    throw malformed("the signature is damaged: its armor's checksum is wrong");
  const signatures = parseUnarmored([['openpgp', data]]);
  for (const signature of signatures) refuseMisfit(signature, hashes);
  return {
    signatures: isEscaped ? signatures : coveringEveryByte(signatures),
    lastLineEnd,
    dropsCarriageReturns: !isEscaped,
    isInert: isInert(armor, data, signatures),
    notCovered,
  };
}
