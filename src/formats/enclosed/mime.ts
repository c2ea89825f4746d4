// The headers of a MIME entity: RFC 2045 section 5, and RFC 5322 section 2.2.
import { foldCase } from '../../encoding/text.js';
import { malformed } from '../../errors.js';
import type { MessageInput } from './input.js';
import { readHeaderLines } from './text.js';

export interface MimeHeaders {
  /** In lower case, as are the parameters' names and the encoding. */
  readonly type: string;
  readonly parameters: ReadonlyMap<string, string>;
  readonly encoding: string;
  /** The names of the other headers, such as Subject, which no signature covers. */
  readonly others: readonly string[];
}

const OF_THE_WRAPPING = /^(mime-version|content-(type|transfer-encoding|disposition))$/i;

function unfold(lines: readonly string[]): [name: string, value: string][] {
  const fields: [string, string][] = [];
  for (const line of lines) {
    const [, name, value = ''] = /^([!-9;-~]+):(.*)$/s.exec(line) ?? [];
    const previous = fields.at(-1);
    if (name) fields.push([name, value]);
    else if (previous && /^[ \t]/.test(line)) previous[1] += line;
    else throw malformed('the S/MIME message has a line among its headers that is no header');
  }
  return fields;
}

function parseParameters(text: string): Map<string, string> {
  const parameters = new Map<string, string>();
  const rest = text.replace(/\s*;\s*([\w*-]+)\s*=\s*(?:"([^"\\]*)"|([^\s;"]+))/gy, (_, name: string, quoted, bare) => {
    if (parameters.has(foldCase(name))) throw malformed(`the S/MIME message gives its ${foldCase(name)} twice`);
    parameters.set(foldCase(name), quoted ?? bare);
    return '';
  });
  if (!['', ';'].includes(rest.trim())) throw malformed("the S/MIME message's Content-Type cannot be read");
  return parameters;
}

export async function readMimeHeaders(input: MessageInput): Promise<MimeHeaders> {
  // A mail that is saved from a mailbox starts with its sender and date, in a line with no colon after the name.
  const lines = (await readHeaderLines(input)).map((line, index) =>
    index === 0 ? line.replace(/^From /, 'From:') : line,
  );
  const fields = unfold(lines);
  // A repeated header is refused: another program might use the other one, and show what was not checked.
  const only = (wanted: string): string => {
    const [field, second] = fields.filter(([name]) => foldCase(name) === foldCase(wanted));
    if (second) throw malformed(`the S/MIME message has two ${wanted} headers`);
    return field?.[1].trim() ?? '';
  };
  const [, type = '', parameters = ''] = /^([^\s;]*)(.*)$/s.exec(only('Content-Type')) ?? [];
  return {
    type: foldCase(type),
    parameters: parseParameters(parameters),
    encoding: foldCase(only('Content-Transfer-Encoding')),
    others: fields.map(([name]) => name).filter((name) => !OF_THE_WRAPPING.test(name)),
  };
}
