// Lists of checksums, as sha256sum, sha512sum and b2sum write them, with or without --tag, and as BSD's tools and OpenSSL do.
import { isUtf8 } from 'node:buffer';
import { malformed } from '../../errors.js';
import { trimEnd } from '../../formats/enclosed/text.js';
import { parseControlFile } from './control.js';
import { hashInHeading, type NamedHash, SUM_HASHES, type SumHash } from './hashes.js';
import type { ListLine, Sum, SumList } from './sum.js';

const GNU_LINE = /^(?<digest>[0-9a-f]{64}|[0-9a-f]{128})[ \t][ *]?(?<name>.+)$/is;
const BSD_LINE =
  /^(?:SHA(?:2-)?(?<bits>256|512)|(?<blake>BLAKE2b(?:-?512)?)) ?\((?<name>.+)\) ?= (?<digest>[0-9a-f]{64}|[0-9a-f]{128})$/is;
const UNESCAPED: Readonly<Record<string, string>> = { '\\': '\\', n: '\n', r: '\r' };

/** The hashes that a line may mean if it names none. A heading counts only if its hash has the digest's length. */
function untaggedHashes(digest: string, heading: NamedHash | null): SumHash[] {
  if (heading?.digits === digest.length) return heading.hash ? [heading.hash] : [];
  return digest.length === SUM_HASHES.sha256.digits ? ['sha256'] : ['sha512', 'blake2b512'];
}

/** A line that starts with a backslash has a name with escapes. */
function parseLine(line: string, heading: NamedHash | null): Omit<Sum, 'isUtf8'> | null {
  const isEscaped = line.startsWith('\\');
  const text = isEscaped ? line.slice(1) : line;
  const { name, digest = '', bits, blake } = (GNU_LINE.exec(text) ?? BSD_LINE.exec(text))?.groups ?? {};
  const tagged: SumHash | undefined = blake ? 'blake2b512' : bits ? (bits === '256' ? 'sha256' : 'sha512') : undefined;
  const hashes = tagged ? [tagged] : untaggedHashes(digest, heading);
  if (!name || !hashes[0] || SUM_HASHES[hashes[0]].digits !== digest.length || /[\0\r]/.test(name)) return null;
  if (isEscaped && name.replace(/\\[\\nr]/g, '').includes('\\')) return null;
  const plain = isEscaped ? name.replace(/\\(.)/g, (_, letter: string) => UNESCAPED[letter] ?? '') : name;
  return { name: plain, hashes, digest: digest.toLowerCase() };
}

/** A signature over text does not cover the carriage returns at a line's end, so none of them may change a name. */
function* linesOf(data: Buffer): Generator<ListLine> {
  for (let start = 0, number = 1; start < data.length; number++) {
    const end = data.indexOf(0x0a, start) + 1 || data.length;
    const bytes = data.subarray(start, end);
    yield { number, text: trimEnd(bytes.toString(), '\r\n').replace(/^\ufeff/, ''), isUtf8: isUtf8(bytes) };
    start = end;
  }
}

function parsePlainList(lines: Iterable<ListLine>): SumList {
  const sums: Sum[] = [];
  const otherLines: number[] = [];
  let heading: NamedHash | null = null;
  for (const { number, text, isUtf8 } of lines) {
    const line = text.replace(/^[ \t]*/, '');
    if (line.startsWith('#')) heading = hashInHeading(line) ?? heading;
    if (line === '' || line.startsWith('#')) continue;
    const sum = parseLine(line, heading);
    if (sum) sums.push({ ...sum, isUtf8 });
    else otherLines.push(number);
  }
  return { sums, otherLines, isControlFile: false };
}

export function parseSums(data: Buffer): SumList {
  if (['fffe', 'feff'].includes(data.toString('hex', 0, 2)) || data.subarray(0, 2).includes(0))
    throw malformed('it is in UTF-16 or is no text, and a list of checksums must be in UTF-8');
  if (data.length === 0) throw malformed('it is empty');
  if (!data.includes('\n') && data.subarray(0, -1).includes('\r'))
    throw malformed('its lines end in a carriage return alone');
  const mayBeControlFile = /^(checksums-)?sha\d+:/im.test(data.toString('latin1'));
  return (mayBeControlFile ? parseControlFile(linesOf(data)) : null) ?? parsePlainList(linesOf(data));
}

export function encodeSums(sums: readonly Pick<Sum, 'name' | 'digest'>[]): Buffer {
  const lines = sums.map(({ name, digest }) => {
    const escaped = name.replaceAll('\\', '\\\\').replaceAll('\n', '\\n').replaceAll('\r', '\\r');
    return `${escaped === name ? '' : '\\'}${digest}  ${escaped}\n`;
  });
  return Buffer.from(lines.join(''));
}
