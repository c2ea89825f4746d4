// Splits commits, tags and push certificates into what is signed and the signature: gitformat-signature(5).
// The payload is always the raw bytes with the signature cut out, never rebuilt from parsed fields. Whatever would let
// two different objects share one payload is refused.

import { latin1AsUtf8 } from '../encoding/bytes.js';
import { foldCase } from '../encoding/text.js';
import { isoTime } from '../encoding/time.js';
import { malformed, tryParse } from '../errors.js';
import { parseEmbedded } from '../formats/read.js';

export interface SignedPayload {
  readonly payload: Buffer;
  /** The armored signature, as Latin-1. Null when the object is unsigned. */
  readonly signature: string | null;
}

export interface SignedObject extends SignedPayload {
  /** `email` and `time` are the committer's, or the tagger's. */
  readonly email: string;
  readonly time: number;
}

interface ObjectHeader {
  readonly name: string;
  readonly value: string;
  /** Byte offsets of the header with its continuation lines. */
  readonly start: number;
  readonly end: number;
}

const LEADING_HEADERS: readonly string[] = ['tree', 'parent', 'author', 'committer', 'object', 'type', 'tag', 'tagger'];
const BLANK_LINE = Buffer.from('\n\n');
const [NEWLINE, SPACE] = [0x0a, 0x20];
/** Up to this size, it is quicker to read the message along with the headers than to look for their end first. */
const SMALL_BYTES = 8192;

/** Reads the headers as Latin-1, so that offsets in the text are offsets in the bytes. */
function readHeaders(data: Buffer): ObjectHeader[] {
  const length = (data.length > SMALL_BYTES && data.indexOf(BLANK_LINE) + 1) || data.length;
  const text = data.toString('latin1', 0, length);
  const headers: ObjectHeader[] = [];
  for (let start = 0; start < length && data[start] !== NEWLINE; ) {
    let end = start;
    // A line that starts with a blank continues the header.
    do end = text.indexOf('\n', end) + 1 || length;
    while (end < length && data[end] === SPACE);
    const line = text.slice(start, data[end - 1] === NEWLINE ? end - 1 : end);
    const split = line.indexOf(' ');
    headers.push({
      name: split < 0 ? line : line.slice(0, split),
      value: split < 0 ? '' : line.slice(split + 1),
      start,
      end,
    });
    start = end;
  }
  return headers;
}

/** The one header of this name. Two are refused, because git's own parsers disagree on which of them counts. */
function only(headers: readonly ObjectHeader[], name: string): ObjectHeader {
  let found: ObjectHeader | undefined;
  for (const header of headers) {
    if (header.name !== name) continue;
    if (found) throw malformed(`the object has more than one ${name} header`);
    found = header;
  }
  if (!found) throw malformed(`the object has no ${name} header`);
  return found;
}

function readPerson(headers: readonly ObjectHeader[], name: string): { email: string; time: number } {
  if (headers.some((header) => header.name.includes('\0') || header.value.includes('\0')))
    throw malformed('the object has a NUL in its headers');
  const [, email, time] = /^[^<>\n]*<([^<>\n]*)> (\d{1,11}) [+-]\d+$/.exec(only(headers, name).value) ?? [];
  if (email === undefined) throw malformed(`the ${name} header is not a name, an address and a time`);
  return { email: latin1AsUtf8(email), time: Number(time) };
}

/** The tree and the parents, as git reads them: from the first lines only. */
export function commitLinks(data: Buffer): { tree: string | null; parents: string[] } {
  const headers = readHeaders(data);
  const count = headers.findIndex(({ name }, index) => index > 0 && name !== 'parent');
  return {
    tree: headers[0]?.name === 'tree' ? headers[0].value : null,
    parents: headers.slice(1, count < 0 ? undefined : count).map(({ value }) => value),
  };
}

/** None for a commit that was too large to read. */
export function parentsIn(data: Buffer | null): readonly string[] {
  return data ? commitLinks(data).parents : [];
}

