// The allowed_signers file: ssh-keygen(1), ALLOWED SIGNERS. keysign also takes a keyless identity in a key's place.
import { keyLineBlob, looksLikeKeyLine, parseIdentity, type SshIdentity } from '../../crypto/ssh/identity.js';
import { encodePlainKey } from '../../crypto/ssh/key.js';
import type { KeylessIdentity } from '../../crypto/x509/fulcio.js';
import type { Line } from '../../encoding/text.js';
import { parseSshTime, type UtcOffset } from '../../encoding/time.js';
import { hasCode, isUnreadable, malformed } from '../../errors.js';
import { LINE_LIMIT, overLimit } from '../../limits.js';
import {
  coversIdentity,
  encodeKeylessIdentity,
  IDENTITY_PREFIX,
  namesIdentity,
  parseKeylessIdentity,
} from './identities.js';

export interface AllowedSigner {
  /** The file. */
  readonly label: string;
  /** `path:line`. */
  readonly where: string;
  /** A pattern list. */
  readonly principals: string;
  /** The key, the certificate or the identity, in its canonical form. */
  readonly blob: Buffer;
  /** The parsed key or certificate. Null for one of a type that keysign does not know. */
  readonly identity: SshIdentity | null;
  /** Set if the line has this in place of a key. */
  readonly keyless?: KeylessIdentity;
  /** The key as it was written, with its comment. */
  readonly keyText: string;
  readonly certAuthority: boolean;
  /** A pattern list; null allows any. */
  readonly namespaces: string | null;
  /** The first and the last second at which the key is valid. */
  readonly validAfter: number | null;
  readonly validBefore: number | null;
}

/** A bundle's signature is over the bare data, and so is any that the key has made for a login or in another format. */
export const BUNDLE_NAMESPACE = 'sigstore';

/** Whether the line's key may sign bundles, which it must say by name: see `BUNDLE_NAMESPACE`. */
export function isForBundles({ namespaces, certAuthority }: AllowedSigner): boolean {
  return !certAuthority && (namespaces?.split(',').includes(BUNDLE_NAMESPACE) ?? false);
}

type LineOptions = Pick<AllowedSigner, 'certAuthority' | 'namespaces' | 'validAfter' | 'validBefore'>;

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

