// OpenPGP packet framing and integers: RFC 9580 sections 3.2 and 4.2.
import { malformed, tryParse } from '../errors.js';
import { refuseCrumbs } from '../limits.js';
import { ByteReader, bitLength, stripZeros, uint16, uint32 } from './bytes.js';

export const PACKET = {
  signature: 2,
  onePassSignature: 4,
  secretKey: 5,
  publicKey: 6,
  secretSubkey: 7,
  compressed: 8,
  marker: 10,
  literal: 11,
  trust: 12,
  userId: 13,
  publicSubkey: 14,
  userAttribute: 17,
  padding: 21,
} as const;

const FIRST_NON_CRITICAL = 40;

export interface Packet {
  readonly tag: number;
  readonly body: Buffer;
}

function tagIn(first: number): number | null {
  if (!(first & 0x80)) return null;
  return first & 0x40 ? first & 0x3f : (first >> 2) & 0x0f;
}

/** The tag of the packet that `data` starts with, or null if it starts with none. */
export function tagAtStart(data: Buffer): number | null {
  return tagIn(data[0] ?? 0);
}

const STREAMED = 'the OpenPGP data holds a packet of no fixed length, which only messages may have';

/** A length in the one-, two- or five-byte form. Subpackets may start the two-byte form with 224 to 254 too. */
export function readLength(reader: ByteReader, of: 'packet' | 'subpacket'): number {
  const first = reader.uint8();
  if (first < 192) return first;
  if (first === 255) return reader.uint32();
  if (first >= 224 && of === 'packet') throw malformed(STREAMED);
  return ((first - 192) << 8) + reader.uint8() + 192;
}

function readLegacyLength(reader: ByteReader, form: number): number {
  if (form === 3) throw malformed(STREAMED);
  return form === 0 ? reader.uint8() : form === 1 ? reader.uint16() : reader.uint32();
}

export function readPacket(reader: ByteReader): Packet {
  const first = reader.uint8();
  const tag = tagIn(first);
  if (!tag) throw malformed('the OpenPGP data holds something that is not a packet');
  if (tag === PACKET.compressed) throw malformed('the OpenPGP data holds a compressed packet, which keysign refuses');
  return { tag, body: reader.take(first & 0x40 ? readLength(reader, 'packet') : readLegacyLength(reader, first & 3)) };
}

/** Whether a reader must skip packets of this tag: RFC 9580 sections 4.3, 5.8 and 5.14. */
export function isIgnorable(tag: number | null): boolean {
  return tag === PACKET.marker || tag === PACKET.padding || (tag ?? 0) >= FIRST_NON_CRITICAL;
}

/** The first packet's tag and the data from there on, after any ignorable packets. Null if there is no such packet. */
export function firstPacket(data: Buffer): { tag: number; rest: Buffer } | null {
  const reader = new ByteReader(data, 'the OpenPGP data');
  for (;;) {
    const rest = data.subarray(data.length - reader.remaining);
    const tag = tagAtStart(rest);
    if (!isIgnorable(tag)) return tag === null ? null : { tag, rest };
    if (!tryParse(() => readPacket(reader))) return null;
  }
}

/** Whether the data is binary OpenPGP that opens with a key or a signature of one of these tags. */
export function startsWithPacket(data: Buffer, tags: readonly number[]): boolean {
  const first = firstPacket(data);
  // Text may begin with a letter that reads as a packet's tag, but no version number follows it.
  return Boolean(first && tags.includes(first.tag) && first.rest.subarray(2, 7).some((byte) => byte >= 2 && byte <= 6));
}

/** Parses all the packets, and leaves out the ignorable ones. */
export function parsePackets(data: Buffer): Packet[] {
  const reader = new ByteReader(data, 'the OpenPGP data');
  const packets: Packet[] = [];
  while (reader.remaining > 0) {
    const packet = readPacket(reader);
    if (!isIgnorable(packet.tag)) packets.push(packet);
    refuseCrumbs(packets.length, data.length - reader.remaining, 'OpenPGP packets');
  }
  return packets;
}

export function encodeLength(length: number): Buffer {
  if (length < 192) return Buffer.of(length);
  if (length < 8384) return uint16(length - 192 + (192 << 8));
  return Buffer.concat([Buffer.of(255), uint32(length)]);
}

export function encodePacket({ tag, body }: Packet): Buffer {
  return Buffer.concat([Buffer.of(0xc0 | tag), encodeLength(body.length), body]);
}

export function readMpi(reader: ByteReader): Buffer {
  return stripZeros(reader.take((reader.uint16() + 7) >> 3));
}

export function encodeMpi(integer: Buffer): Buffer {
  return Buffer.concat([uint16(bitLength(integer)), stripZeros(integer)]);
}
