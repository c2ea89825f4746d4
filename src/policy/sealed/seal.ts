// The file .keysign/seal: a statement, an empty line, and the maintainers' signatures over the statement.
import { isoTime } from '../../encoding/time.js';
import { KeysignError, malformed } from '../../errors.js';
import { tooManySignatures } from '../../formats/read.js';
import { MAX_SIGNATURES, overLimit, SEAL_LIMIT } from '../../limits.js';

/** For SSH signatures. */
export const SEAL_NAMESPACE = 'keysign-policy';

export interface KeptRef {
  readonly id: string;
  /** A name that ends in `^{}` stands for the commit under that tag. */
  readonly ref: string;
}

export interface Statement {
  readonly number: number;
  readonly date: number;
  /** The policy branch's tip when it was sealed. Null if there was no commit yet. */
  readonly after: string | null;
  /** The id of the .keysign tree that was then in force. Null for a root. */
  readonly previous: string | null;
  /** The id of the new .keysign tree without the seal. */
  readonly content: string;
  readonly keeps: readonly KeptRef[];
}

export interface Seal extends Statement {
  /** The statement as it is signed: each of its lines with its line end. */
  readonly payload: Buffer;
  /** Each is one block of armor, with its last line end. */
  readonly signatures: readonly string[];
}

const FIRST_LINE = 'keysign policy 1';
const ID = '[0-9a-f]{40}|[0-9a-f]{64}';
const KEEP = new RegExp(`^keep (${ID}) (refs/[!-~\\u0080-\\uffff]+)$`);

export function unsignedSeal({ number, date, after, previous, content, keeps }: Statement): Seal {
  const lines = [
    FIRST_LINE,
    `number ${number}`,
    `date ${isoTime(date)}Z`,
    ...(after ? [`after ${after}`] : []),
    ...(previous ? [`previous ${previous}`] : []),
    `content ${content}`,
    ...keeps.map(({ id, ref }) => `keep ${id} ${ref}`),
  ];
  const payload = Buffer.from(`${lines.join('\n')}\n`);
  return { number, date, after, previous, content, keeps, payload, signatures: [] };
}

export function encodeSeal({ payload, signatures }: Seal): Buffer {
  return Buffer.concat([payload, Buffer.from(`\n${signatures.join('')}`, 'latin1')]);
}

function parseStatement(text: string): Statement {
  const lines = text.split('\n');
  let next = 0;
  function optional(name: string, pattern: string): string | null {
    if (!lines[next]?.startsWith(`${name} `)) return null;
    const value = lines[next++]?.slice(name.length + 1) ?? '';
    if (new RegExp(`^(${pattern})$`).test(value)) return value;
    throw malformed(`line ${next} of the seal has no valid ${name}`);
  }
  function required(name: string, pattern: string): string {
    const value = optional(name, pattern);
    if (value === null) throw malformed(`line ${next + 1} of the seal should start with "${name}"`);
    return value;
  }

  const version = required('keysign policy', '\\d{1,9}');
  if (lines[0] !== FIRST_LINE)
    throw new KeysignError('unsupported', `the seal is of version ${version}, which needs a newer keysign`);
  const number = Number(required('number', '[1-9]\\d{0,8}'));
  const written = required('date', '\\d{4}-\\d\\d-\\d\\dT\\d\\d:\\d\\d:\\d\\dZ');
  const date = Date.parse(written) / 1000;
  if (!(date > 0) || `${isoTime(date)}Z` !== written) throw malformed(`line ${next} of the seal has no valid date`);
  const after = optional('after', ID);
  const previous = after && optional('previous', ID);
  const content = required('content', ID);
  // A line that is passed over might be a rule that a later keysign applies.
  const keeps = lines.slice(next).map((line, index) => {
    const [, id, ref] = KEEP.exec(line) ?? [];
    if (id?.length === content.length && ref) return { id, ref };
    throw malformed(`line ${next + index + 1} of the seal is not "keep ID REF"`);
  });
  return { number, date, after, previous, content, keeps };
}

/** It only cuts the text at each block's last line. What a block holds is checked when it is verified. */
function splitSignatures(text: string): string[] {
  const blocks = text === '' ? [] : text.split(/(?<=^-----END [A-Z ]{1,30}-----\n)/m, MAX_SIGNATURES + 1);
  if (blocks.length > MAX_SIGNATURES) throw tooManySignatures();
  if (blocks.every((block) => block.startsWith('-----BEGIN ') && block.endsWith('-----\n'))) return blocks;
  throw malformed('the seal has text after its statement that is not a whole signature, ended by one line feed');
}

export function parseSeal(data: Buffer): Seal {
  if (data.length > SEAL_LIMIT.bytes) throw overLimit('the seal', SEAL_LIMIT);
  if (data.includes('\r')) throw malformed('the seal has a carriage return, and its lines must end in a line feed');
  if (data.toString('utf8', 0, 3) === '\ufeff') throw malformed('the seal starts with a byte order mark');
  const end = data.indexOf('\n\n');
  const statement = parseStatement(data.toString('utf8', 0, end < 0 ? undefined : end).replace(/\n$/, ''));
  if (end < 0) throw malformed('the seal has no empty line after its statement');
  const signatures = splitSignatures(data.toString('latin1', end + 2));
  return { ...statement, payload: data.subarray(0, end + 1), signatures };
}
