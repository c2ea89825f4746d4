// The settings files of aws and gcloud, both of which are read by Python's configparser.
import { decodeText } from '../../encoding/text.js';
import type { Context } from '../../host/context.js';
import { settingsFile } from './tool.js';

/** By name, in lower case. One that is indented under another is `outer.inner`. */
export type Section = ReadonlyMap<string, string>;

/** By title, in the order of the file. Each has what the section DEFAULT has, too. */
export function readSections(context: Context, path: string): ReadonlyMap<string, Section> {
  const sections = new Map<string, Map<string, string>>();
  let section = new Map<string, string>();
  let outer: { readonly name: string; readonly depth: number } | undefined;
  for (const line of decodeText(settingsFile(context, path)).split(/\r\n?|\n/)) {
    const title = /^\s*\[([^\]]*)\]/.exec(line)?.[1]?.replace(/["']/g, '').trim().replace(/\s+/, ' ');
    if (title !== undefined) {
      [section, outer] = [sections.get(title) ?? new Map(), undefined];
      sections.set(title, section);
    }
    const [, indent = '', key, rest = ''] = /^(\s*)([\w-]+)\s*[=:](.*)/.exec(line) ?? [];
    if (!key) continue;
    const [name, value] = [key.toLowerCase(), rest.replace(/\s[#;].*/, '').trim()];
    if (outer && indent.length > outer.depth) section.set(`${outer.name}.${name}`, value);
    else {
      outer = { name, depth: indent.length };
      section.set(name, value);
    }
  }
  const shared = sections.get('DEFAULT') ?? [];
  return new Map([...sections].map(([title, own]) => [title, new Map([...shared, ...own])]));
}
