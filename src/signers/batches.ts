// Changes to many entries of a trust file in one pass over its text. One pass for each would take quadratic time.
import { replaceEvery } from '../encoding/text.js';
import { append } from '../trust/store/edit.js';

export type TextChange = (text: string) => string;

export function groupBy<T>(items: Iterable<T>, keyOf: (item: T) => string): Map<string, [T, ...T[]]> {
  const groups = new Map<string, [T, ...T[]]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

/** A change that is known to touch only the lines with one key. */
export interface KeyedChange {
  readonly key: string;
  readonly change: TextChange;
}

/** Applies each change only to the lines that have its key. `keyOf` gives null for a line with no key. */
export function changeLines(changes: readonly KeyedChange[], keyOf: (line: string) => string | null): TextChange {
  const byKey = groupBy(changes, ({ key }) => key);
  return (text) =>
    replaceEvery(text, /[^\n]+\n?/g, (line) => {
      const own: readonly KeyedChange[] = byKey.get(keyOf(line) ?? '') ?? [];
      return own.reduce((changed, { change }) => change(changed), line);
    });
}

/** A line, or one armored block, with a comment that is to stand above it. */
export interface NewEntry {
  readonly entry: string;
  readonly comment?: string;
}

/** The entries that the text does not have yet, without duplicates. */
export function missingFrom<T extends NewEntry>(text: string, entries: readonly T[]): T[] {
  const blocks = text.match(/^-----BEGIN .*\n[\w+/=\n]*-----END .*$/gm) ?? [];
  const present = new Set([...text.split('\n'), ...blocks]);
  return entries.filter(({ entry }) => !present.has(entry) && present.add(entry));
}

export function appendMissing(entries: readonly NewEntry[]): TextChange {
  return (text) => {
    const lines = missingFrom(text, entries).map(({ entry, comment }) => (comment ? `# ${comment}\n${entry}` : entry));
    return lines.length > 0 ? append(text, lines.join('\n')) : text;
  };
}
