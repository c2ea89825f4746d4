// Reads one BZip2 stream, which Node cannot do itself. It holds one block at a time.
import { malformed } from '../../errors.js';
import { KIB, MIB } from '../../limits.js';
import { type Bits, damagedCompression, readBlock } from './bzip2-block.js';
import type { MessageInput } from './input.js';

const BLOCK_MARK = 0x314159265359;
const END_MARK = 0x177245385090;
const BYTES_PER_LEVEL = 100_000;
/** More than the 900,000 symbols of a block take at 20 bits each, with their codes. */
const LONGEST_BLOCK = 2.5 * MIB;

/** Unlike zlib's, this CRC-32 takes the highest bit first. */
const CRC_STEPS: Int32Array = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 24;
  for (let bit = 0; bit < 8; bit++) crc = crc < 0 ? (crc << 1) ^ 0x04c11db7 : crc << 1;
  return crc;
});

function updateCrc(start: number, data: Buffer): number {
  let crc = start;
  for (let index = 0; index < data.length; index++)
    crc = (crc << 8) ^ (CRC_STEPS[(crc >>> 24) ^ (data[index] ?? 0)] ?? 0);
  return crc;
}

/** A block does not tell its length, so the longest one possible is fetched before any of it is read. */
class Window implements Bits {
  readonly #input: MessageInput;
  readonly #data = Buffer.allocUnsafe(2 * LONGEST_BLOCK);
  #size = 0;
  #bit = 0;

  constructor(input: MessageInput) {
    this.#input = input;
  }

  /** Whether a whole byte is left. */
  get hasMore(): boolean {
    return this.#size * 8 - this.#bit >= 8;
  }

  async fill(): Promise<void> {
    const start = this.#bit >> 3;
    if (this.#size - start >= LONGEST_BLOCK || (await this.#input.isAtEnd())) return;
    this.#size = this.#data.copy(this.#data, 0, start, this.#size);
    this.#bit &= 7;
    while (this.#size < this.#data.length && !(await this.#input.isAtEnd())) {
      const count = (await this.#input.peek(64 * KIB)).copy(this.#data, this.#size);
      this.#size += this.#input.skip(count).length;
    }
  }

  take(count: number): number {
    const end = this.#bit + count;
    if (end > this.#size * 8) throw damagedCompression();
    let value = 0;
    for (let bit = this.#bit; bit < end; bit++)
      value = (value << 1) | (((this.#data[bit >> 3] ?? 0) >> (~bit & 7)) & 1);
    this.#bit = end;
    return value >>> 0;
  }
}

/** Yields the decompressed data. Each chunk reuses the memory of the one before. */
export async function* readBzip2(input: MessageInput): AsyncGenerator<Uint8Array, void> {
  const [, level] = /^BZh([1-9])$/.exec((await input.take(4)).toString('latin1')) ?? [];
  if (!level) throw damagedCompression();
  const [window, cells] = [new Window(input), new Uint32Array(Number(level) * BYTES_PER_LEVEL)];
  for (let combined = 0; ; ) {
    await window.fill();
    const mark = window.take(24) * 2 ** 24 + window.take(24);
    const expected = window.take(32) | 0;
    if (mark === END_MARK && expected === combined) break;
    if (mark !== BLOCK_MARK) throw damagedCompression();
    let crc = -1;
    for (const chunk of readBlock(window, cells)) {
      crc = updateCrc(crc, chunk);
      yield chunk;
    }
    if (~crc !== expected) throw damagedCompression();
    combined = ((combined << 1) | (combined >>> 31)) ^ expected;
  }
  if (window.hasMore) throw malformed('data that is not signed follows the signed message');
}
