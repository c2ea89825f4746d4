// The part of DER and BER (X.690) that keys, certificates and CMS need. It reads one level at a time.
import { KeysignError, malformed } from '../errors.js';
import { refuseCrumbs } from '../limits.js';
import { fromBigInt, signedInteger, stripZeros, toBigInt } from './bytes.js';

export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  null: 0x05,
  oid: 0x06,
  utf8String: 0x0c,
  ia5String: 0x16,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  set: 0x31,
} as const;
const CONSTRUCTED = 0x20;
const MAX_DEPTH = 64;

/**
 * One ASN.1 value, as offsets into a buffer. Most values are only skipped, so no slice is made until it is asked for.
 */
export class DerValue {
  // `declare` emits no field initializers, which would set each field twice for every value.
  declare readonly tag: number;
  declare readonly data: Buffer;
  declare readonly start: number;
  declare readonly contentStart: number;
  declare readonly contentEnd: number;
  declare readonly end: number;

  /** The value at `start`, which must end by `limit`. */
  constructor(data: Buffer, start: number, limit: number, depth = 1) {
    if (depth > MAX_DEPTH) throw tooDeep();
    if (start + 2 > limit) throw cutShort();
    const tag = data[start] ?? 0;
    const first = data[start + 1] ?? 0;
    if ((tag & 0x1f) === 0x1f || first > 0x84 || (first === 0x80 && !(tag & CONSTRUCTED)))
      throw malformed('the ASN.1 data is damaged');
    const contentStart = start + 2 + Math.max(0, first - 0x80);
    if (contentStart > limit) throw cutShort();
    let contentEnd = contentStart;
    if (first !== 0x80) contentEnd += first < 0x80 ? first : data.readUIntBE(start + 2, first - 0x80);
    // BER's indefinite length, which gpgsm and Windows write: the content runs up to two zero bytes.
    else
      while (data[contentEnd] !== 0 || data[contentEnd + 1] !== 0)
        contentEnd = new DerValue(data, contentEnd, limit, depth + 1).end;
    this.tag = tag;
    this.data = data;
    this.start = start;
    this.contentStart = contentStart;
    this.contentEnd = contentEnd;
    this.end = first === 0x80 ? contentEnd + 2 : contentEnd;
    if (this.end > limit) throw cutShort();
  }

  get content(): Buffer {
    return this.data.subarray(this.contentStart, this.contentEnd);
  }

  /** With its tag and length, as signatures cover it. */
  get raw(): Buffer {
    return this.data.subarray(this.start, this.end);
  }
}

function tooDeep(): KeysignError {
  return new KeysignError('limit', `the ASN.1 data is nested more than ${MAX_DEPTH} deep, which is the limit`);
}

function cutShort(): KeysignError {
  return malformed('the ASN.1 data is cut short');
}

/** The values that stand one after another in `data`, one at a time. */
export function* eachDerValue(data: Buffer): Generator<DerValue> {
  for (let start = 0, count = 1; start < data.length; count++) {
    const value = new DerValue(data, start, data.length);
    start = value.end;
    refuseCrumbs(count, start, 'ASN.1 values');
    yield value;
  }
}

export function parseDerValues(data: Buffer, from = 0, to: number = data.length): DerValue[] {
  const values: DerValue[] = [];
  for (let start = from; start < to; ) {
    const value = new DerValue(data, start, to);
    start = value.end;
    refuseCrumbs(values.push(value), start - from, 'ASN.1 values');
  }
  return values;
}

function withTag(value: DerValue | undefined, tag: number): DerValue {
  if (value?.tag !== tag) throw malformed('the ASN.1 data does not have the expected structure');
  return value;
}

/** An OCTET STRING's bytes, which BER may give in pieces. `tag` is for one that is tagged implicitly. */
export function derOctets(value: DerValue | undefined, tag: number = TAG.octetString, depth = 1): Buffer {
  if (depth > MAX_DEPTH) throw tooDeep();
  if (value?.tag !== (tag | CONSTRUCTED)) return derContent(value, tag);
  return Buffer.concat(parseDerValues(value.content).map((piece) => derOctets(piece, TAG.octetString, depth + 1)));
}

/** An object identifier, as the hex of its content bytes. */
export function derOidOf(value: DerValue | undefined): string {
  const { data, contentStart, contentEnd } = withTag(value, TAG.oid);
  return data.toString('hex', contentStart, contentEnd);
}

/** A small INTEGER, such as a count or a version. */
export function derNumber(value: DerValue | undefined): number {
  return Number(toBigInt(derUnsigned(value).subarray(0, 8)));
}

export function derContent(value: DerValue | undefined, tag: number): Buffer {
  return withTag(value, tag).content;
}

/** The member that has this tag, among optional ones. */
export function derMember(members: readonly DerValue[], tag: number): DerValue | undefined {
  return members.find((member) => member.tag === tag);
}

export function derChildren(value: DerValue | undefined, tag: number = TAG.sequence): DerValue[] {
  const { data, contentStart, contentEnd } = withTag(value, tag);
  return parseDerValues(data, contentStart, contentEnd);
}

/** The members of the one SEQUENCE that fills `data`. */
export function parseDerSequence(data: Buffer): DerValue[] {
  const values = parseDerValues(data);
  if (values.length > 1) throw malformed('the ASN.1 data has stray bytes at its end');
  return derChildren(values[0]);
}

export function derUnsigned(value: DerValue | undefined): Buffer {
  const content = derContent(value, TAG.integer);
  if ((content[0] ?? 0x80) & 0x80) throw malformed('the ASN.1 data holds an empty or negative number');
  return stripZeros(content);
}

export function der(tag: number, ...parts: Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  const length = fromBigInt(BigInt(content.length));
  const head = content.length < 0x80 ? [tag] : [tag, 0x80 + length.length];
  return Buffer.concat([Buffer.from(head), length, content]);
}

export function derSequence(...members: Buffer[]): Buffer {
  return der(TAG.sequence, ...members);
}

export function derInteger(unsigned: Buffer): Buffer {
  const content = signedInteger(unsigned);
  return der(TAG.integer, content.length > 0 ? content : Buffer.of(0));
}

/** An object identifier, given as the hex of its content bytes. */
export function derOid(hex: string): Buffer {
  return der(TAG.oid, Buffer.from(hex, 'hex'));
}
