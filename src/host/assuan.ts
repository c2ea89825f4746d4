// The client side of Assuan, the line protocol of pinentry and gpg-agent.
import { EMPTY } from '../encoding/bytes.js';
import { percentUnescape } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import { KIB } from '../limits.js';

export type AssuanReply =
  | { readonly ok: true; readonly data: Buffer }
  /** `code` is the libgpg-error code, without its source. */
  | { readonly ok: false; readonly code: number; readonly text: string };

const MAX_REPLY = 256 * KIB;

export class AssuanClient {
  readonly #input: AsyncIterator<Buffer>;
  readonly #send: (line: string) => void;
  readonly #peer: string;
  #pending = EMPTY;

  constructor(input: AsyncIterable<Buffer>, send: (line: string) => void, peer: string) {
    this.#input = input[Symbol.asyncIterator]();
    this.#send = send;
    this.#peer = peer;
  }

  async #line(): Promise<Buffer> {
    while (!this.#pending.includes(0x0a)) {
      const next = await this.#input.next();
      if (next.done) throw new KeysignError('agent', `${this.#peer} ended before it answered`);
      this.#pending = Buffer.concat([this.#pending, next.value]);
      if (this.#pending.length > MAX_REPLY) throw new KeysignError('agent', `${this.#peer} sent a line without end`);
    }
    const end = this.#pending.indexOf(0x0a);
    const line = this.#pending.subarray(0, end);
    this.#pending = this.#pending.subarray(end + 1);
    return line;
  }

  /** The next reply. The peer's greeting is the first. */
  async reply(): Promise<AssuanReply> {
    const data: Buffer[] = [];
    for (let size = 0; size <= MAX_REPLY; ) {
      const line = await this.#line();
      size += line.length + 1;
      const [keyword, code, ...words] = line.toString().trimEnd().split(' ');
      if (keyword === 'OK') return { ok: true, data: Buffer.concat(data) };
      if (keyword === 'ERR') return { ok: false, code: Number(code) & 0xffff, text: words.join(' ') };
      if (keyword === 'D') data.push(percentUnescape(line.subarray(2)));
      else if (keyword === 'INQUIRE') this.#send('END\n');
      else if (keyword !== 'S' && !keyword?.startsWith('#')) break;
    }
    throw new KeysignError('agent', `${this.#peer} does not answer in the Assuan protocol`);
  }

  /** Sends a command, whose arguments are already escaped. */
  request(command: string): Promise<AssuanReply> {
    this.#send(`${command}\n`);
    return this.reply();
  }
}