/** The tree that `commitLinks` gives, usually without parsing the other headers. */
export function treeOf(data: Buffer): string | null {
  return /^tree ([0-9a-f]+)\n[^ ]/.exec(data.toString('latin1', 0, 71))?.[1] ?? commitLinks(data).tree;
}

/** The signature header's name for this repository's hash, told by the id's length, and its name for the other hash. */
function signatureHeaders(id: string): [own: string, other: string] {
  return id.length === 40 ? ['gpgsig', 'gpgsig-sha256'] : ['gpgsig-sha256', 'gpgsig'];
}

function signatureIn({ value }: ObjectHeader): string {
  return `${value.replaceAll('\n ', '\n')}\n`;
}

/**
 * With extensions.compatObjectFormat, git signs an object once for each hash, and neither signature covers the other.
 * So the other one is left out of the payload, but only if it is one whole signature and nothing else.
 */
function isForOtherHash(headers: readonly ObjectHeader[], id: string): boolean {
  const [header, second] = headers;
  if (!header) return true;
  return (
    !second && header.name === signatureHeaders(id)[1] && tryParse(() => parseEmbedded(signatureIn(header))) !== null
  );
}

/**
 * The object without the headers in `cut`, which must be in order. None may come before a header that git reads: moved
 * above the parents, a signature would leave the payload unchanged and yet hide those parents from git.
 */
function without(data: Buffer, headers: readonly ObjectHeader[], cut: readonly ObjectHeader[]): Buffer {
  const first = cut[0]?.start ?? Infinity;
  if (headers.some(({ name, start }) => start > first && LEADING_HEADERS.includes(name)))
    throw malformed("the object's signature stands before its committer or tagger");
  const starts = [0, ...cut.map(({ end }) => end)];
  return Buffer.concat(starts.map((start, index) => data.subarray(start, cut[index]?.start)));
}

/** Null for an unsigned commit. */
export function splitCommit(data: Buffer, id: string): SignedObject | null {
  const headers = readHeaders(data);
  const signatures = headers.filter(({ name }) => name.startsWith('gpgsig'));
  const header = signatures.find(({ name }) => name === signatureHeaders(id)[0]);
  if (!header) return null;
  const others = signatures.filter((other) => other !== header);
  if (!isForOtherHash(others, id))
    throw malformed('the commit has a second gpgsig header, which its signature does not cover');
  only(headers, 'tree');
  only(headers, 'author');
  const payload = without(data, headers, signatures);
  const { email, time } = readPerson(headers, 'committer');
  return { payload, signature: signatureIn(header), email, time };
}

const TIMESTAMP_BLOCK =
  /^\n*-----BEGIN OPENTIMESTAMPS GIT TIMESTAMP-----\n[\w+/=\n]*-----END OPENTIMESTAMPS GIT TIMESTAMP-----\n*$/;

export function withoutTimestampBlock(signature: string): string {
  const start = signature.indexOf('\n-----BEGIN OPENTIMESTAMPS') + 1;
  return start > 0 && TIMESTAMP_BLOCK.test(signature.slice(start)) ? signature.slice(0, start) : signature;
}

/** Tags and push certificates end with their signature. As in git, it starts at the last line that opens one. */
export function splitTrailing(data: Buffer): SignedPayload {
  const start =
    Math.max(
      ...['PGP SIGNATURE', 'PGP MESSAGE', 'SSH SIGNATURE', 'SIGNED MESSAGE'].map((label) =>
        data.lastIndexOf(`\n-----BEGIN ${label}-----`),
      ),
    ) + 1;
  return start > 0
    ? { payload: data.subarray(0, start), signature: data.toString('latin1', start) }
    : { payload: data, signature: null };
}

export interface TagLinks {
  readonly target: string;
  readonly targetType: string;
  readonly name: string;
}

export function tagLinks(data: Buffer): TagLinks {
  const headers = readHeaders(data);
  const [target = '', targetType = '', name = ''] = ['object', 'type', 'tag'].map(
    (field) => only(headers, field).value,
  );
  if (!/^[0-9a-f]{40,64}$/.test(target)) throw malformed('the tag does not name an object');
  return { target, targetType, name: latin1AsUtf8(name) };
}

