// A Map of a million commit ids takes over 100 MiB, and a check needs several. This keeps the ids as bytes instead.
import { isObjectId } from '../git/objects.js';

const WORD_BYTES = 4;
const FIRST_CAPACITY = 64;

/** -1 for any character but those that git writes. */
function hexDigit(code: number): number {
  if (code >= 0x30 && code <= 0x39) return code - 0x30;
  return code >= 0x61 && code <= 0x66 ? code - 0x61 + 10 : -1;
}

/** False if it is not hex. For so few bytes, a call into Node's own decoder takes several times as long. */
function writeHex(text: string, bytes: Uint8Array, offset: number): boolean {
  for (let index = 0; index < text.length; index += 2) {
    const byte = (hexDigit(text.charCodeAt(index)) << 4) | hexDigit(text.charCodeAt(index + 1));
    if (byte < 0) return false;
    bytes[offset + (index >> 1)] = byte;
  }
  return true;
}

/** Gives each commit a number, counting from 0. */
export class PackedIds {
  #count = 0;
  /** In words, as the first id had it. */
  #width = 0;
  /** The ids by number. After the last comes the one that is being looked for. */
  #words = new Uint32Array(0);
  #bytes = Buffer.alloc(0);
  /** A hash table of each number plus one, with open addressing, and at most half full. */
  #slots = new Uint32Array(2 * FIRST_CAPACITY);
  /** So that nobody can make commits that crowd into one slot. */
  readonly #factor = (Math.random() * 2 ** 32) | 1;
  /** A damaged commit may name anything as its parent. */
  readonly #others = new Map<string, number>();

  #reserve(capacity: number): void {
    const words = new Uint32Array((capacity + 1) * this.#width);
    words.set(this.#words);
    [this.#words, this.#bytes] = [words, Buffer.from(words.buffer)];
    this.#slots = new Uint32Array(2 * capacity);
    const others = new Set(this.#others.values());
    for (let number = 0; number < this.#count; number++)
      if (!others.has(number)) this.#slots[this.#slotOf(number)] = number + 1;
  }

  #areEqual(one: number, other: number): boolean {
    const words = this.#words;
    const width = this.#width;
    for (let index = 0; index < width; index++)
      if (words[one * width + index] !== words[other * width + index]) return false;
    return true;
  }

  /** The slot that has the id at this place, or else the free one where it belongs. */
  #slotOf(place: number): number {
    const slots = this.#slots;
    const start = place * this.#width;
    const hash = Math.imul(
      Math.imul(this.#words[start] ?? 0, this.#factor) ^ (this.#words[start + 1] ?? 0),
      this.#factor,
    );
    let slot = hash >>> (Math.clz32(slots.length) + 1);
    for (let found = slots[slot]; found && !this.#areEqual(found - 1, place); found = slots[slot])
      slot = (slot + 1) % slots.length;
    return slot;
  }

  /** -1 for text that is no id of this repository. */
  #seek(id: string): number {
    const size = this.#width * WORD_BYTES;
    if (size === 0 || id.length !== 2 * size || !writeHex(id, this.#bytes, this.#count * size)) return -1;
    return this.#slotOf(this.#count);
  }

  /** -1 if it has none. */
  find(id: string): number {
    const slot = this.#seek(id);
    return slot < 0 ? (this.#others.get(id) ?? -1) : (this.#slots[slot] ?? 0) - 1;
  }

  /** The number that it has, or else the next. */
  add(id: string): number {
    if (this.#width === 0 && isObjectId(id)) this.#width = id.length / 2 / WORD_BYTES;
    if (this.#words.length <= (this.#count + 1) * this.#width)
      this.#reserve(Math.max(FIRST_CAPACITY, 2 ** (32 - Math.clz32(this.#count))));
    const slot = this.#seek(id);
    const known = slot < 0 ? (this.#others.get(id) ?? -1) : (this.#slots[slot] ?? 0) - 1;
    if (known >= 0) return known;
    if (slot < 0) this.#others.set(id, this.#count);
    else this.#slots[slot] = this.#count + 1;
    return this.#count++;
  }

  idOf(number: number): string {
    for (const [text, its] of this.#others) if (its === number) return text;
    const size = this.#width * WORD_BYTES;
    return this.#bytes.toString('hex', number * size, (number + 1) * size);
  }
}
