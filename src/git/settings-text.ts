// Edits to the text of a settings file that `git config` cannot make. The text is held as latin1, which keeps every
// byte.

/** Only the part of a name between its first dot and its last is quoted. */
function headerOf(name: string): string {
  const [, section, subsection] = /^([^.]*)(?:\.(.*))?\.[^.]*$/s.exec(name) ?? [];
  return subsection === undefined ? `[${section}]` : `[${section} "${subsection.replace(/["\\]/g, '\\$&')}"]`;
}

/** A section of its own for one setting. */
export function settingText(name: string, value: string): string {
  const quoted = value.replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n');
  return `${headerOf(name)}\n\t${name.split('.').at(-1)} = "${quoted}"\n`;
}

/**
 * Splits the text before each `[includeIf]`, unless that continues a value after a backslash. The first part may be
 * empty.
 */
export function splitAtIncludes(text: string): string[] {
  const starts = [...text.matchAll(/(?<=^(\r?\n)?|[^\\\r]\r?\n)[ \t]*\[includeIf[ \t]+"/gi)].map(({ index }) => index);
  return [0, ...starts].map((start, index) => text.slice(start, starts[index]));
}

/**
 * git rewrites a changed setting's line and drops its comment. This restores the line's old layout and comment around
 * the new value. The line is the last one in which the two texts differ.
 */
export function withOldLayout(before: string, after: string, name: string): string {
  const [old = [], lines = []] = [before, after].map((text) => text.replace(/\n?$/, '\n').split('\n'));
  const differs = lines.findLastIndex((line, index) => line !== old.at(index - lines.length));
  const [was = '', is = ''] = [old.at(differs - lines.length), lines[differs]];
  const key = name.split('.').at(-1)?.toLowerCase();
  if (!is.toLowerCase().startsWith(`\t${key} = `)) return after;
  const comment = /^(?:[^"#;\\]|\\.|"(?:[^"\\]|\\.)*")*?([ \t]*[#;].*|\r)$/s.exec(was)?.[1] ?? '';
  const start = /^[ \t]*[\w-]+[ \t]*=[ \t]*/.exec(was)?.[0];
  const line = start && start.split('=')[0]?.trim().toLowerCase() === key ? start + is.slice(is.indexOf('=') + 2) : is;
  return lines.with(differs, line + comment).join('\n');
}

/** git takes a section away with its last setting, but not next to a comment or a line that ends in CRLF. */
export function withoutEmptySection(text: string, name: string): string {
  const header = headerOf(name).replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
  return text.replace(new RegExp(`(?<=^|\\n)${header}\\r?\\n(?=\\s*(\\[|$))`, 'g'), '');
}