/** Null for an unsigned tag. */
export function splitTag(data: Buffer, id: string): SignedObject | null {
  const { payload, signature } = splitTrailing(data);
  if (signature === null) return null;
  const headers = readHeaders(data);
  const others = headers.filter(({ name }) => name.startsWith('gpgsig'));
  if (!isForOtherHash(others, id)) throw malformed('the tag has a gpgsig header, which its signature does not cover');
  return { payload: without(payload, headers, others), signature, ...readPerson(headers, 'tagger') };
}

/** The first line of the message, for people. */
export function subjectOf(data: Buffer | null): string {
  const start = data ? data.indexOf(BLANK_LINE) : -1;
  const text = data && start >= 0 ? data.toString('utf8', start + 2, start + 402) : '';
  const end = text.indexOf('\n');
  return end < 0 ? text : text.slice(0, end);
}

/** The committer's time; zero if there is none. */
export function commitTime(data: Buffer | null): number {
  return Number(
    /> (\d+) \S+$/.exec(data ? (readHeaders(data).find(({ name }) => name === 'committer')?.value ?? '') : '')?.[1] ??
      0,
  );
}

/** The committer's address; empty if there is none. */
export function committerOf(data: Buffer | null): string {
  return (
    /<([^<>]*)>/.exec(data ? (readHeaders(data).find(({ name }) => name === 'committer')?.value ?? '') : '')?.[1] ?? ''
  );
}

/** The commit with a signature over it. `id` tells the repository's hash. */
export function withCommitSignature(unsigned: Buffer, id: string, armored: string): Buffer {
  const end = unsigned.indexOf(BLANK_LINE) + 1;
  const header = `${signatureHeaders(id)[0]} ${armored.trimEnd().replaceAll('\n', '\n ')}\n`;
  return Buffer.concat([unsigned.subarray(0, end), Buffer.from(header), unsigned.subarray(end)]);
}

export interface Authorship {
  /** The committer's or tagger's, in UTC. Like the names, it is only what the object claims. */
  readonly date: string | null;
  /** As `Name <address>`. A tag has no author, and its tagger stands as its committer. */
  readonly author: string | null;
  readonly committer: string | null;
}

export function authorshipOf(data: Buffer | null): Authorship {
  const headers = data ? readHeaders(data) : [];
  const person = (...names: string[]): string[] =>
    /^(.*>) (\d{1,11}) \S+$/.exec(headers.find(({ name }) => names.includes(name))?.value ?? '')?.slice(1) ?? [];
  const [[author], [committer, time]] = [person('author'), person('committer', 'tagger')];
  return {
    date: time === undefined ? null : `${isoTime(Number(time))}Z`,
    author: author === undefined ? null : latin1AsUtf8(author),
    committer: committer === undefined ? null : latin1AsUtf8(committer),
  };
}

/** The author's address in lower case; empty if there is none. */
export function authorOf(data: Buffer | null): string {
  return foldCase(/<([^<>]*)>$/.exec(authorshipOf(data).author ?? '')?.[1] ?? '');
}

/** The commit with other parents and another committer, and with no signature. All else stays byte for byte. */
export function unsignedCopy(data: Buffer, parents: readonly string[], committer: string): Buffer {
  const headers = readHeaders(data);
  const [tree, author] = [only(headers, 'tree'), only(headers, 'author')];
  const others = headers.filter(
    ({ name }) => !['tree', 'parent', 'author', 'committer'].includes(name) && !name.startsWith('gpgsig'),
  );
  const bytesOf = ({ start, end }: ObjectHeader): Buffer => data.subarray(start, end);
  return Buffer.concat([
    bytesOf(tree),
    Buffer.from(parents.map((parent) => `parent ${parent}\n`).join('')),
    bytesOf(author),
    Buffer.from(`committer ${committer}\n`),
    ...others.map(bytesOf),
    // A commit with no message may lack even the empty line.
    data.length > (headers.at(-1)?.end ?? 0) ? data.subarray(headers.at(-1)?.end) : Buffer.from('\n'),
  ]);
}
