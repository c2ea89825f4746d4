// Protocol Buffers' wire format, as far as a log entry needs it: numbers, and fields that hold bytes.
import { malformed } from '../errors.js';
import { ByteReader, EMPTY } from './bytes.js';

const VARINT = 0;
const BYTES = 2;

function readVarint(reader: ByteReader): bigint {
  let value = 0n;
  for (let shift = 0n; shift < 64n; shift += 7n) {
    const byte = reader.uint8();
    value |= BigInt(byte & 0x7f) << shift;
    if (byte < 0x80) return value;
  }
  throw malformed('a number in the protobuf data is too long');
}

/** One message. As in proto3, an absent field has its type's zero, and the last of a repeated one counts. */
export class ProtobufMessage {
  readonly #numbers = new Map<number, bigint>();
  readonly #bytes = new Map<number, Buffer[]>();

  constructor(data: Buffer) {
    const reader = new ByteReader(data, 'the protobuf data');
    while (reader.remaining > 0) {
      const tag = readVarint(reader);
      const [field, kind] = [Number(tag >> 3n), Number(tag & 7n)];
      if (kind !== VARINT && kind !== BYTES) throw malformed('the protobuf data has a field of an unexpected kind');
      const number = readVarint(reader);
      const value = kind === BYTES ? reader.take(Number(number)) : null;
      if (!value) this.#numbers.set(field, number);
      else if (!this.#bytes.get(field)?.push(value)) this.#bytes.set(field, [value]);
    }
  }

  /** In decimal, as protobuf's JSON has a 64-bit number. */
  number(field: number): string {
    return String(this.#numbers.get(field) ?? 0n);
  }

  all(field: number): Buffer[] {
    return this.#bytes.get(field) ?? [];
  }

  bytes(field: number): Buffer {
    return this.all(field).at(-1) ?? EMPTY;
  }

  message(field: number): ProtobufMessage | null {
    return this.#bytes.has(field) ? new ProtobufMessage(this.bytes(field)) : null;
  }
}
