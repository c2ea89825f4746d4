// Compares a message's content with a file, each of which is read once, as a stream.
import { createHash } from 'node:crypto';
import { trimEnd } from '../formats/enclosed/text.js';
import { Recorder, type Sink } from '../host/payload.js';
import { MIB } from '../limits.js';

/** Larger contents are compared only byte for byte, and never as text. */
const MAX_TEXT_BYTES = 16 * MIB;

export class ComparedContent implements Sink {
  readonly #hash = createHash('sha256');
  readonly #copy = new Recorder(MAX_TEXT_BYTES);

  update(chunk: Uint8Array): void {
    this.#hash.update(chunk);
    this.#copy.update(chunk);
  }

  /** The content without trailing blanks and with LF line ends, since signing it as text may change both. */
  #asText(): string {
    const text = this.#copy.bytes().toString('latin1');
    return trimEnd(text).replace(/[ \t\r]+(\n?)/g, (blanks, lineEnd: string) => lineEnd || blanks);
  }

  /** Call it once, after both have been fed. */
  compare(other: ComparedContent): 'same' | 'same-text' | 'different' {
    if (this.#hash.digest().equals(other.#hash.digest())) return 'same';
    const areWhole = !this.#copy.overflowed && !other.#copy.overflowed;
    return areWhole && this.#asText() === other.#asText() ? 'same-text' : 'different';
  }
}
