// Changes several settings in one step. git edits a copy of the file, which then takes the file's place.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { cannotWrite, editFile, isFile, readFileWithin } from '../host/files.js';
import { configHome, resolvePath } from '../host/paths.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { askGit } from './run.js';
import { gitConfig, type Scope, writeSetting } from './write-settings.js';

export interface NewValues {
  readonly name: string;
  readonly values: readonly string[];
}

export interface Rewrite {
  readonly scope: Scope;
  readonly changes: readonly NewValues[];
  /** Puts the values ahead of the first conditional include, so that what the includes set wins over them. */
  readonly yieldsToIncludes: boolean;
  /** Where the copy is made. */
  readonly scratch: string;
}

/** The one that `git config` writes to: git-config(1), under FILES. */
export async function settingsFile(context: Context, scope: Scope): Promise<string> {
  if (scope === 'local')
    return resolvePath(context, (await askGit(context, ['rev-parse', '--git-path', 'config'])) ?? '.git/config');
  const usual = resolvePath(context, context.env.GIT_CONFIG_GLOBAL || '~/.gitconfig');
  const other = join(configHome(context), 'git/config');
  return !context.env.GIT_CONFIG_GLOBAL && !isFile(usual) && isFile(other) ? other : usual;
}

/** Where the first conditional include starts. A line after a backslash is still part of a value. */
function startOfIncludes(data: Buffer): number {
  return /(?<=^|[^\\\r]\r?\n|^\r?\n)[ \t]*\[includeIf[ \t]+"/i.exec(data.toString('latin1'))?.index ?? data.length;
}

async function edited(context: Context, data: Buffer, rewrite: Rewrite, directory: string): Promise<Buffer> {
  const [head, tail] = [{ file: join(directory, 'head') }, { file: join(directory, 'tail') }];
  const cut = rewrite.yieldsToIncludes ? startOfIncludes(data) : data.length;
  writeFileSync(head.file, data.subarray(0, cut));
  writeFileSync(tail.file, data.subarray(cut));
  const hasTail = cut < data.length;
  for (const { name, values } of rewrite.changes) {
    const staysInTail = hasTail && /^includeif\./i.test(name);
    if (hasTail) await writeSetting(context, tail, name, { values: staysInTail ? values : [] });
    if (!staysInTail) await writeSetting(context, head, name, { values });
  }
  const whole = Buffer.concat([readFileSync(head.file), readFileSync(tail.file)]);
  // Nothing that git cannot read may take the file's place.
  writeFileSync(head.file, whole);
  await gitConfig(context, head, ['--list']);
  return whole;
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
  const replace = (data: Buffer): Buffer => {
    if (data.equals(before)) return after;
    throw new KeysignError('io', `${path} was changed by another program meanwhile`, 'try again');
  };
  // git takes the same lock.
  editFile(path, TRUST_FILE_LIMIT, replace, (target) => `${target}.lock`);
}
