import { asBuffer } from '../../encoding/bytes.js';
import { type Context, STDOUT } from '../../host/context.js';
import { writeFileAtomically } from '../../host/files/writing.js';
import { Recorder, type Sink } from '../../host/payload.js';
import { overLimit, SUMS_LIMIT } from '../../limits.js';
import { ComparedContent } from '../../operations/compared-content.js';
import { Spool } from '../../operations/spool.js';
import type { VerifyRequest } from './arguments.js';

/** The bytes that are being checked, kept for `--output`, `--sums` and a comparison until the verdict is in. */
export class HeldContent implements Sink {
  /** Set if the content will be compared with a file beside the message: see `checkFileBeside`. */
  readonly compared: ComparedContent | null;
  readonly #context: Context;
  readonly #path: string | null;
  readonly #spool: Spool | null;
  readonly #list: Recorder | null;
  #lastBytes = '';
  #hasDoubleReturn = false;

  constructor(
    context: Context,
    output: VerifyRequest['output'],
    { isList, isCompared }: { isList: boolean; isCompared: boolean },
  ) {
    this.compared = isCompared ? new ComparedContent() : null;
    this.#context = context;
    this.#path = output?.path ?? null;
    this.#spool = output && new Spool(context, output.path);
    this.#list = isList ? new Recorder(SUMS_LIMIT.bytes) : null;
  }

  update(chunk: Uint8Array): void {
    this.#spool?.update(chunk);
    this.#list?.update(chunk);
    this.compared?.update(chunk);
    if (!this.#spool) return;
    const bytes = asBuffer(chunk);
    // The sequence may straddle two chunks.
    const seam = this.#lastBytes + bytes.toString('latin1', 0, 2);
    this.#hasDoubleReturn ||= seam.includes('\r\r\n') || bytes.includes('\r\r\n');
    this.#lastBytes = (this.#lastBytes + bytes.subarray(-2).toString('latin1')).slice(-2);
  }

  /** Whether the output has carriage returns that are neither inside a line nor a part of a CRLF. */
  get hasStrayReturns(): boolean {
    return this.#hasDoubleReturn || this.#lastBytes.endsWith('\r');
  }

  /** The content as a list of checksums, or null without `--sums`. `name` is for the error if it is too large. */
  list(name: string): Buffer | null {
    if (this.#list?.overflowed) throw overLimit(name, SUMS_LIMIT);
    return this.#list?.bytes() ?? null;
  }

  /** Writes the content to `--output`, if that was given. Call it only after a good verdict. */
  release(): void {
    if (this.#path !== null && this.#spool) writeFileAtomically(this.#path, this.#spool.chunks());
    else for (const chunk of this.#spool?.chunks() ?? []) this.#context.streams.write(STDOUT, chunk);
  }

  close(): void {
    this.#spool?.close();
  }
}
