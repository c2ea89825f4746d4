// Undoes one block of a BZip2 stream: its Huffman codes, move-to-front, the Burrows-Wheeler transform, and runs.
import { type KeysignError, malformed } from '../../errors.js';
import { KIB } from '../../limits.js';

const MAX_CODE_LENGTH = 20;
const SYMBOLS_PER_SELECTOR = 50;
/** Symbols 0 and 1 (RUNA and RUNB) are the digits of a run's length. Those from here on are move-to-front indexes. */
const FIRST_MOVE = 2;
/** After so many equal bytes, the next is a count of more. */
const RUN_START = 4;
const CHUNK_SIZE = 64 * KIB;

export function damagedCompression(): KeysignError {
  return malformed('the compressed data is damaged or cut short');
}

export interface Bits {
  /** Takes up to 32 bits, the highest first. Throws if there are not so many. */
  take(count: number): number;
}

/** A canonical Huffman code. */
interface Code {
  /** How many symbols there are of each length. */
  readonly counts: Uint16Array;
  /** In the order of their codes. */
  readonly symbols: readonly number[];
}

function readBytesInUse(bits: Bits): Uint8Array {
  const ranges = bits.take(16);
  const inUse: number[] = [];
  for (let range = 0; range < 16; range++)
    if (ranges & (0x8000 >> range)) for (let low = 0; low < 16; low++) if (bits.take(1)) inUse.push(range * 16 + low);
  if (inUse.length === 0) throw damagedCompression();
  return Uint8Array.from(inUse);
}

function moveToFront(list: Uint8Array, index: number): number {
  const value = list[index];
  if (value === undefined) throw damagedCompression();
  list.copyWithin(1, 0, index)[0] = value;
  return value;
}

/** Which code each group of symbols is in. */
function readSelectors(bits: Bits, codeCount: number): number[] {
  const recent = Uint8Array.from({ length: codeCount }, (_, index) => index);
  return Array.from({ length: bits.take(15) }, () => {
    let index = 0;
    while (bits.take(1)) index++;
    return moveToFront(recent, index);
  });
}

function readCode(bits: Bits, symbolCount: number): Code {
  const counts = new Uint16Array(MAX_CODE_LENGTH + 1);
  const lengths: number[] = [];
  for (let length = bits.take(5); lengths.length < symbolCount; lengths.push(length)) {
    while (bits.take(1)) length += bits.take(1) ? -1 : 1;
    if (length < 1 || length > MAX_CODE_LENGTH) throw damagedCompression();
    counts[length] = (counts[length] ?? 0) + 1;
  }
  return { counts, symbols: [...lengths.keys()].sort((a, b) => (lengths[a] ?? 0) - (lengths[b] ?? 0)) };
}

function readSymbol(bits: Bits, { counts, symbols }: Code): number {
  // `rank` is the code's place among those of its length, and `shorter` counts the symbols with shorter codes.
  for (let length = 1, rank = 0, shorter = 0; length <= MAX_CODE_LENGTH; length++) {
    const count = counts[length] ?? 0;
    rank = rank * 2 + bits.take(1);
    if (rank < count) return symbols[shorter + rank] ?? 0;
    rank -= count;
    shorter += count;
  }
  throw damagedCompression();
}

/** Fills `cells` with the transform's last column, and returns the part that is in use. */
function readColumn(bits: Bits, cells: Uint32Array): Uint32Array {
  const recent = readBytesInUse(bits);
  const endOfBlock = recent.length + 1;
  const codeCount = bits.take(3);
  if (codeCount < 2 || codeCount > 6) throw damagedCompression();
  const selectors = readSelectors(bits, codeCount);
  const codes = Array.from({ length: codeCount }, () => readCode(bits, endOfBlock + 1));
  for (let index = 0, size = 0, weight = 1; ; index++) {
    const code = codes[selectors[Math.floor(index / SYMBOLS_PER_SELECTOR)] ?? codeCount];
    if (!code) throw damagedCompression();
    const symbol = readSymbol(bits, code);
    if (symbol === endOfBlock) return cells.subarray(0, size);
    const isRepeat = symbol < FIRST_MOVE;
    const end = size + (isRepeat ? weight * (symbol + 1) : 1);
    if (end > cells.length) throw damagedCompression();
    const byte = isRepeat ? (recent[0] ?? 0) : moveToFront(recent, symbol - 1);
    while (size < end) cells[size++] = byte;
    weight = isRepeat ? weight * 2 : 1;
  }
}

/** Inverts the Burrows-Wheeler transform: stores in each cell's upper bits the index of the cell with the next byte. */
function link(column: Uint32Array): void {
  const starts = new Uint32Array(257);
  for (const byte of column) starts[byte + 1] = (starts[byte + 1] ?? 0) + 1;
  for (let byte = 1; byte < 256; byte++) starts[byte] = (starts[byte] ?? 0) + (starts[byte - 1] ?? 0);
  for (let index = 0; index < column.length; index++) {
    const byte = (column[index] ?? 0) & 0xff;
    const row = starts[byte] ?? 0;
    starts[byte] = row + 1;
    column[row] = (column[row] ?? 0) | (index << 8);
  }
}

/** Decodes a block, starting after its checksum. `cells` is scratch space, as long as the largest block. */
export function* readBlock(bits: Bits, cells: Uint32Array): Generator<Buffer> {
  // No bzip2 has written a randomised block since 0.9.5.
  if (bits.take(1)) throw damagedCompression();
  const origin = bits.take(24);
  const column = readColumn(bits, cells);
  if (origin >= column.length) throw damagedCompression();
  link(column);

  const chunk = Buffer.allocUnsafe(CHUNK_SIZE + 255);
  let [size, previous, run, cell] = [0, -1, 0, column[origin] ?? 0];
  for (let left = column.length; left > 0; left--) {
    cell = column[cell >>> 8] ?? 0;
    const byte = cell & 0xff;
    if (run === RUN_START) {
      chunk.fill(previous, size, size + byte);
      size += byte;
      run = 0;
    } else {
      chunk[size++] = byte;
      run = byte === previous ? run + 1 : 1;
      previous = byte;
    }
    if (size < CHUNK_SIZE && left > 1) continue;
    yield chunk.subarray(0, size);
    size = 0;
  }
}
