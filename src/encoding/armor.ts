// The `-----BEGIN …-----` wrapping shared by PEM (RFC 7468), OpenPGP (RFC 9580 section 6) and OpenSSH.
import { malformed } from '../errors.js';
import { KIB, overLimit } from '../limits.js';
import { parseBase64 } from './bytes.js';
import { replaceEvery } from './text.js';

export interface ArmorBlock {
  readonly label: string;
  readonly headers: readonly string[];
  readonly data: Buffer;
  /** OpenPGP's CRC line, without its `=`. */
  readonly checksum: string | null;
}

export interface ArmoredText {
  readonly blocks: ArmorBlock[];
  /** The text outside the blocks, each line still at its own line number. */
  readonly outside: string;
}

interface Body {
  readonly headers: string[];
  readonly content: string;
}

/** Far more than any tool writes. Splitting longer headers into lines or words would take much memory. */
const MAX_HEADER_LENGTH = 64 * KIB;

function splitLines(body: string): Body {
  const colon = body.lastIndexOf(':');
  const dataStart = colon < 0 ? 0 : body.indexOf('\n', colon) + 1 || body.length;
  const headers = body
    .slice(0, Math.min(dataStart, MAX_HEADER_LENGTH))
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
  const isTooLong = dataStart > MAX_HEADER_LENGTH;
  // Past the limit, the last line is cut.
  if ((isTooLong ? headers.slice(0, -1) : headers).some((line) => !/^[\w-]+:/.test(line)))
    throw malformed('the armor has a damaged line');
  if (isTooLong) throw overLimit("the armor's header", { bytes: MAX_HEADER_LENGTH, of: 'the headers of armor' });
  return { headers, content: body.slice(dataStart) };
}

/**
 * For armor whose line ends have become spaces. The data starts at the first full base64 line after the last header.
 */
function splitFlattened(body: string): Body {
  const words = body.slice(0, MAX_HEADER_LENGTH).trimStart().split(/\s+/);
  const lastName = words.findLastIndex((word) => word.endsWith(':'));
  if (lastName < 0) return { headers: [], content: body };
  const isData = (word: string, index: number): boolean => index > lastName + 1 && /^[\w+/]{60,}$/.test(word);
  const dataStart = Math.max(words.findIndex(isData), lastName + 1);
  const headers = words.slice(0, dataStart).join(' ');
  return {
    headers: headers.split(/ (?=[\w-]+: )/),
    content: words.slice(dataStart).join(' ') + body.slice(MAX_HEADER_LENGTH),
  };
}

function parseBlock(label: string, body: string): ArmorBlock {
  const { headers, content } = body.trim().includes('\n') ? splitLines(body) : splitFlattened(body);
  const text = content.trimEnd();
  // As in gpg, the checksum need not have a line of its own. In base64 itself, no digit follows a `=`.
  const checksum = label.startsWith('PGP ') ? (/^=([\w+/]{4})$/.exec(text.slice(-5))?.[1] ?? null) : null;
  const data = parseBase64(replaceEvery(checksum ? text.slice(0, -5) : text, /\s+/g, () => ''));
  if (!data?.length) throw malformed(`the base64 in the ${label} block is damaged`);
  return { label, headers, data, checksum };
}

function lineEndsIn(text: string): string {
  let count = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return '\n'.repeat(count);
}

function startsLine(text: string, offset: number, previousEnd: number): boolean {
  let start = offset;
  // gpg puts a colon before the revocations that it stores.
  while (start > previousEnd && ' \t\xa0:'.includes(text.charAt(start - 1))) start--;
  return start === previousEnd || text[start - 1] === '\n';
}

function isCommentedOut(text: string, offset: number): boolean {
  const before = text.slice(Math.max(0, offset - 200), offset);
  return before
    .slice(before.lastIndexOf('\n') + 1)
    .trimStart()
    .startsWith('#');
}

/**
 * Finds every block, however it is indented and whatever text surrounds it. Takes the output of `decodeText`.
 * With `ownLine`, a block must start its line, so that none can hide in the comment of an SSH key.
 */
export function parseArmor(text: string, { ownLine = false } = {}): ArmoredText {
  const begin = /-----BEGIN ([A-Z0-9# ]{1,64})-----/g;
  const blocks: ArmorBlock[] = [];
  let outside = '';
  let position = 0;
  for (let match = begin.exec(text); match; match = begin.exec(text)) {
    if (ownLine ? !startsLine(text, match.index, position) : isCommentedOut(text, match.index)) continue;
    const label = match[1] ?? '';
    const footer = `-----END ${label}-----`;
    const end = text.indexOf(footer, begin.lastIndex);
    if (end < 0) throw malformed(`the ${label} block is cut short: its END line is missing`);
    const body = text.slice(begin.lastIndex, end);
    blocks.push(parseBlock(label, body));
    outside += text.slice(position, match.index) + lineEndsIn(body);
    position = end + footer.length;
    begin.lastIndex = position;
  }
  return { blocks, outside: outside + text.slice(position) };
}

/** The CRC's lookup table, for four bits at a time. */
const CRC_STEPS: readonly number[] = Array.from({ length: 16 }, (_, bits) => {
  let crc = bits << 20;
  for (let bit = 0; bit < 4; bit++) crc = crc & 0x800000 ? (crc << 1) ^ 0x1864cfb : crc << 1;
  return crc;
});

/** OpenPGP's CRC-24 in base64: RFC 9580 section 6.1. */
export function armorChecksum(data: Buffer): string {
  let crc = 0xb704ce;
  for (let index = 0; index < data.length; index++) {
    crc ^= (data[index] ?? 0) << 16;
    crc = ((crc << 4) & 0xffffff) ^ (CRC_STEPS[crc >> 20] ?? 0);
    crc = ((crc << 4) & 0xffffff) ^ (CRC_STEPS[crc >> 20] ?? 0);
  }
  return btoa(String.fromCharCode(crc >> 16, (crc >> 8) & 0xff, crc & 0xff));
}

export function encodeArmor(label: string, data: Buffer, options: { width?: number; checksum?: boolean } = {}): string {
  const [text, width] = [data.toString('base64'), options.width ?? 64];
  const lines = label.startsWith('PGP ') ? [''] : [];
  for (let start = 0; start < text.length; start += width) lines.push(text.slice(start, start + width));
  if (options.checksum) lines.push(`=${armorChecksum(data)}`);
  return `-----BEGIN ${label}-----\n${lines.join('\n')}\n-----END ${label}-----\n`;
}
