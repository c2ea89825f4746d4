// The checksums in Debian's control files: deb822(5). A .dsc, .changes or .buildinfo has them in Checksums-Sha256, and an
// archive's InRelease in SHA256. Each line of such a field reads: DIGEST SIZE NAME.
import { foldCase } from '../../encoding/text.js';
import { malformed } from '../../errors.js';
import { SUM_HASHES, type SumHash } from './hashes.js';
import type { ListLine, Sum, SumList } from './sum.js';

const STRONG_FIELDS: ReadonlyMap<string, SumHash> = new Map([
  ['checksums-sha256', 'sha256'],
  ['checksums-sha512', 'sha512'],
  ['sha256', 'sha256'],
  ['sha512', 'sha512'],
]);
const WEAK_FIELDS: readonly string[] = ['files', 'checksums-md5', 'checksums-sha1', 'md5sum', 'sha1'];

const FIELD = /^([A-Za-z][\w-]*):(.*)$/s;
const ENTRY = /^([0-9a-f]+)[ \t]+(\d{1,15})[ \t]+([^ \t\0\r]+)$/i;

/** A line of a field's value, without the blanks around it. */
interface FieldLine extends ListLine {
  /** In lower case. Empty for a line that belongs to no field. */
  readonly field: string;
}

function* fieldLines(lines: Iterable<ListLine>): Generator<FieldLine> {
  let field = '';
  for (const line of lines) {
    if (line.text.startsWith('#')) continue;
    const [, name = '', value = line.text] = FIELD.exec(line.text) ?? [];
    if (!/^[ \t]/.test(line.text)) field = foldCase(name);
    if (value.trim()) yield { ...line, field, text: value.trim() };
  }
}

function parseEntry({ field, text, number, isUtf8 }: FieldLine, hash: SumHash): Sum {
  const [, digest = '', size, name = ''] = ENTRY.exec(text) ?? [];
  if (digest.length !== SUM_HASHES[hash].digits)
    throw malformed(`line ${number} is in the field ${field}, and does not read: DIGEST SIZE NAME`);
  return { name, isUtf8, hashes: [hash], digest: digest.toLowerCase(), size: Number(size) };
}

/**
 * Null if it is not a control file. Only the checksum fields count, so a line of a changelog cannot pass for a
 * checksum.
 */
export function parseControlFile(lines: Iterable<ListLine>): SumList | null {
  const all = [...fieldLines(lines)];
  // A plain list may have a heading such as "SHA256:" too, but no sizes below it.
  const isEntry = ({ field, text }: FieldLine): boolean =>
    /^checksums-sha\d+$/.test(field) || (STRONG_FIELDS.has(field) && ENTRY.test(text));
  if (!all.some(isEntry)) return null;
  const sums = all.flatMap((line) => {
    const hash = STRONG_FIELDS.get(line.field);
    return hash ? parseEntry(line, hash) : [];
  });
  const names = new Set(sums.map(({ name }) => name));
  const hasOnlyWeakSum = ({ field, text }: FieldLine): boolean =>
    WEAK_FIELDS.includes(field) && !names.has(text.split(/[ \t]/).at(-1) ?? '');
  const others = all.filter((line) => line.field === '' || hasOnlyWeakSum(line));
  return { sums, otherLines: others.map(({ number }) => number), isControlFile: true };
}
