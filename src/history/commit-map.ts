// Tables by commit id, for histories of any length.
import { PackedIds } from './packed-ids.js';

/** Up to this many ids stay in a Map, which takes a few MiB and is several times as fast as `PackedIds`. */
const MAX_UNPACKED = 32_768;

/** Gives each commit a number, counting from 0. */
export class CommitNumbers {
  readonly #maxUnpacked: number;
  readonly #numbers = new Map<string, number>();
  readonly #ids: string[] = [];
  /** Replaces `#numbers` and `#ids` once there are more than `#maxUnpacked` ids. */
  #packed: PackedIds | undefined;

  constructor(maxUnpacked: number = MAX_UNPACKED) {
    this.#maxUnpacked = maxUnpacked;
  }

  /** The commit's number, or -1 if it has not been added. */
  find(id: string): number {
    return this.#packed ? this.#packed.find(id) : (this.#numbers.get(id) ?? -1);
  }

  /** Returns the commit's number, and gives it the next free one if it is new. */
  add(id: string): number {
    if (this.#packed) return this.#packed.add(id);
    const known = this.#numbers.get(id);
    if (known !== undefined) return known;
    const number = this.#ids.push(id) - 1;
    this.#numbers.set(id, number);
    if (number === this.#maxUnpacked) this.#pack();
    return number;
  }

  #pack(): void {
    this.#packed = new PackedIds();
    for (const id of this.#ids.splice(0)) this.#packed.add(id);
    this.#numbers.clear();
  }

  idOf(number: number): string {
    return this.#packed ? this.#packed.idOf(number) : (this.#ids[number] ?? '');
  }
}

/** A Map keyed by commit id that stays small for a million commits, provided that they share few distinct values. */
export class CommitMap<T> {
  readonly #numbers = new CommitNumbers();
  readonly #values: T[] = [];

  get(id: string): T | undefined {
    const number = this.#numbers.find(id);
    return number < 0 ? undefined : this.#values[number];
  }

  set(id: string, value: T): void {
    this.#values[this.#numbers.add(id)] = value;
  }
}
