// The allowed_signers file: ssh-keygen(1), ALLOWED SIGNERS.
import { keyLineBlob, looksLikeKeyLine, parseIdentity } from '../../crypto/ssh/identity.js';
import { contentLines } from '../../encoding/text.js';
import { parseSshTime, type UtcOffset } from '../../encoding/time.js';
import { hasCode, isUnreadable, malformed } from '../../errors.js';

export interface AllowedSigner {
  /** `path:line`. */
  readonly where: string;
  /** A pattern list. */
  readonly principals: string;
  /** The key or certificate, in its canonical form. */
  readonly blob: Buffer;
  /** The key as it was written, with its comment. */
  readonly keyText: string;
  readonly certAuthority: boolean;
  /** A pattern list; null allows any. */
  readonly namespaces: string | null;
  /** The first and the last second at which the key is valid. */
  readonly validAfter: number | null;
  readonly validBefore: number | null;
}

type Options = Pick<AllowedSigner, 'certAuthority' | 'namespaces' | 'validAfter' | 'validBefore'>;

/** The index just past the quote that closes the one at `start`; `\"` does not close it. */
function pastQuoted(text: string, start: number): number {
  for (let index = start + 1; index < text.length; index++) {
    if (text[index] === '"') return index + 1;
    if (text[index] === '\\' && text[index + 1] === '"') index++;
  }
  throw malformed('a quote is not closed');
}

/** The comma-separated options at the start of `text`, and what follows them. */
function splitOptions(text: string): [string[], string] {
  const options: string[] = [];
  let start = 0;
  let index = 0;
  while (index < text.length && text[index] !== ' ' && text[index] !== '\t') {
    if (text[index] === ',') {
      options.push(text.slice(start, index));
      start = index + 1;
    }
    index = text[index] === '"' ? pastQuoted(text, index) : index + 1;
  }
  return [[...options, text.slice(start, index)], text.slice(index).trimStart()];
}

function parseOptions(options: string[], utcOffset: UtcOffset): Options {
  const values = new Map<string, string>();
  let certAuthority = false;
  for (const option of options) {
    const name = /^(namespaces|valid-after|valid-before)=/i.exec(option)?.[1]?.toLowerCase();
    if (name) {
      const quoted = option.slice(name.length + 1);
      if (!quoted.startsWith('"') || pastQuoted(quoted, 0) !== quoted.length)
        throw malformed(`the value of ${name} must be in double quotes`);
      if (values.has(name)) throw malformed(`${name} is given twice`);
      values.set(name, quoted.slice(1, -1).replaceAll('\\"', '"'));
    } else if (option.toLowerCase() === 'cert-authority') certAuthority = true;
    else throw malformed(`unknown option "${option.slice(0, 64)}"`);
  }
  const [validAfter = null, validBefore = null] = ['valid-after', 'valid-before'].map((name) => {
    const text = values.get(name);
    const time = text === undefined ? null : parseSshTime(text, utcOffset);
    if (text !== undefined && time === null) throw malformed(`${name} is not a time of the form YYYYMMDD[HHMM[SS]][Z]`);
    return time;
  });
  if (validAfter && validBefore && validBefore <= validAfter)
    throw malformed('valid-before is not later than valid-after');
  return { certAuthority, namespaces: values.get('namespaces') ?? null, validAfter, validBefore };
}

/** The principals end at the first blank, or at the close of the first quoted part. */
function splitPrincipals(line: string): [string, string] {
  const match = /^([^ \t"]*)(?:"([^"]*)"|[ \t])[ \t]*/.exec(line);
  if (!match) throw malformed(line.includes('"') ? 'a quote is not closed' : 'there is no key after the principals');
  return [`${match[1]}${match[2] ?? ''}`, line.slice(match[0].length)];
}

function canonical(blob: Buffer): Buffer {
  try {
    return parseIdentity(blob).blob;
  } catch (error) {
    // A key of a newer type can match no signature that keysign reads, and is no fault in the file.
    if (hasCode(error, 'unsupported')) return blob;
    throw error;
  }
}

function parseLine(line: string, where: string, utcOffset: UtcOffset): AllowedSigner {
  if (looksLikeKeyLine(line)) throw malformed("the line starts with a key: put the signer's email before it");
  const [principals, rest] = splitPrincipals(line);
  const [options, keyText] = looksLikeKeyLine(rest) ? [[], rest] : splitOptions(rest);
  const blob = keyLineBlob(keyText);
  if (!blob) throw malformed('the key is missing or damaged');
  return { where, principals, blob: canonical(blob), keyText, ...parseOptions(options, utcOffset) };
}

export interface AllowedSignersFile {
  readonly signers: AllowedSigner[];
  /** One for each line that could not be read. As in ssh-keygen, such a line allows nobody and the others stand. */
  readonly problems: string[];
}

export function parseAllowedSigners(text: string, label: string, utcOffset: UtcOffset): AllowedSignersFile {
  const file: AllowedSignersFile = { signers: [], problems: [] };
  for (const line of contentLines(text)) {
    const where = `${label}:${line.number}`;
    try {
      file.signers.push(parseLine(line.text, where, utcOffset));
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      file.problems.push(`${where}: ${error.message}`);
    }
  }
  return file;
}
