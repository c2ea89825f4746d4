// SSH's data types: RFC 4251 section 5.
import { malformed } from '../errors.js';
import { asBuffer, ByteReader, signedInteger, stripZeros, uint32 } from './bytes.js';

export class SshReader extends ByteReader {
  string(): Buffer {
    return this.take(this.uint32());
  }

  text(): string {
    const text = this.string().toString();
    if (text.includes('\0')) throw malformed(`${this.subject} has a NUL inside a name`);
    return text;
  }

  /** A non-negative integer, without leading zeros however it was written. */
  mpint(): Buffer {
    const bytes = this.string();
    if ((bytes[0] ?? 0) & 0x80) throw malformed(`${this.subject} holds a negative number`);
    return stripZeros(bytes);
  }

  /** A reader of the next string's content. */
  nested(): SshReader {
    return new SshReader(this.string(), this.subject);
  }

  /** Reads items until nothing is left. */
  all<T>(read: (reader: SshReader) => T): T[] {
    const items: T[] = [];
    while (this.remaining > 0) items.push(read(this));
    return items;
  }
}

/** Each value as a length-prefixed string, one after another. */
export function sshStrings(...values: (Uint8Array | string)[]): Buffer {
  return Buffer.concat(values.map(asBuffer).flatMap((bytes) => [uint32(bytes.length), bytes]));
}

export function sshMpints(...integers: Buffer[]): Buffer {
  return sshStrings(...integers.map(signedInteger));
}
