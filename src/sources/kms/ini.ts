// The settings files of aws and gcloud, both of which are read by Python's configparser.
import { decodeText } from '../../encoding/text.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { settingsFile } from './tool.js';

/** By name, in lower case. One that is indented under another is `outer.inner`, and keeps its case. */
export type Section = ReadonlyMap<string, string>;

/**
 * By title, in the order of the file. Each has what the section DEFAULT has, too. A line that the tools cannot read is
 * an error: it may have been meant as a setting, or as the title of the settings below it.
 */
export function readSections(context: Context, path: string): ReadonlyMap<string, Section> {
  const sections = new Map<string, Map<string, string>>();
  let section: Map<string, string> | undefined;
  let outer: { readonly name: string; readonly depth: number } | undefined;
  const lines = decodeText(settingsFile(context, path)).split(/\r\n?|\n/);
  for (const [index, line] of lines.entries()) {
    const [text, depth] = [line.trim(), line.search(/\S/)];
    if (/^([#;]|$)/.test(text)) continue;
    const title = /^\[([^\]]+)\]/.exec(text)?.[1];
    const [, key = '', rest = ''] = /^([^=:]*)[=:](.*)/.exec(text) ?? [];
    const [name, value] = [key.trim(), rest.replace(/\s[#;].*/, '').trim()];
    if (outer && depth > outer.depth) section?.set(`${outer.name}.${name}`, value);
    else if (title) {
      [section, outer] = [sections.get(title) ?? new Map(), undefined];
      sections.set(title, section);
    } else if (section && name) {
      outer = { name: name.toLowerCase(), depth };
      section.set(outer.name, value);
    } else
      throw new KeysignError('settings', `line ${index + 1} of ${path} is neither a [title] nor a setting under one`);
  }
  const shared = sections.get('DEFAULT') ?? [];
  return new Map([...sections].map(([title, own]) => [title, new Map([...shared, ...own])]));
}
