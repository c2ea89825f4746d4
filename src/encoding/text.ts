// The one place that undoes what editors, Windows and CI systems do to keys, signatures and trust files.
// A signed payload never comes through here.
import { isUtf8 } from 'node:buffer';

const PIECES_AT_ONCE = 1 << 14;

/**
 * Like `replace` with a global pattern, but in bounded memory: `replace` records every match, which can take gigabytes.
 */
export function replaceEvery(text: string, pattern: RegExp, replacement: (match: string) => string): string {
  const done: string[] = [];
  const pieces: string[] = [];
  let start = 0;
  for (const { 0: match, index } of text.matchAll(pattern)) {
    pieces.push(text.slice(start, index), replacement(match));
    start = index + match.length;
    if (pieces.length >= PIECES_AT_ONCE) done.push(pieces.splice(0).join(''));
  }
  return start === 0 ? text : [...done, ...pieces, text.slice(start)].join('');
}

function utf16Order(data: Buffer): 'le' | 'be' | null {
  if (data[0] === 0xff && data[1] === 0xfe) return 'le';
  if (data[0] === 0xfe && data[1] === 0xff) return 'be';
  // With no byte-order mark: these files start in ASCII, so every other byte is zero.
  const asciiAt = (offset: number): boolean =>
    [0, 2, 4, 6].every((i) => data[i + offset] && data[i + 1 - offset] === 0);
  if (asciiAt(0)) return 'le';
  return asciiAt(1) ? 'be' : null;
}

function decodeCharacters(data: Buffer): string {
  const order = utf16Order(data);
  if (order) {
    const units = Buffer.from(data.subarray(0, data.length & ~1));
    return (order === 'be' ? units.swap16() : units).toString('utf16le');
  }
  if (isUtf8(data)) return data.toString('utf8');
  // A comment in a legacy code page must not spoil the UTF-8 on other lines.
  return replaceEvery(data.toString('latin1'), /[^\r\n]+/g, (line) => {
    const bytes = Buffer.from(line, 'latin1');
    return isUtf8(bytes) ? bytes.toString('utf8') : line;
  });
}

/** A file's text with `\n` line ends and no byte-order marks, from UTF-8 or UTF-16. */
export function decodeText(data: Buffer): string {
  const text = decodeCharacters(data);
  // In a file with line feeds, a lone carriage return is no line end, or a key's comment could smuggle in a line.
  const lines = replaceEvery(text, text.includes('\n') ? /\r{1,2}\n/g : /\r/g, () => '\n');
  const unmarked = replaceEvery(lines, /^\ufeff+/gm, () => '');
  return replaceEvery(unmarked, /-----(BEGIN|END)[A-Z0-9 \xa0]{1,65}-----/g, (line) => line.replaceAll('\xa0', ' '));
}

/** Whether a part of the file is in another encoding than its start, as after PowerShell's `>>`. */
export function hasMixedEncodings(data: Buffer): boolean {
  return utf16Order(data) ? /[A-Za-z0-9+/ ]{32}/.test(data.toString('latin1')) : data.includes(0);
}

/** What a private key's file has in its text. */
export const KEY_MARKS: readonly string[] = ['PRIVATE KEY', 'TSS2 KEY BLOB', 'PuTTY-User-Key-File'];
/** The base64 of the starts of armor, and of OpenSSH's and PuTTY's files. */
const WRAPPED_KEY_MARKS: readonly string[] = ['LS0tLS1CRUdJT', 'b3BlbnNzaC1rZXktdj', 'UHVUVFktVXNlci1LZXkt'];

/** Whether text is, or wraps in base64, one of the usual kinds of private key. */
export function looksLikePrivateKey(text: string): boolean {
  const isDer = /^MC4CAQAw|^M[HI][\w+/]{100}/.test(text);
  const has = (mark: string): boolean => text.includes(mark);
  return isDer || KEY_MARKS.some(has) || WRAPPED_KEY_MARKS.some(has);
}

export interface Line {
  readonly number: number;
  readonly text: string;
}

/** The lines that are neither blank nor `#` comments, trimmed. */
export function* contentLines(text: string): Generator<Line> {
  for (let start = 0, number = 1; start < text.length; start++, number++) {
    if (text[start] === '\n') continue;
    const feed = text.indexOf('\n', start);
    const end = feed < 0 ? text.length : feed;
    const line = text.slice(start, end).trim();
    if (line !== '' && !line.startsWith('#')) yield { number, text: line };
    start = end;
  }
}

/** Restores a key that was squeezed onto one line: drops the quotes around it and turns `\n` back into line ends. */
export function unescapeKeyText(text: string): string {
  const trimmed = text.trim();
  const unquoted = /^(["']).*\1$/s.test(trimmed) ? trimmed.slice(1, -1) : trimmed;
  return unquoted.includes('\n') ? unquoted : unquoted.replace(/(?:\\{1,2}r)?\\{1,2}n/g, '\n');
}

/** The bytes inside text that is nothing but base64 (wrapped or not, URL-safe or not); else null. */
export function unwrapBase64(text: string): Buffer | null {
  const packed = text.replace(/\s+/g, '');
  return packed.length >= 40 && !/[^\w+/=-]/.test(packed) ? Buffer.from(packed, 'base64') : null;
}

/** The first line of a passphrase file or stream. Its bytes are kept, apart from a byte-order mark and UTF-16. */
export function firstLine(data: Buffer): Buffer {
  const marked = ['fffe', 'feff', 'efbb'].includes(data.toString('hex', 0, 2));
  const bytes = marked ? Buffer.from(decodeText(data)) : data;
  const end = bytes.findIndex((byte) => byte === 0x0a || byte === 0x0d);
  return end < 0 ? bytes : bytes.subarray(0, end);
}

/** Lower-cases ASCII only, for comparing addresses and names. Unicode folding would make different letters equal. */
export function foldCase(text: string): string {
  return text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}
