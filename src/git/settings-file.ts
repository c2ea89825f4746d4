// Changes to git's settings, as an edit in a transaction. git edits a copy of the file, which then takes its place.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { configHome, resolvePath } from '../host/files/paths.js';
import { isFile, readFileWithin } from '../host/files/reading.js';
import { type FileEdit, withScratchDirectory } from '../host/files/transaction.js';
import { cannotWrite } from '../host/files/writing.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { requireRepository } from './repository.js';
import { settingName } from './settings.js';
import { splitAtIncludes, withOldLayout, withoutEmptySection } from './settings-text.js';
import { type File, gitConfig, type SettingsScope, settingsIn, writeSetting } from './write-settings.js';

export interface NewValues {
  readonly name: string;
  readonly values: readonly string[];
  /** Where a new setting goes: after each whose name fits, and then ahead of the next conditional include. */
  readonly after?: RegExp | undefined;
  /** Move the setting to that position even if it is already set elsewhere in the file. */
  readonly moves?: boolean | undefined;
}

export interface Rewrite {
  readonly scope: SettingsScope;
  /** A setting that is there keeps its place, because that decides which value wins. */
  readonly changes: readonly NewValues[];
  /** New settings go ahead of the first conditional include, so that what the includes set wins over them. */
  readonly beforeIncludes: boolean;
  /** The directory in which the copy is made. It must be there once the transaction has its locks. */
  readonly scratch: string;
}

/** The XDG settings file. git always reads it, and writes to it as long as there is no ~/.gitconfig. */
export function otherGlobalFile(context: Context): string {
  return join(configHome(context), 'git/config');
}

/** The file that `git config` writes to: git-config(1), under FILES. */
export async function settingsFile(context: Context, scope: SettingsScope): Promise<string> {
  if (scope === 'local') return join((await requireRepository(context, 'run this in one')).commonDirectory, 'config');
  const usual = resolvePath(context, context.env.GIT_CONFIG_GLOBAL || '~/.gitconfig');
  const other = otherGlobalFile(context);
  return !context.env.GIT_CONFIG_GLOBAL && !isFile(usual) && isFile(other) ? other : usual;
}

/** Runs `git config` on a text, by way of the scratch file `copy`. */
class Editor {
  readonly #context: Context;
  readonly #copy: File;

  constructor(context: Context, copy: File) {
    this.#context = context;
    this.#copy = copy;
  }

  #load(text: string): void {
    try {
      writeFileSync(this.#copy.file, text, 'latin1');
    } catch (error) {
      throw cannotWrite(this.#copy.file, error);
    }
  }

  /** The names of the settings in the text. It throws if git cannot parse the text. */
  async names(text: string): Promise<string[]> {
    this.#load(text);
    return (await gitConfig(this.#context, this.#copy, ['-z', '--name-only', '--list'])).split('\0');
  }

  async write(text: string, name: string, change: Parameters<typeof writeSetting>[3]): Promise<string> {
    this.#load(text);
    await writeSetting(this.#context, this.#copy, name, change);
    return readFileWithin(this.#copy.file, TRUST_FILE_LIMIT).toString('latin1');
  }

  set(text: string, name: string, values: readonly string[]): Promise<string> {
    return this.write(text, name, { values });
  }

  /** Returns the text if git can parse it and finds the new values in it. Nothing else may replace the real file. */
  async confirm(text: string, hasValues: (valuesOf: (name: string) => string[]) => boolean): Promise<string> {
    this.#load(text);
    if (hasValues(await settingsIn(this.#context, this.#copy))) return text;
    throw new KeysignError('settings', 'git did not write the settings that it was given, so nothing was changed');
  }
}

async function withNew(
  editor: Editor,
  text: string,
  { name, values, after }: NewValues,
  beforeIncludes: boolean,
): Promise<string> {
  const parts = beforeIncludes || after ? splitAtIncludes(text) : [text];
  if (!after) return parts.with(0, await editor.set(parts[0] ?? '', name, values)).join('');
  let at = parts.length - 1;
  while (at > 0 && !(await editor.names(parts[at] ?? '')).some((other) => after.test(other))) at--;
  // The setting gets a new section, because git would add it to an earlier section of the same name.
  const part = (parts[at] ?? '').replace(/[^\n]$/, '$&\n') + (await editor.set('', name, values));
  return parts.with(at, part).join('');
}

async function edited(editor: Editor, original: string, { changes, beforeIncludes }: Rewrite): Promise<string> {
  let text = original;
  const present = await editor.names(text);
  for (const change of changes) {
    const { name, values, moves } = change;
    const stays = present.includes(settingName(name)) && values.length > 0 && !moves;
    if (stays) text = withOldLayout(text, await editor.set(text, name, values), name);
    else {
      if (present.includes(settingName(name))) text = withoutEmptySection(await editor.set(text, name, []), name);
      if (values.length > 0) text = await withNew(editor, text, change, beforeIncludes);
    }
  }
  return editor.confirm(text, (valuesOf) =>
    changes.every(({ name, values }) => valuesOf(name).join('\0') === values.join('\0')),
  );
}

async function editOf(
  context: Context,
  { scope, scratch }: Pick<Rewrite, 'scope' | 'scratch'>,
  edit: (editor: Editor, text: string) => Promise<string>,
): Promise<FileEdit> {
  function change(content: Buffer | null): Promise<Buffer> {
    const whole = content?.toString('latin1') ?? '';
    // git would put a first section ahead of a byte order mark.
    const mark = /^(\xef\xbb\xbf)?/.exec(whole)?.[0] ?? '';
    return withScratchDirectory(context, scratch, async (directory) => {
      const editor = new Editor(context, { file: join(directory, 'copy') });
      return Buffer.from(mark + (await edit(editor, whole.slice(mark.length))), 'latin1');
    });
  }
  return { path: await settingsFile(context, scope), belongsToGit: true, change };
}

export function rewrittenSettings(context: Context, rewrite: Rewrite): Promise<FileEdit> {
  return editOf(context, rewrite, (editor, text) => edited(editor, text, rewrite));
}

/** One more value for a setting, which git puts after any others. */
export function addedSetting(
  context: Context,
  addition: Pick<Rewrite, 'scope' | 'scratch'> & { readonly name: string; readonly value: string },
): Promise<FileEdit> {
  const { name, value } = addition;
  return editOf(context, addition, async (editor, text) =>
    editor.confirm(await editor.write(text, name, { add: value }), (valuesOf) => valuesOf(name).at(-1) === value),
  );
}
