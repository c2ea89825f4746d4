// What the agent holds between calls, secrets apart: its cache of pure results, and its mutable cells. A result is filed
// under a digest of its inputs, so an edit to a file leads to another entry, whatever the file's timestamps say.
import { hash } from 'node:crypto';
import type { Cache, CacheInput, Cell, Clock } from '../host/context.js';
import { MIB } from '../limits.js';

const MAX_ENTRIES = 256;
/** The total size of the inputs. The values that are parsed from them take a few times as much. */
const MAX_BYTES = 16 * MIB;
const MAX_UNUSED_MS = 60_000;

interface MemoEntry {
  readonly value: unknown;
  readonly bytes: number;
  /** The UTC offsets that `make` looked up, by time. A caller whose time zone gives others cannot use the value. */
  readonly offsets: ReadonlyMap<number, number>;
  usedAt: number;
}

/** A clock that notes what it is asked. */
class WatchedClock implements Clock {
  readonly offsets = new Map<number, number>();
  hasToldTime = false;
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  readonly now = (): number => {
    this.hasToldTime = true;
    return this.#clock.now();
  };

  readonly utcOffset = (time: number): number => {
    const offset = this.offsets.get(time) ?? this.#clock.utcOffset(time);
    this.offsets.set(time, offset);
    return offset;
  };
}

export class Memo {
  /** In order of use, with the most recent last. */
  readonly #entries = new Map<string, MemoEntry>();
  readonly #numbers = new WeakMap<object, number>();
  #lastNumber = 0;
  #bytes = 0;

  /** The cache and the cells as one call sees them, with the caller's clock. Both count towards the same limits. */
  forCall(clock: Clock): { readonly cache: Cache; readonly cell: Cell } {
    return {
      cache: (kind, inputs, make) => this.#of(clock, ['cache', kind, ...inputs()], make),
      cell: (kind, name, initial) => this.#of(clock, ['cell', kind, ...name], initial),
    };
  }

  #nameOf(input: CacheInput): string {
    if (typeof input === 'string') return `${input.length}:${input}`;
    if (input instanceof Uint8Array) return `#${input.length}`;
    if (!this.#numbers.has(input)) this.#numbers.set(input, ++this.#lastNumber);
    return `@${this.#numbers.get(input)}`;
  }

  #of<T>(clock: Clock, inputs: readonly CacheInput[], make: (clock: Clock) => T): T {
    // The names give the lengths, so one digest serves for all the bytes.
    const content = Buffer.concat(inputs.filter((input) => input instanceof Uint8Array));
    const digest = content.length > 0 ? hash('sha256', content, 'base64') : '';
    const id = `${inputs.map((input) => this.#nameOf(input)).join()} ${digest}`;
    const known = this.#entries.get(id);
    this.#drop(id);
    if (known && [...known.offsets].every(([time, offset]) => clock.utcOffset(time) === offset)) {
      this.#add(id, known);
      return known.value as T;
    }
    const watched = new WatchedClock(clock);
    const value = make(watched);
    const bytes = id.length + content.length;
    if (!watched.hasToldTime) this.#add(id, { value, bytes, offsets: watched.offsets, usedAt: 0 });
    return value;
  }

  #add(id: string, entry: MemoEntry): void {
    entry.usedAt = performance.now();
    this.#entries.set(id, entry);
    this.#bytes += entry.bytes;
    for (const oldest of this.#entries.keys()) {
      if (this.#entries.size <= MAX_ENTRIES && this.#bytes <= MAX_BYTES) break;
      this.#drop(oldest);
    }
  }

  #drop(id: string): void {
    this.#bytes -= this.#entries.get(id)?.bytes ?? 0;
    this.#entries.delete(id);
  }

  sweep(): void {
    for (const [id, { usedAt }] of this.#entries) if (performance.now() - usedAt > MAX_UNUSED_MS) this.#drop(id);
  }
}
