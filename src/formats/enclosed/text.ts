// Reads lines, base64 and armor from a stream. Unlike for keys and detached signatures, no damage or extra text is
// allowed.
import { parseBase64 } from '../../encoding/bytes.js';
import { type KeysignError, malformed } from '../../errors.js';
import { Recorder } from '../../host/payload.js';
import { KIB, MESSAGE_HEADERS_LIMIT, overLimit, SIGNATURE_LIMIT } from '../../limits.js';
import { drain, type MessageInput } from './input.js';

const BLOCK_SIZE = 48 * KIB;
const MAX_HEADERS_NAMED = 8;
const BLANKS = ' \t\r\n';

/** Without any of these characters at its end. A pattern would take quadratic time over a long run of them. */
export function trimEnd(text: string, characters: string = BLANKS): string {
  let end = text.length;
  while (end > 0 && characters.includes(text.charAt(end - 1))) end--;
  return text.slice(0, end);
}

export function lineEndOf(line: string): string {
  return line.endsWith('\r\n') ? '\r\n' : '\n';
}

/** Gathers short lines into larger chunks, because yielding each line by itself would be slow. */
export class Block {
  #text = '';

  /** Returns true once the block is full and should be taken. */
  add(text: string): boolean {
    this.#text += text;
    return this.#text.length >= BLOCK_SIZE;
  }

  take(): Buffer {
    const bytes = Buffer.from(this.#text, 'latin1');
    this.#text = '';
    return bytes;
  }
}

/** The next line that is not blank, without its trailing blanks; null if there is none. */
export async function nextFilledLine(input: MessageInput): Promise<string | null> {
  for (let line = await input.line(); line !== null; line = await input.line()) {
    const text = trimEnd(line);
    if (text) return text;
  }
  return null;
}

export async function refuseByteOrderMark(input: MessageInput): Promise<void> {
  if ((await input.peek(3)).toString('hex') === 'efbbbf')
    throw malformed('a byte-order mark stands before the signed message, so an editor has saved it anew');
}

export async function expectFirstLine(input: MessageInput, expected: string): Promise<void> {
  await refuseByteOrderMark(input);
  const line = await nextFilledLine(input);
  if (line === expected) return;
  throw malformed(
    line?.startsWith(`${expected}\r`)
      ? 'the lines of the signed message end in a carriage return alone'
      : 'text that is not signed stands before the signed message',
  );
}

export async function expectEnd(input: MessageInput): Promise<void> {
  const line = await nextFilledLine(input);
  if (line !== null)
    throw malformed(
      line.startsWith('-----BEGIN ')
        ? 'a second message or signature follows the signed message'
        : 'text that is not signed follows the signed message',
    );
}

/** The lines up to the first blank one, without their trailing blanks. */
export async function readHeaderLines(input: MessageInput): Promise<string[]> {
  const start = input.position;
  const lines: string[] = [];
  for (let line = trimEnd(await input.requireLine()); line; line = trimEnd(await input.requireLine())) {
    if (input.position - start > MESSAGE_HEADERS_LIMIT.bytes) throw overLimit('the header', MESSAGE_HEADERS_LIMIT);
    // On a terminal, these could make a header look like a part of the signed text.
    // biome-ignore lint/suspicious/noControlCharactersInRegex: finding them is the point
    if (/[\x00-\x08\x0a-\x1f\x7f]/.test(line)) throw malformed('a header of the message has a control character');
    lines.push(line);
  }
  return lines;
}

function damagedBase64(): KeysignError {
  return malformed('the base64 in the message is damaged');
}

async function readPadding(input: MessageInput, count: number): Promise<void> {
  for (let left = count; left > 0; ) {
    const character = String.fromCharCode(await input.byte());
    if (character === '=') left--;
    else if (!BLANKS.includes(character)) throw damagedBase64();
  }
}

/** Decodes up to the first character that is no part of the base64. */
export async function* readBase64(input: MessageInput): AsyncGenerator<Buffer> {
  let digits = '';
  for (let isOver = false; !isOver; ) {
    const text = (await input.peek(BLOCK_SIZE)).toString('latin1');
    const stop = text.search(/[^A-Za-z0-9+/ \t\r\n]/);
    isOver = stop >= 0 || text === '';
    const taken = input.skip(stop < 0 ? text.length : stop).length;
    digits += text.slice(0, taken).replace(/[ \t\r\n]+/g, '');
    const whole = digits.length - (digits.length % 4);
    yield Buffer.from(digits.slice(0, whole), 'base64');
    digits = digits.slice(whole);
  }
  if (digits === '') return;
  const last = parseBase64(digits.padEnd(4, '='));
  if (!last) throw damagedBase64();
  await readPadding(input, 4 - digits.length);
  yield last;
}

/** Says which headers are not signed; nothing if there are none. */
export function noteOnHeaders(owner: string, names: readonly string[]): string[] {
  const all = [...new Set(names)];
  const named = all.slice(0, MAX_HEADERS_NAMED).join(', ') + (all.length > MAX_HEADERS_NAMED ? ', …' : '');
  return named ? [`${owner}'s headers (${named}) are not signed`] : [];
}

/** Reads the headers after the BEGIN line, which only OpenPGP has. Returns a note that they are not signed. */
export async function readArmorHeaders(input: MessageInput, label: string): Promise<string[]> {
  const names = (label.startsWith('PGP ') ? await readHeaderLines(input) : []).map((line) => {
    const [, name] = /^([A-Za-z][\w-]*):( |$)/.exec(line) ?? [];
    if (!name) throw malformed('the armor has a line that is no header');
    return name;
  });
  return noteOnHeaders('the armor', names);
}

/** Decodes the armor after its headers, which must end the file. Returns OpenPGP's CRC, if there is one. */
export async function* readLastArmor(input: MessageInput, label: string): AsyncGenerator<Buffer, string | null> {
  const isOpenPgp = label.startsWith('PGP ');
  yield* readBase64(input);
  const line = await nextFilledLine(input);
  const checksum = isOpenPgp ? (/^=([A-Za-z0-9+/]{4})$/.exec(line ?? '')?.[1] ?? null) : null;
  if ((checksum ? await nextFilledLine(input) : line) !== `-----END ${label}-----`)
    throw malformed(`the ${label} block is damaged, or its END line is missing`);
  await expectEnd(input);
  return checksum;
}

/** Runs a reader to its end, within the size limit for a signature. Returns the bytes, and the reader's own result. */
export async function collectSignature<T>(reading: AsyncGenerator<Uint8Array, T>): Promise<[Buffer, T]> {
  const recorder = new Recorder(SIGNATURE_LIMIT.bytes);
  const result = await drain(reading, (chunk) => {
    recorder.update(chunk);
    if (recorder.overflowed) throw overLimit('the signature', SIGNATURE_LIMIT);
  });
  return [recorder.bytes(), result];
}
