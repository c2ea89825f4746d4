// Which source a key name belongs to, by its text alone.
import type { Source } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';

/** `key::` is git's mark for a name that is not a path. Any name may follow it. */
export function withoutKeyPrefix(given: string): string {
  const text = given.trim();
  return text.startsWith('key::') ? text.slice('key::'.length).trimStart() : text;
}

export function sourceOfName(text: string): Source | undefined {
  return SOURCES.find(({ names }) => names?.includes(text));
}

/** Whether the text starts with `key::`, or has a form that a source recognises. */
export function hasNamePrefix(text: string): boolean {
  return text.startsWith('key::') || sourceOfName(text) !== undefined;
}

export function sourceOfKind(kind: string): Source | undefined {
  return SOURCES.find((source) => source.kind === kind);
}
