// The part of DER (X.690) that keys need. It reads one level at a time, so nesting in the input costs no stack.
import { malformed } from '../errors.js';
import { ByteReader, fromBigInt, signedInteger, stripZeros } from './bytes.js';

export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  null: 0x05,
  oid: 0x06,
  utf8String: 0x0c,
  sequence: 0x30,
} as const;

export interface DerValue {
  readonly tag: number;
  readonly content: Buffer;
}

/** The values that stand one after another in `data`. */
export function parseDerValues(data: Buffer): DerValue[] {
  const reader = new ByteReader(data, 'the ASN.1 data');
  const values: DerValue[] = [];
  while (reader.remaining > 0) {
    const tag = reader.uint8();
    let length = reader.uint8();
    if ((tag & 0x1f) === 0x1f || length === 0x80 || length > 0x84) throw malformed('the ASN.1 data is not DER');
    if (length > 0x80) length = reader.take(length - 0x80).readUIntBE(0, length - 0x80);
    values.push({ tag, content: reader.take(length) });
  }
  return values;
}

export function derContent(value: DerValue | undefined, tag: number): Buffer {
  if (value?.tag !== tag) throw malformed('the ASN.1 data does not have the expected structure');
  return value.content;
}

export function derChildren(value: DerValue | undefined, tag: number = TAG.sequence): DerValue[] {
  return parseDerValues(derContent(value, tag));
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
