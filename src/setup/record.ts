// What setup has changed, kept so that `--undo` can put it back.
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import { requireRepository } from '../git/repository.js';
import type { SettingsScope } from '../git/write-settings.js';
import type { Context } from '../host/context.js';
import { configDirectory } from '../host/files/paths.js';
import { isFile, readFileWithin } from '../host/files/reading.js';
import type { FileContent, FileEdit } from '../host/files/transaction.js';
import { KEY_FILE_LIMIT } from '../limits.js';

export interface SettingChange {
  readonly name: string;
  readonly before: readonly string[];
  readonly after: readonly string[];
}

export interface Addition {
  readonly path: string;
  readonly text: string;
  /** Setup has created the file, so `--undo` removes it if that leaves it empty. */
  readonly created: boolean;
}

export interface Changes {
  readonly settings: readonly SettingChange[];
  readonly additions: readonly Addition[];
}

const VERSION = 1;

/** The directory for keysign's own files in this scope. */
export async function scopeDirectory(context: Context, scope: SettingsScope): Promise<string> {
  if (scope === 'global') return configDirectory(context);
  const { commonDirectory } = await requireRepository(context, 'run this in one, or leave out --local');
  return join(commonDirectory, 'keysign');
}

const recordIn = (directory: string): string => join(directory, 'setup.json');
const isTexts = (value: unknown): boolean => Array.isArray(value) && value.every((item) => typeof item === 'string');

export function readRecord(directory: string): Changes | null {
  const path = recordIn(directory);
  if (!isFile(path)) return null;
  const text = readFileWithin(path, KEY_FILE_LIMIT).toString();
  try {
    const record: Changes & { version: number } = JSON.parse(text.trim());
    const isWhole =
      record.settings.every(({ name, before, after }) => isTexts([name]) && isTexts(before) && isTexts(after)) &&
      record.additions.every((addition) => isTexts([addition.path, addition.text]));
    if (record.version === VERSION && isWhole) return record;
  } catch {}
  throw new KeysignError(
    'settings',
    `${path} is damaged, or is from a later keysign`,
    'upgrade keysign; or remove the file, which gives up undoing the earlier set-up',
  );
}

export function sameValues(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((value, index) => value === b[index]);
}

/** Several runs undo as one: a setting keeps the value that it had before the first. */
export function recordText(earlier: Changes | null, { settings, additions }: Changes): string {
  const merged = new Map(earlier?.settings.map((change) => [change.name, change]));
  for (const change of settings) {
    const first = merged.get(change.name);
    merged.set(
      change.name,
      first && sameValues(first.after, change.before) ? { ...change, before: first.before } : change,
    );
  }
  const record = {
    version: VERSION,
    settings: [...merged.values()],
    additions: [...(earlier?.additions ?? []), ...additions],
  };
  return `${JSON.stringify(record, null, 2)}\n`;
}

/** The record is private, because an earlier setting may hold a PIN. */
export function recordEdit(directory: string, change: (content: Buffer | null) => FileContent): FileEdit {
  return { path: recordIn(directory), change, mode: 0o600 };
}
