// The client side of Assuan, the line protocol of pinentry and gpg-agent.
import type { Readable } from 'node:stream';
import { EMPTY, latin1AsUtf8 } from '../encoding/bytes.js';
import { percentUnescape } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import { KIB, MIB } from '../limits.js';

export type AssuanReply = { readonly status: readonly string[] } & (
  | { readonly ok: true; readonly data: Buffer }
  /** `code` is the libgpg-error code, without its source. */
  | { readonly ok: false; readonly code: number; readonly text: string }
);

/** Answers an INQUIRE from the peer. Null cancels it. */
export type Inquire = (keyword: string) => Promise<Buffer | null>;

/** Commands that are sent before the main one in the same write. They must not cause an INQUIRE. */
export interface Preparations {
  /** The main command goes after these, whose replies are ignored. */
  readonly after?: readonly string[] | undefined;
  /** Sent just before the main command. If it fails, its error is returned in place of the main command's reply. */
  readonly needs?: string | undefined;
}

const MAX_LINE = 64 * KIB;
const MAX_REPLY = 16 * MIB;
/** A line holds 1000 bytes, and an escaped byte takes three. */
const BYTES_PER_LINE = 300;

function dataLines(data: Buffer): string {
  const escaped = [...data].map((byte) => `%${byte.toString(16).padStart(2, '0').toUpperCase()}`);
  return Array.from(
    { length: Math.ceil(data.length / BYTES_PER_LINE) },
    (_, index) => `D ${escaped.slice(index * BYTES_PER_LINE, (index + 1) * BYTES_PER_LINE).join('')}\n`,
  ).join('');
}

export class AssuanClient {
  readonly #input: Readable;
  readonly #send: (line: string) => void;
  readonly #peer: string;
  /** Input that has not been parsed yet, as Latin-1. */
  #pending = '';
  #hasEnded: boolean;
  #wake: (() => void) | undefined;

  /** It listens for events, which costs each reply much less than a stream's iterator does. */
  constructor(input: Readable, send: (line: string) => void, peer: string) {
    this.#input = input;
    this.#send = send;
    this.#peer = peer;
    this.#hasEnded = !input.readable;
    const end = (): void => {
      this.#hasEnded = true;
      this.#wake?.();
    };
    input.on('end', end).on('close', end).on('error', end);
    input.on('data', (chunk: Buffer) => {
      this.#pending += chunk.toString('latin1');
      if (this.#pending.length > MAX_LINE) input.pause();
      this.#wake?.();
    });
  }

  /** Null if no whole line has come yet. */
  #takeLine(): string | null {
    const end = this.#pending.indexOf('\n');
    if (end < 0) return null;
    const line = this.#pending.slice(0, end);
    this.#pending = this.#pending.slice(end + 1);
    return line;
  }

  async #awaitLine(): Promise<string> {
    for (;;) {
      if (this.#pending.length > MAX_LINE) throw new KeysignError('agent', `${this.#peer} sent a line without end`);
      if (this.#hasEnded) throw new KeysignError('agent', `${this.#peer} ended before it answered`);
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
        this.#input.resume();
      });
      const line = this.#takeLine();
      if (line !== null) return line;
    }
  }

  /** The next reply. The peer's greeting is the first. */
  async reply(inquire: Inquire = async () => EMPTY): Promise<AssuanReply> {
    const status: string[] = [];
    const data: Buffer[] = [];
    for (let size = 0; size <= MAX_REPLY; ) {
      const line = this.#takeLine() ?? (await this.#awaitLine());
      size += line.length + 1;
      if (line.startsWith('D ')) {
        data.push(percentUnescape(Buffer.from(line.slice(2), 'latin1')));
        continue;
      }
      const [keyword, code, ...words] = latin1AsUtf8(line).trimEnd().split(' ');
      if (keyword === 'OK') return { ok: true, status, data: Buffer.concat(data) };
      if (keyword === 'ERR') return { ok: false, status, code: Number(code) & 0xffff, text: words.join(' ') };
      if (keyword === 'S') status.push([code, ...words].join(' '));
      else if (keyword === 'INQUIRE') {
        const answer = await inquire(code ?? '');
        this.#send(answer ? `${dataLines(answer)}END\n` : 'CAN\n');
      } else if (keyword !== 'D' && !keyword?.startsWith('#')) break;
    }
    throw new KeysignError('agent', `${this.#peer} does not answer in the Assuan protocol`);
  }

  /** Sends a command, whose arguments are already escaped. */
  request(command: string, inquire?: Inquire): Promise<AssuanReply> {
    this.#send(`${command}\n`);
    return this.reply(inquire);
  }

  /**
   * Like `request`, in two steps: resolves once the preparations are answered, to a function that awaits the main
   * reply.
   */
  async prepare(
    command: string,
    { after = [], needs }: Preparations,
  ): Promise<(inquire?: Inquire) => Promise<AssuanReply>> {
    this.#send(`${[...after, ...(needs ? [needs] : []), command].join('\n')}\n`);
    for (const _ of after) await this.reply();
    const needed = needs ? await this.reply() : null;
    if (needed?.ok !== false) return (inquire) => this.reply(inquire);
    // The main command has been sent already. Its inquiries are cancelled, and its reply is dropped.
    return () => this.reply(async () => null).then(() => needed);
  }
}
