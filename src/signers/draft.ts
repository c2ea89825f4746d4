// The edits of one command, which are written together or not at all, and what it has to say of them.
import { realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { Lookup } from '../git/lookup.js';
import { writeSetting } from '../git/write-settings.js';
import { readFileWithin, statIfThere } from '../host/files.js';
import { inform } from '../host/report.js';
import { editFiles, restoreFiles } from '../host/writing.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { asFileChange, type Destination, type TextChange, textOfTrustFile } from './files.js';

interface Edited {
  /** As it was first named. */
  readonly path: string;
  readonly before: string;
  readonly after: string;
  readonly changes: readonly TextChange[];
}

/** Where a path leads, whether or not anything is there yet. */
function realPlace(path: string): string {
  return statIfThere(path) || dirname(path) === path
    ? realpathSync(path)
    : join(realPlace(dirname(path)), basename(path));
}

function unedited(path: string): Edited {
  const text = statIfThere(path) ? textOfTrustFile(path, readFileWithin(path, TRUST_FILE_LIMIT)) : '';
  return { path, before: text, after: text, changes: [] };
}

/** Where another command has written the file meanwhile, the changes are made again, on top of that. */
function replay({ before, after, changes }: Edited): TextChange {
  return (text) => (text === before ? after : changes.reduce((changed, change) => change(changed), text));
}

export class Draft {
  /** By their real places. A file that needs no change is not here, and so needs no lock, nor to be writable. */
  readonly #files = new Map<string, Edited>();
  readonly #settings = new Map<string, NonNullable<Destination['setting']>>();
  readonly #said = new Set<string>();

  get paths(): string[] {
    return [...this.#files.values()].map(({ path }) => path);
  }

  get lines(): string[] {
    return [...this.#said];
  }

  /** As it will be written. */
  textOf(path: string): string {
    return (this.#files.get(realPlace(path)) ?? unedited(path)).after;
  }

  /** Says whether that changes anything. */
  edit({ path, setting }: Destination, change: TextChange): boolean {
    const place = realPlace(path);
    const file = this.#files.get(place) ?? unedited(path);
    const after = change(file.after);
    if (after !== file.after) this.#files.set(place, { ...file, after, changes: [...file.changes, change] });
    const isNewSetting = setting !== undefined && !this.#settings.has(setting.name);
    if (isNewSetting) this.#settings.set(setting.name, setting);
    return isNewSetting || after !== file.after;
  }

  /** It is printed once it is true. */
  say(line: string): void {
    this.#said.add(line);
  }

  async write({ context, settings }: Lookup): Promise<void> {
    const changes = [...this.#files.values()].map(
      (file) => [file.path, asFileChange(file.path, replay(file))] as const,
    );
    const replaced = editFiles(new Map(changes), TRUST_FILE_LIMIT);
    for (const [index, { scope, name, value }] of [...this.#settings.values()].entries()) {
      await writeSetting(context, scope, name, { add: value }).catch((error: unknown) => {
        // A file that a setting names already must stay.
        if (index === 0) restoreFiles(replaced, TRUST_FILE_LIMIT);
        throw error;
      });
      settings.forget();
      inform(context, `set ${name} to ${value}, ${scope === 'local' ? 'in this repository' : 'for this user'}`);
    }
    for (const line of this.#said) inform(context, line);
  }
}
