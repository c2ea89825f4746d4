import { type Limit, overLimit } from '../limits.js';

/** The bytes that are signed. A stream is read once, and may reuse a chunk's memory for the next. */
export type Payload = Uint8Array | AsyncIterable<Uint8Array>;

/** Takes a payload piece by piece, as Node's `Hash`, `Sign` and `Verify` do. It must copy what it keeps. */
export interface Sink {
  update(chunk: Uint8Array): unknown;
}

export function chunksOf(payload: Payload): Iterable<Uint8Array> | AsyncIterable<Uint8Array> {
  return payload instanceof Uint8Array ? [payload] : payload;
}

export async function feed(payload: Payload, sinks: readonly Sink[], signal?: AbortSignal): Promise<void> {
  for await (const chunk of chunksOf(payload)) {
    signal?.throwIfAborted();
    for (const sink of sinks) sink.update(chunk);
  }
}

export async function* concatenate(...parts: Payload[]): AsyncGenerator<Uint8Array> {
  for (const part of parts) yield* chunksOf(part);
}

/** Keeps a copy of what it is fed, and lets it all go once that is more than `capacity` bytes. */
export class Recorder implements Sink {
  #chunks: Buffer[] = [];
  #room: number;

  constructor(capacity: number) {
    this.#room = capacity;
  }

  get overflowed(): boolean {
    return this.#room < 0;
  }

  update(chunk: Uint8Array): void {
    this.#room -= chunk.length;
    if (this.overflowed) this.#chunks = [];
    else this.#chunks.push(Buffer.from(chunk));
  }

  bytes(): Buffer {
    return Buffer.concat(this.#chunks);
  }
}

/** All of a payload, or an error as soon as it passes the limit. */
export async function collect(payload: Payload, limit: Limit, subject: string): Promise<Buffer> {
  const recorder = new Recorder(limit.bytes);
  for await (const chunk of chunksOf(payload)) {
    recorder.update(chunk);
    if (recorder.overflowed) throw overLimit(subject, limit);
  }
  return recorder.bytes();
}
