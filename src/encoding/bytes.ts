import { malformed } from '../errors.js';

export const EMPTY: Buffer = Buffer.alloc(0);

/** Reads big-endian fields from a buffer, and never past its end. Results share the buffer's memory. */
export class ByteReader {
  readonly #data: Buffer;
  /** What the bytes are, for errors: "the signature". */
  readonly subject: string;
  #offset = 0;

  constructor(data: Buffer, subject: string) {
    this.#data = data;
    this.subject = subject;
  }

  get remaining(): number {
    return this.#data.length - this.#offset;
  }

  #advance(length: number): number {
    if (length > this.remaining) throw malformed(`${this.subject} is cut short`);
    this.#offset += length;
    return this.#offset - length;
  }

  take(length: number): Buffer {
    return this.#data.subarray(this.#advance(length), this.#offset);
  }

  uint8(): number {
    return this.#data[this.#advance(1)] ?? 0;
  }

  uint16(): number {
    return this.#data.readUInt16BE(this.#advance(2));
  }

  uint32(): number {
    return this.#data.readUInt32BE(this.#advance(4));
  }

  uint64(): bigint {
    return this.#data.readBigUInt64BE(this.#advance(8));
  }

  rest(): Buffer {
    return this.take(this.remaining);
  }

  /** Everything read so far. */
  consumed(): Buffer {
    return this.#data.subarray(0, this.#offset);
  }

  end(): void {
    if (this.remaining > 0) throw malformed(`${this.subject} has stray bytes at its end`);
  }
}

export function uint16(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(2);
  bytes.writeUInt16BE(value);
  return bytes;
}

export function uint32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** The same bytes as a Buffer, without a copy; text becomes UTF-8. */
export function asBuffer(data: Uint8Array | string): Buffer {
  if (typeof data === 'string') return Buffer.from(data);
  return Buffer.isBuffer(data) ? data : Buffer.from(data.buffer, data.byteOffset, data.byteLength);
}

/** Decodes as UTF-8 some bytes that were read as Latin-1. */
export function latin1AsUtf8(text: string): string {
  return /[\x80-\xff]/.test(text) ? Buffer.from(text, 'latin1').toString() : text;
}

export function startsWith(data: Buffer, prefix: Buffer): boolean {
  return data.subarray(0, prefix.length).equals(prefix);
}

export function stripZeros(integer: Buffer): Buffer {
  let start = 0;
  while (integer[start] === 0) start++;
  return start === 0 ? integer : integer.subarray(start);
}

/** An unsigned integer in exactly `length` bytes. */
export function padInteger(integer: Buffer, length: number): Buffer {
  const digits = stripZeros(integer);
  if (digits.length > length) throw malformed('a number is too large for its key');
  return digits.length === length ? digits : Buffer.concat([Buffer.alloc(length - digits.length), digits]);
}

/** A secret number from a device, which may have left out leading zeros. Unlike `padInteger`, it looks at no byte. */
export function widened(integer: Buffer, length: number): Buffer {
  return Buffer.concat([Buffer.alloc(length), integer]).subarray(-length);
}

/** An unsigned integer in the shortest two's-complement form; zero is empty. */
export function signedInteger(integer: Buffer): Buffer {
  const digits = stripZeros(integer);
  return (digits[0] ?? 0) & 0x80 ? Buffer.concat([Buffer.of(0), digits]) : digits;
}

export function bitLength(integer: Buffer): number {
  const digits = stripZeros(integer);
  return digits.length === 0 ? 0 : digits.length * 8 - (Math.clz32(digits.readUInt8(0)) - 24);
}

export function toBigInt(integer: Buffer): bigint {
  return BigInt(`0x0${integer.toString('hex')}`);
}

export function fromBigInt(value: bigint): Buffer {
  const hex = value.toString(16);
  return Buffer.from(hex.length % 2 === 0 ? hex : `0${hex}`, 'hex');
}

export function upperHex(data: Buffer): string {
  return data.toString('hex').toUpperCase();
}

/** Null unless the text is exactly the base64 of some bytes: Node's own decoder skips what it does not know. */
export function parseBase64(text: string): Buffer | null {
  const data = Buffer.from(text, 'base64');
  return data.toString('base64') === text ? data : null;
}