function parseOptions(options: string[], utcOffset: UtcOffset): LineOptions {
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

function parseKey(text: string): Pick<AllowedSigner, 'blob' | 'identity' | 'keyless'> {
  const keyless = namesIdentity(text) ? parseKeylessIdentity(text) : null;
  if (keyless) return { blob: Buffer.from(encodeKeylessIdentity(keyless)), identity: null, keyless };
  const blob = keyLineBlob(text);
  if (!blob) throw malformed('the key is missing or damaged');
  try {
    const identity = parseIdentity(blob);
    return { blob: identity.blob, identity };
  } catch (error) {
    // A key of a newer type can match no signature that keysign reads, and is no fault in the file.
    if (hasCode(error, 'unsupported')) return { blob, identity: null };
    throw error;
  }
}

function parseLine({ text: line, number }: Line, label: string, utcOffset: UtcOffset): AllowedSigner {
  if (line.length > LINE_LIMIT.bytes) throw overLimit('the line', LINE_LIMIT);
  const startsWithKey = (text: string): boolean => looksLikeKeyLine(text) || namesIdentity(text);
  if (startsWithKey(line)) throw malformed("the line starts with a key: put the signer's email before it");
  const [principals, rest] = splitPrincipals(line);
  const [options, keyText] = startsWithKey(rest) ? [[], rest] : splitOptions(rest);
  const signer = {
    label,
    where: `${label}:${number}`,
    principals,
    keyText,
    ...parseKey(keyText),
    ...parseOptions(options, utcOffset),
  };
  if (signer.keyless && signer.certAuthority) throw malformed('a keyless identity cannot be a cert-authority');
  return signer;
}

/** The base64 of every SSH key starts with AAAA. */
export function mayHoldKey(line: string): boolean {
  return line.includes('AAAA') || line.includes(IDENTITY_PREFIX);
}

/** The line's entry, or why it cannot be read. As in ssh-keygen, such a line allows nobody and the others stand. */
export function readAllowedSigner(line: Line, label: string, utcOffset: UtcOffset): AllowedSigner | string {
  const where = `${label}:${line.number}`;
  if (!mayHoldKey(line.text)) return `${where}: the key is missing or damaged`;
  try {
    return parseLine(line, label, utcOffset);
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return `${where}: ${error.message}`;
  }
}

/**
 * A line that has been parsed without error. A file may have millions, so only the text is kept until `signer` is
 * needed.
 */
export interface SignerLine extends Line {
  readonly label: string;
  /** The key, and whether it is a certificate authority, as `indexOf` encodes them. */
  readonly index: string;
  signer: AllowedSigner | null;
}

/** Lines by their text. Whether a line is valid depends on the time zone, so a cache must serve only one. */
export type SignerLineCache = Map<string, SignerLine>;

function indexOf(certAuthority: boolean, blob: Buffer): string {
  return Buffer.concat([Buffer.of(Number(certAuthority)), blob]).toString('latin1');
}

/** The line as a store keeps it, or why it cannot be read. */
export function checkSignerLine(
  line: Line,
  label: string,
  utcOffset: UtcOffset,
  cache?: SignerLineCache,
): SignerLine | string {
  const { text, number } = line;
  const known = cache?.get(text);
  if (known?.label === label && known.number === number) return known;
  if (known) return { text, number, label, index: known.index, signer: null };
  const signer = readAllowedSigner(line, label, utcOffset);
  if (typeof signer === 'string') return signer;
  const checked = { text, number, label, index: indexOf(signer.certAuthority, signer.blob), signer: null };
  cache?.set(text, checked);
  return checked;
}

/** The lines of any number of files, by their keys. */
export class AllowedSigners {
  readonly #utcOffset: UtcOffset;
  readonly #lines: SignerLine[] = [];
  /** Positions in `#lines`. */
  readonly #byKey = new Map<string, number[]>();
  readonly #keyless: SignerLine[] = [];

  constructor(utcOffset: UtcOffset) {
    this.#utcOffset = utcOffset;
  }

  get count(): number {
    return this.#lines.length + this.#keyless.length;
  }

  get hasKeyless(): boolean {
    return this.#keyless.length > 0;
  }

  add(line: SignerLine): void {
    if (line.index.startsWith(IDENTITY_PREFIX, 1)) {
      this.#keyless.push(line);
      return;
    }
    const position = this.#lines.push(line) - 1;
    if (!this.#byKey.get(line.index)?.push(position)) this.#byKey.set(line.index, [position]);
  }

  #parsed(line: SignerLine): AllowedSigner {
    line.signer ??= parseLine(line, line.label, this.#utcOffset);
    return line.signer;
  }

  /** The lines that have a key. */
  all(): AllowedSigner[] {
    return this.#lines.map((line) => this.#parsed(line));
  }

  /** The lines that have a keyless identity. */
  keyless(): AllowedSigner[] {
    return this.#keyless.map((line) => this.#parsed(line));
  }

  linesOfIdentity(identity: KeylessIdentity): AllowedSigner[] {
    return this.keyless().filter(({ keyless }) => keyless && coversIdentity(keyless, identity));
  }

  /** The lines that list this very key or certificate, or its authority, in the order of the files. */
  linesFor({ blob, certificate }: SshIdentity): AllowedSigner[] {
    const own = this.#byKey.get(indexOf(false, blob)) ?? [];
    const byAuthority = certificate && this.#byKey.get(indexOf(true, encodePlainKey(certificate.authority)));
    return [...own, ...(byAuthority ?? [])]
      .sort((a, b) => a - b)
      .map((position) => this.#parsed(this.#lines[position] as SignerLine));
  }
}
