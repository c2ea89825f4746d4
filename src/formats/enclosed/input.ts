// A stream that a parser can look ahead in, and take by the byte or by the line.
import { asBuffer, EMPTY } from '../../encoding/bytes.js';
import { type KeysignError, malformed } from '../../errors.js';
import { MESSAGE_LINE_LIMIT, overLimit } from '../../limits.js';

const LINE_FEED = 0x0a;

export function cutShort(): KeysignError {
  return malformed('the message is cut short');
}

/** A buffer that a method returns is valid only until the next call, unless the method says otherwise. */
export class MessageInput {
  /** How many bytes have been taken. */
  position = 0;
  readonly #chunks: AsyncIterator<Uint8Array>;
  #buffer: Buffer = EMPTY;

  constructor(source: AsyncIterable<Uint8Array>) {
    this.#chunks = source[Symbol.asyncIterator]();
  }

  /** Appends the next chunk to the buffer. False at the end of the stream. */
  async #fill(): Promise<boolean> {
    // The source may write its next chunk over this one.
    const kept = Buffer.from(this.#buffer);
    const { done, value } = await this.#chunks.next();
    this.#buffer = done ? kept : kept.length > 0 ? Buffer.concat([kept, value]) : asBuffer(value);
    return !done;
  }

  /** The next `length` bytes, or all that are left. They are not taken. */
  async peek(length: number): Promise<Buffer> {
    while (this.#buffer.length < length && (await this.#fill()));
    return this.#buffer.subarray(0, length);
  }

  /** Takes and returns bytes that `peek` has already buffered. */
  skip(length: number): Buffer {
    const taken = this.#buffer.subarray(0, length);
    this.#buffer = this.#buffer.subarray(length);
    this.position += taken.length;
    return taken;
  }

  async isAtEnd(): Promise<boolean> {
    return (await this.peek(1)).length === 0;
  }

  /** Exactly so many bytes, as a copy that stays valid. */
  async take(length: number): Promise<Buffer> {
    if ((await this.peek(length)).length < length) throw cutShort();
    return Buffer.from(this.skip(length));
  }

  async byte(): Promise<number> {
    return (await this.take(1)).readUInt8(0);
  }

  /** Exactly so many bytes in pieces, or with Infinity all that are left. */
  async *stream(length: number): AsyncGenerator<Buffer> {
    for (let left = length; left > 0; ) {
      if (await this.isAtEnd()) {
        if (length === Infinity) return;
        throw cutShort();
      }
      const piece = this.skip(Math.min(left, this.#buffer.length));
      left -= piece.length;
      yield piece;
    }
  }

  /** The next line as Latin-1, with its line end. Null at the end of the stream. */
  async line(): Promise<string | null> {
    let end = this.#buffer.indexOf(LINE_FEED) + 1;
    while (end === 0 && this.#buffer.length <= MESSAGE_LINE_LIMIT.bytes && (await this.#fill()))
      end = this.#buffer.indexOf(LINE_FEED) + 1;
    const length = end || this.#buffer.length;
    if (length > MESSAGE_LINE_LIMIT.bytes) throw overLimit('a line', MESSAGE_LINE_LIMIT);
    return length === 0 ? null : this.skip(length).toString('latin1');
  }

  /** A line that must be there. */
  async requireLine(): Promise<string> {
    const line = await this.line();
    if (line === null) throw cutShort();
    return line;
  }

  /** Lets the source release what it holds. */
  async close(): Promise<void> {
    await this.#chunks.return?.();
  }
}

/** Runs a reader over a stream, and closes that however the reader ends. */
export async function* readWith<T>(
  source: AsyncIterable<Uint8Array>,
  reader: (input: MessageInput) => AsyncGenerator<Uint8Array, T>,
): AsyncGenerator<Uint8Array, T> {
  const input = new MessageInput(source);
  try {
    return yield* reader(input);
  } finally {
    await input.close();
  }
}

/** Runs a reader to its end, and gives its result. */
export async function drain<T>(reading: AsyncGenerator<Uint8Array, T>, each?: (chunk: Uint8Array) => void): Promise<T> {
  try {
    for (;;) {
      const step = await reading.next();
      if (step.done) return step.value;
      each?.(step.value);
    }
  } finally {
    await reading.return(undefined as T);
  }
}
