// A Map of a million commit ids takes over 100 MiB, and a check needs several. This keeps the ids as bytes instead.
import { isObjectId } from '../git/objects.js';

const WORD_BYTES = 4;
const FIRST_CAPACITY = 64;

/** The value of a lower-case hex digit, or -1 for any other character. */
function hexDigit(code: number): number {
  if (code >= 0x30 && code <= 0x39) return code - 0x30;
  return code >= 0x61 && code <= 0x66 ? code - 0x61 + 10 : -1;
}

/**
 * Decodes hex into `bytes`; false if it is not hex. For so few bytes, Node's own decoder takes several times as long.
 */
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
  /** The length of an id in 32-bit words, taken from the first id that is added. */
  #width = 0;
  /** The ids, in the order of their numbers. The place after the last holds the id that is being looked up. */
  #words = new Uint32Array(0);
  #bytes = Buffer.alloc(0);
  /**
   * A hash table with open addressing, at most half full. A slot holds a commit's number plus one, or 0 if it is free.
   */
  #slots = new Uint32Array(2 * FIRST_CAPACITY);
  /** Random, so that an attacker cannot craft commits whose ids collide in the table. */
  readonly #factor = (Math.random() * 2 ** 32) | 1;
  /** Strings that are not ids, with their numbers. A damaged commit may name anything as its parent. */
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

  /** The slot for the id at this place in `#words`: the one that holds it, or else the free one where it belongs. */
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

  /** The slot for an id, or -1 for text that is not an id of this repository. */
  #seek(id: string): number {
    const size = this.#width * WORD_BYTES;
    if (size === 0 || id.length !== 2 * size || !writeHex(id, this.#bytes, this.#count * size)) return -1;
    return this.#slotOf(this.#count);
  }

  /** The commit's number, or -1 if it has not been added. */
  find(id: string): number {
    const slot = this.#seek(id);
    return slot < 0 ? (this.#others.get(id) ?? -1) : (this.#slots[slot] ?? 0) - 1;
  }

  /** Returns the commit's number, and gives it the next free one if it is new. */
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
