// Walks through ASN.1 in DER or BER as it streams by, for CMS messages whose content is too large to hold.
import { DerValue, TAG } from '../../encoding/der.js';
import { KeysignError, malformed } from '../../errors.js';
import { type Limit, overLimit, refuseCrumbs } from '../../limits.js';
import type { MessageInput } from './input.js';

export const EXPLICIT = 0xa0;
const IN_PIECES = 0x20;
const MAX_PIECE_DEPTH = 8;
const LONGEST_HEADER = 8;

interface BerHeader {
  readonly tag: number;
  readonly size: number;
  /** Null for BER's indefinite length. */
  readonly length: number | null;
}

/** Where a value that has been entered ends; null if two zero bytes end it. */
export type BerEnd = number | null;

export function damaged(): KeysignError {
  return malformed('the CMS message is damaged or cut short');
}

export function parseHeader(data: Buffer): BerHeader {
  const [tag, first] = data;
  if (tag === undefined || first === undefined) throw damaged();
  if (first <= 0x80) return { tag, size: 2, length: first === 0x80 ? null : first };
  const size = 2 + first - 0x80;
  if (size > Math.min(data.length, LONGEST_HEADER)) throw damaged();
  return { tag, size, length: data.readUIntBE(2, size - 2) };
}

export async function enter(input: MessageInput, tag: number): Promise<BerEnd> {
  const header = parseHeader(await input.peek(LONGEST_HEADER));
  if (header.tag !== tag) throw damaged();
  input.skip(header.size);
  return header.length === null ? null : input.position + header.length;
}

export async function isOver(input: MessageInput, end: BerEnd): Promise<boolean> {
  return end === null ? (await input.peek(2)).toString('hex') === '0000' : input.position >= end;
}

export async function leave(input: MessageInput, end: BerEnd): Promise<void> {
  if (end === null ? !(await isOver(input, end)) : input.position !== end) throw damaged();
  if (end === null) input.skip(2);
}

/** Reads one whole value that is not the content, and so is small enough to hold in memory. */
export async function takeWithin(input: MessageInput, limit: Limit, subject: string): Promise<DerValue> {
  const { size, length } = parseHeader(await input.peek(LONGEST_HEADER));
  if ((length ?? 0) > limit.bytes) throw overLimit(subject, limit);
  const data = Buffer.from(await input.peek(length === null ? limit.bytes : size + length));
  const value = new DerValue(data, 0, data.length);
  input.skip(value.end);
  return value;
}

/** An OCTET STRING's bytes, which BER may give in pieces. `tag` is for one that is tagged implicitly. */
export async function* readOctets(
  input: MessageInput,
  tag: number = TAG.octetString,
  tally: { pieces: number } = { pieces: 0 },
  depth = 1,
): AsyncGenerator<Buffer> {
  if (depth > MAX_PIECE_DEPTH)
    throw new KeysignError('limit', `the content's pieces are nested more than ${MAX_PIECE_DEPTH} deep, the limit`);
  refuseCrumbs(++tally.pieces, input.position, 'ASN.1 values');
  if ((await input.peek(1))[0] === (tag | IN_PIECES)) {
    const end = await enter(input, tag | IN_PIECES);
    while (!(await isOver(input, end))) yield* readOctets(input, TAG.octetString, tally, depth + 1);
    return await leave(input, end);
  }
  const end = await enter(input, tag);
  if (end === null) throw damaged();
  yield* input.stream(end - input.position);
}
