// Reads CMS signed data that holds its content, in DER or BER: RFC 5652 sections 5.1 and 5.2.
import { DerValue, der, derOid, derOidOf, derSequence, TAG } from '../../encoding/der.js';
import { KeysignError, malformed, tryParse, unsupported } from '../../errors.js';
import { overLimit, refuseCrumbs, SIGNATURE_LIMIT } from '../../limits.js';
import { CMS_OID } from '../x509/cms.js';
import type { MessageInput } from './input.js';
import type { Wrapping } from './reader.js';

const EXPLICIT = 0xa0;
const OCTETS_IN_PIECES = 0x24;
const MAX_PIECE_DEPTH = 8;
const LONGEST_HEADER = 8;
/** The fields after the content: certificates, CRLs and signers. */
const MAX_LAST_FIELDS = 3;

interface BerHeader {
  readonly tag: number;
  readonly size: number;
  /** Null for BER's indefinite length. */
  readonly length: number | null;
}

/** Where a value that has been entered ends; null if two zero bytes end it. */
type End = number | null;

function damaged(): KeysignError {
  return malformed('the CMS message is damaged or cut short');
}

function parseHeader(data: Buffer): BerHeader {
  const [tag, first] = data;
  if (tag === undefined || first === undefined) throw damaged();
  if (first <= 0x80) return { tag, size: 2, length: first === 0x80 ? null : first };
  const size = 2 + first - 0x80;
  if (size > Math.min(data.length, LONGEST_HEADER)) throw damaged();
  return { tag, size, length: data.readUIntBE(2, size - 2) };
}

/** Whether this is the start of CMS signed data that includes its content. */
export function startsAttached(head: Buffer): boolean {
  let offset = 0;
  const enter = (tag: number): End => {
    const header = parseHeader(head.subarray(offset));
    if (header.tag !== tag) throw damaged();
    offset += header.size;
    return header.length === null ? null : offset + header.length;
  };
  const pass = (): DerValue => {
    const value = new DerValue(head, offset, head.length);
    offset = value.end;
    return value;
  };
  return Boolean(
    tryParse(() => {
      enter(TAG.sequence);
      if (derOidOf(pass()) !== CMS_OID.signedData) return false;
      enter(EXPLICIT);
      enter(TAG.sequence);
      pass();
      pass();
      const end = enter(TAG.sequence);
      pass();
      return offset !== end && head[offset] === EXPLICIT;
    }),
  );
}

async function enter(input: MessageInput, tag: number): Promise<End> {
  const header = parseHeader(await input.peek(LONGEST_HEADER));
  if (header.tag !== tag) throw damaged();
  input.skip(header.size);
  return header.length === null ? null : input.position + header.length;
}

async function isOver(input: MessageInput, end: End): Promise<boolean> {
  return end === null ? (await input.peek(2)).toString('hex') === '0000' : input.position >= end;
}

async function leave(input: MessageInput, end: End): Promise<void> {
  if (end === null ? !(await isOver(input, end)) : input.position !== end) throw damaged();
  if (end === null) input.skip(2);
}

/** Reads one whole value that is not the content, and so is small enough to hold in memory. */
async function takeValue(input: MessageInput): Promise<DerValue> {
  const { size, length } = parseHeader(await input.peek(LONGEST_HEADER));
  if ((length ?? 0) > SIGNATURE_LIMIT.bytes) throw overLimit('the signature', SIGNATURE_LIMIT);
  const data = Buffer.from(await input.peek(length === null ? SIGNATURE_LIMIT.bytes : size + length));
  const value = new DerValue(data, 0, data.length);
  input.skip(value.end);
  return value;
}

async function* readOctets(input: MessageInput, tally: { pieces: number }, depth = 1): AsyncGenerator<Buffer> {
  if (depth > MAX_PIECE_DEPTH)
    throw new KeysignError('limit', `the content's pieces are nested more than ${MAX_PIECE_DEPTH} deep, the limit`);
  refuseCrumbs(++tally.pieces, input.position, 'ASN.1 values');
  if ((await input.peek(1))[0] === OCTETS_IN_PIECES) {
    const end = await enter(input, OCTETS_IN_PIECES);
    while (!(await isOver(input, end))) yield* readOctets(input, tally, depth + 1);
    return await leave(input, end);
  }
  const end = await enter(input, TAG.octetString);
  if (end === null) throw damaged();
  yield* input.stream(end - input.position);
}

async function* readContent(input: MessageInput): AsyncGenerator<Buffer> {
  const info = await enter(input, TAG.sequence);
  if (derOidOf(await takeValue(input)) !== CMS_OID.data)
    throw unsupported('the CMS message holds another kind of content than plain data');
  if (await isOver(input, info)) throw malformed('the CMS data is a detached signature, and holds no content');
  const content = await enter(input, EXPLICIT);
  yield* readOctets(input, { pieces: 0 });
  await leave(input, content);
  await leave(input, info);
}

export async function* readAttached(input: MessageInput): AsyncGenerator<Uint8Array, Wrapping> {
  const outer = await enter(input, TAG.sequence);
  if (derOidOf(await takeValue(input)) !== CMS_OID.signedData) throw malformed('this CMS data is not a signature');
  const wrapper = await enter(input, EXPLICIT);
  const signedData = await enter(input, TAG.sequence);
  const [version, hashes] = [await takeValue(input), await takeValue(input)];
  yield* readContent(input);
  const last: Buffer[] = [];
  while (last.length < MAX_LAST_FIELDS && !(await isOver(input, signedData))) last.push((await takeValue(input)).raw);
  for (const end of [signedData, wrapper, outer]) await leave(input, end);
  if (!(await input.isAtEnd())) throw malformed('a second message, or data that is not signed, follows the message');

  const detached = derSequence(version.raw, hashes.raw, derSequence(derOid(CMS_OID.data)), ...last);
  const data = derSequence(derOid(CMS_OID.signedData), der(EXPLICIT, detached));
  if (data.length > SIGNATURE_LIMIT.bytes) throw overLimit('the signature', SIGNATURE_LIMIT);
  return { signatures: [{ format: 'x509', data }], notCovered: [] };
}
