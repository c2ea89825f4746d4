// Collects one command's edits to trust files and its messages. The edits are written together or not at all.
import { dirname } from 'node:path';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { addedSetting } from '../git/settings-file.js';
import { followPath } from '../host/files/links.js';
import { readFileWithin, statIfThere } from '../host/files/reading.js';
import { changeFiles, type FileEdit } from '../host/files/transaction.js';
import { inform } from '../host/report.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { TRUST_SETTINGS } from '../trust/load.js';
import type { TextChange } from './batches.js';
import { type Destination, textOfTrustFile, trustFileEdits } from './files.js';
import { noteSealDue, refuseUnreadName, requireSeenByGit } from './policy-directory.js';

interface DraftedFile {
  /** As it was first named. */
  readonly path: string;
  readonly before: string;
  after: string;
  withdraws: boolean;
  readonly changes: TextChange[];
}

type DraftedSetting = NonNullable<Destination['setting']> & { readonly path: string };

/** If another command has written the file meanwhile, the changes are applied again to its new text. */
function replay({ before, after, changes }: DraftedFile): TextChange {
  return (text) => (text === before ? after : changes.reduce((changed, change) => change(changed), text));
}

/**
 * Checks again, under the lock, that the setting is needed. git's own settings have one value, which must not be
 * replaced.
 */
async function isStillMissing({ settings }: Lookup, { name, value }: DraftedSetting): Promise<boolean> {
  const values = await settings.all(name);
  const belongsToGit = name === TRUST_SETTINGS.signers[0] || name === TRUST_SETTINGS.revoked[0];
  if (!belongsToGit) return !values.includes(value);
  if (values.length === 0 || values.at(-1) === value) return values.length === 0;
  throw new KeysignError('io', `${name} was set by another program meanwhile, so nothing was changed`, 'try again');
}

export class Draft {
  /** By real path, after links. */
  readonly #files = new Map<string, DraftedFile>();
  readonly #settings = new Map<string, DraftedSetting>();
  readonly #said = new Set<string>();

  /** The paths of the files that will change. */
  get paths(): string[] {
    return [...this.#files.values()].filter(({ before, after }) => before !== after).map(({ path }) => path);
  }

  get lines(): string[] {
    return [...this.#said];
  }

  #fileAt(path: string): DraftedFile {
    const { end } = followPath(path);
    const known = this.#files.get(end);
    if (known) return known;
    const text = statIfThere(path) ? textOfTrustFile(path, readFileWithin(path, TRUST_FILE_LIMIT)) : '';
    const file = { path, before: text, after: text, withdraws: false, changes: [] };
    this.#files.set(end, file);
    return file;
  }

  /** The file's text with the edits so far. */
  textOf(path: string): string {
    return this.#fileAt(path).after;
  }

  /**
   * Adds an edit, and returns whether it changes anything. An edit that changes nothing is still checked again under
   * the lock, because the text that it saw may be the work of a command that is about to roll back.
   */
  edit({ path, setting, withdraws = false }: Destination, change: TextChange): boolean {
    const file = this.#fileAt(path);
    const text = file.after;
    file.after = change(text);
    file.changes.push(change);
    file.withdraws ||= withdraws;
    const isNewSetting = setting !== undefined && !this.#settings.has(setting.name);
    if (isNewSetting) this.#settings.set(setting.name, { ...setting, path });
    return isNewSetting || file.after !== text;
  }

  /** Queues a message, which is printed only after the files are written. */
  say(line: string): void {
    this.#said.add(line);
  }

  /** Withdrawals are written first, and a setting after the file that it names. */
  async write(lookup: Lookup): Promise<void> {
    const { context, settings } = lookup;
    const files = [...this.#files.values()]
      .filter(({ changes }) => changes.length > 0)
      .sort((a, b) => Number(b.withdraws) - Number(a.withdraws));
    for (const { path, withdraws } of files) if (withdraws) refuseUnreadName(context, path);
    let made: DraftedSetting[] = [];
    await changeFiles(context, async () => {
      const edits: FileEdit[] = trustFileEdits(
        context,
        files.map((file) => ({ path: file.path, change: replay(file) })),
      );
      made = [];
      if (this.#settings.size > 0) settings.forget();
      for (const setting of this.#settings.values()) {
        if (!(await isStillMissing(lookup, setting))) continue;
        edits.push(await addedSetting(context, { ...setting, scratch: dirname(setting.path) }));
        made.push(setting);
      }
      return edits;
    });
    if (made.length > 0) settings.forget();
    for (const { scope, name, value } of made)
      inform(context, `set ${name} to ${value}, ${scope === 'local' ? 'in this repository' : 'for this user'}`);
    for (const line of this.#said) inform(context, line);
    await requireSeenByGit(context, files);
    noteSealDue(context, this.paths);
  }
}
