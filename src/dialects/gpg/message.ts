// Recognizes an OpenPGP message by its start: RFC 9580 sections 6.2 and 10.3. In any doubt, the answer is no.
import { constants, inflateRawSync, inflateSync } from 'node:zlib';
import { ByteReader } from '../../encoding/bytes.js';
import { PACKET, readLength } from '../../encoding/packets.js';
import { tryParse } from '../../errors.js';
import { KIB } from '../../limits.js';

const SESSION_KEYS: readonly number[] = [1, 3];
/** Without and with an integrity check, and GnuPG's AEAD packet. */
const ENCRYPTED: readonly number[] = [9, 18, 20];
const WITH_DATA: readonly number[] = [...ENCRYPTED, PACKET.literal, PACKET.compressed];
/** Deflate expands a thousandfold at most, so this bounds the memory. */
const COMPRESSED_HEAD = 4 * KIB;

/** gpg is lenient with armor in ways of its own, so only the regular form counts. */
const ARMOR =
  /^-----BEGIN PGP (MESSAGE|SIGNED MESSAGE)-----[ \t\r]*\n(?:[\w-]+:[^\n]{0,999}\n)*[ \t\r]*\n((?:[A-Za-z0-9+/]{1,19999}={0,2}(?:=[A-Za-z0-9+/]{4})?[ \t\r]*\n)*)/;

/** Reads the next packet. For one that holds data, `body` is only as much of its first part as is in the buffer. */
function nextPacket(reader: ByteReader): { tag: number; body: Buffer } | null {
  const first = reader.uint8();
  if (!(first & 0x80)) return null;
  const isLegacy = !(first & 0x40);
  const tag = isLegacy ? (first >> 2) & 0x0f : first & 0x3f;
  const holdsData = WITH_DATA.includes(tag);
  const take = (length: number): Buffer => reader.take(holdsData ? Math.min(length, reader.remaining) : length);
  if (isLegacy) {
    const size = 1 << (first & 3);
    if (size === 8) return holdsData ? { tag, body: take(Infinity) } : null;
    return { tag, body: take(reader.take(size).readUIntBE(0, size)) };
  }
  const form = reader.uint8();
  if (form >= 224 && form < 255) return holdsData ? { tag, body: take(2 ** (form & 0x1f)) } : null;
  const length = Buffer.concat([Buffer.of(form), reader.take(form === 255 ? 4 : form < 192 ? 0 : 1)]);
  return { tag, body: take(readLength(new ByteReader(length, 'the length'), 'packet')) };
}

/** The start of what a compressed packet holds. Null for bzip2, which Node cannot read. */
function expand(body: Buffer): Buffer | null {
  const [algorithm, data] = [body[0], body.subarray(1, COMPRESSED_HEAD)];
  if (algorithm === 0) return data;
  const inflate = algorithm === 1 ? inflateRawSync : algorithm === 2 ? inflateSync : null;
  try {
    return inflate?.(data, { finishFlush: constants.Z_SYNC_FLUSH }) ?? null;
  } catch {
    return null;
  }
}

/**
 * Whether data comes before any plain signature packet. If the signature came first, gpg would look elsewhere for data.
 */
function leadsToData(data: Buffer, mayBeCompressed: boolean): boolean {
  const reader = new ByteReader(data, 'the message');
  for (;;) {
    const packet = tryParse(() => nextPacket(reader));
    if (!packet) return false;
    const { tag, body } = packet;
    if (tag === PACKET.literal || ENCRYPTED.includes(tag)) return true;
    if (tag === PACKET.compressed) {
      const inside = mayBeCompressed ? expand(body) : null;
      return inside !== null && leadsToData(inside, false);
    }
    if (![...SESSION_KEYS, PACKET.marker, PACKET.onePassSignature].includes(tag)) return false;
  }
}

/** Whether this is the start of an encrypted message, or of one that encloses its data. */
export function startsMessage(head: Buffer): boolean {
  const text = head.toString('latin1');
  // A byte order mark is not a packet that gpg knows.
  if (/^(?!\xef\xbb\xbf)[\x80-\xff]/.test(text)) return leadsToData(head, true);
  // Text may come first, but nothing that gpg could take for the start of other armor.
  const start = text.indexOf('-----BEGIN');
  const armor = start === 0 || text[start - 1] === '\n' ? ARMOR.exec(text.slice(start)) : null;
  if (!armor) return false;
  return armor[1] === 'SIGNED MESSAGE' || leadsToData(Buffer.from(armor[2]?.split('=', 1)[0] ?? '', 'base64'), true);
}
