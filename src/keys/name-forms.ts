// Which source a key name belongs to, by its text alone.
import type { Source } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';

/** `key::` is git's mark for a name that is not a path. Any name may follow it. */
export function withoutKeyPrefix(given: string): string {
  return given.trim().replace(/^key::\s*/, '');
}

export function sourceNaming(text: string): Source | undefined {
  return SOURCES.find(({ names }) => names?.includes(text));
}

/** Whether the text says by its start that it is a key name. */
export function hasNamePrefix(text: string): boolean {
  return text.startsWith('key::') || sourceNaming(text) !== undefined;
}

export function sourceOfKind(kind: string): Source | undefined {
  return SOURCES.find((source) => source.kind === kind);
}
