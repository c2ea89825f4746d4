// Changes several settings in one step. git edits a copy of the file, which then takes the file's place.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { isFile, readFileWithin } from '../host/files.js';
import { configHome, resolvePath } from '../host/paths.js';
import { cannotWrite, editFile } from '../host/writing.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { requireRepository } from './repository.js';
import { settingName } from './settings.js';
import { splitAtIncludes, withOldLayout, withoutEmptySection } from './settings-text.js';
import { type File, gitConfig, type Scope, writeSetting } from './write-settings.js';

export interface NewValues {
  readonly name: string;
  readonly values: readonly string[];
  /** Where a new setting goes: after each whose name fits, and then ahead of the next conditional include. */
  readonly after?: RegExp | undefined;
  /** It goes there even if it stands somewhere else now. */
  readonly moves?: boolean | undefined;
}

export interface Rewrite {
  readonly scope: Scope;
  /** A setting that is there keeps its place, because that decides which value wins. */
  readonly changes: readonly NewValues[];
  /** New settings go ahead of the first conditional include, so that what the includes set wins over them. */
  readonly yields: boolean;
  /** Where the copy is made. */
  readonly scratch: string;
}

/** git reads it in any case, and writes to it while there is no ~/.gitconfig. */
export function otherGlobalFile(context: Context): string {
  return join(configHome(context), 'git/config');
}

/** The one that `git config` writes to: git-config(1), under FILES. */
export async function settingsFile(context: Context, scope: Scope): Promise<string> {
  if (scope === 'local') return join((await requireRepository(context, 'run this in one')).commonDirectory, 'config');
  const usual = resolvePath(context, context.env.GIT_CONFIG_GLOBAL || '~/.gitconfig');
  const other = otherGlobalFile(context);
  return !context.env.GIT_CONFIG_GLOBAL && !isFile(usual) && isFile(other) ? other : usual;
}

/** Has git read or edit a text, in the file `copy`. */
class Editor {
  readonly #context: Context;
  readonly #copy: File;

  constructor(context: Context, copy: File) {
    this.#context = context;
    this.#copy = copy;
  }

  /** It throws for a text that git cannot read. */
  async names(text: string): Promise<string[]> {
    writeFileSync(this.#copy.file, text, 'latin1');
    return (await gitConfig(this.#context, this.#copy, ['-z', '--name-only', '--list'])).split('\0');
  }

  async set(text: string, name: string, values: readonly string[]): Promise<string> {
    writeFileSync(this.#copy.file, text, 'latin1');
    await writeSetting(this.#context, this.#copy, name, { values });
    return readFileSync(this.#copy.file, 'latin1');
  }
}

async function withNew(
  editor: Editor,
  text: string,
  { name, values, after }: NewValues,
  yields: boolean,
): Promise<string> {
  const parts = yields || after ? splitAtIncludes(text) : [text];
  if (!after) return parts.with(0, await editor.set(parts[0] ?? '', name, values)).join('');
  let at = parts.length - 1;
  while (at > 0 && !(await editor.names(parts[at] ?? '')).some((other) => after.test(other))) at--;
  // In a section of its own, as git would add it to an earlier one of that name.
  const part = (parts[at] ?? '').replace(/[^\n]$/, '$&\n') + (await editor.set('', name, values));
  return parts.with(at, part).join('');
}

async function edited(
  context: Context,
  data: Buffer,
  { changes, yields }: Rewrite,
  directory: string,
): Promise<Buffer> {
  const editor = new Editor(context, { file: join(directory, 'copy') });
  // git would put a first section ahead of a byte order mark.
  const mark = /^(\xef\xbb\xbf)?/.exec(data.toString('latin1'))?.[0] ?? '';
  let text = data.toString('latin1', mark.length);
  const present = await editor.names(text);
  for (const change of changes) {
    const { name, values, moves } = change;
    const stays = present.includes(settingName(name)) && values.length > 0 && !moves;
    if (stays) text = withOldLayout(text, await editor.set(text, name, values), name);
    else {
      if (present.includes(settingName(name))) text = withoutEmptySection(await editor.set(text, name, []), name);
      if (values.length > 0) text = await withNew(editor, text, change, yields);
    }
  }
  // Nothing that git cannot read may take the file's place.
  await editor.names(text);
  return Buffer.from(mark + text, 'latin1');
}

export async function rewriteSettings(context: Context, rewrite: Rewrite): Promise<void> {
  const path = await settingsFile(context, rewrite.scope);
  const before = isFile(path) ? readFileWithin(path, TRUST_FILE_LIMIT) : Buffer.alloc(0);
  let directory: string;
  try {
    mkdirSync(rewrite.scratch, { recursive: true });
    directory = mkdtempSync(join(rewrite.scratch, 'settings-'));
  } catch (error) {
    throw cannotWrite(rewrite.scratch, error);
  }
  const after = await edited(context, before, rewrite, directory).finally(() => rmSync(directory, { recursive: true }));
  if (after.equals(before)) return;
  const replace = (data: Buffer): Buffer => {
    if (data.equals(before)) return after;
    throw new KeysignError('io', `${path} was changed by another program meanwhile`, 'try again');
  };
  // git takes the same lock.
  editFile(path, TRUST_FILE_LIMIT, replace, (target) => `${target}.lock`);
}
