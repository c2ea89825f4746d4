import { isAbsolute } from 'node:path';
import { hasCode, KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { expandHome, resolvePath } from '../host/files/paths.js';
import { realPathIfThere } from './discovery.js';
import { listSettings, parseEntry, type SettingEntry } from './list-settings.js';
import { findRepository, findSettingsBase, type Repository } from './repository.js';
import { runGit } from './run.js';
import { requireWholeSettings } from './whole-settings.js';

type Values = Map<string, (string | null)[]>;

/** A setting's name as git normalises it: only the part between the first dot and the last keeps its capitals. */
export function settingName(name: string): string {
  const first = name.indexOf('.');
  const last = name.lastIndexOf('.');
  if (first === last) return name.toLowerCase();
  return name.slice(0, first).toLowerCase() + name.slice(first, last) + name.slice(last).toLowerCase();
}

function byName(entries: readonly SettingEntry[]): Values {
  const values: Values = new Map();
  for (const [name, value] of entries) if (!values.get(name)?.push(value)) values.set(name, [value]);
  return values;
}

/** The output of `git config --list -z`. */
export function parseConfigList(output: string): Values {
  return byName(output.split('\0').filter(Boolean).map(parseEntry));
}

/**
 * git's configuration. git is started at the first question, so a call that asks none pays nothing. If any of it cannot be
 * read, every question fails, as the missing part may name revocations.
 */
export class Settings {
  readonly #context: Context;
  #values: Promise<Values> | undefined;
  #base: Promise<string | null> | undefined;
  #repository: Promise<Repository | null> | undefined;
  #mayBePartial = false;

  /** With `values`, those are all the settings, and git is never asked. */
  constructor(context: Context, values?: Values) {
    this.#context = context;
    this.#values = values && Promise.resolve(values);
  }

  /**
   * Settings for finding keys and programs, never for a verdict: they tolerate a file that git skips, and a missing
   * git. `known` is what `git config --list` would give, if the caller has that already.
   */
  static forSigning(context: Context, known: readonly SettingEntry[] | null = null): Settings {
    const settings = Settings.known(context, known);
    settings.#mayBePartial = true;
    return settings;
  }

  /** `entries` is what `git config --list` would give. With null, git is asked. */
  static known(context: Context, entries: readonly SettingEntry[] | null): Settings {
    const settings = new Settings(context);
    if (entries) settings.#values = Promise.resolve(settings.#noteSecrets(byName(entries)));
    return settings;
  }

  async #load(): Promise<Values> {
    const context = this.#context;
    // git does not run in a directory that has been removed.
    const isRemoved = realPathIfThere(context.cwd) === null;
    if (isRemoved && !this.#mayBePartial)
      throw new KeysignError(
        'settings',
        'the working directory is gone, so the settings that hold there cannot be read',
        'change to a directory that exists',
      );
    const listed = await listSettings(isRemoved ? { ...context, cwd: '/' } : context);
    if (!this.#mayBePartial) await requireWholeSettings(context, listed);
    return this.#noteSecrets(byName(listed?.map(({ entry }) => entry) ?? []));
  }

  #noteSecrets(values: Values): Values {
    for (const name of [...(values.get('user.signingkey') ?? []), ...(values.get('keysign.key') ?? [])]) {
      const variable = name?.match(/^(?:key::)?env:(\w+)/)?.[1];
      if (variable) this.#context.secretVariables.add(variable);
    }
    return values;
  }

  #all(): Promise<Values> {
    this.#values ??= this.#load();
    return this.#values;
  }

  async #raw(name: string): Promise<(string | null)[]> {
    return (await this.#all()).get(settingName(name)) ?? [];
  }

  /** The repository whose settings these are, for which git is asked once. Null outside of any. */
  repository(): Promise<Repository | null> {
    this.#repository ??= findRepository(this.#context);
    return this.#repository;
  }

  async names(): Promise<string[]> {
    return [...(await this.#all()).keys()];
  }

  /** Whether the setting is present, even with an empty value. */
  async has(name: string): Promise<boolean> {
    return (await this.#raw(name)).length > 0;
  }

  async remotes(): Promise<string[]> {
    return (await this.names()).flatMap((name) => /^remote\.(.+)\.url$/.exec(name)?.[1] ?? []);
  }

  /** Every value of a setting that may have several. As with git's own lists, an empty value drops those before it. */
  async all(name: string): Promise<string[]> {
    const values = await this.#raw(name);
    if (!values.every((value) => value !== null)) throw new KeysignError('settings', `${name} is set without a value`);
    return values.slice(values.lastIndexOf('') + 1);
  }

  /** The value in force; null when it is unset or empty. */
  async get(name: string): Promise<string | null> {
    return (await this.all(name)).at(-1) ?? null;
  }

  async flag(name: string, byDefault: boolean): Promise<boolean> {
    const value = (await this.#raw(name)).at(-1);
    if (value === undefined) return byDefault;
    // An empty value is false to git. Here it is more likely a slip, and would turn a guard off.
    if (value === null || /^(true|yes|on|1)$/i.test(value)) return true;
    if (/^(false|no|off|0)$/i.test(value)) return false;
    throw new KeysignError('settings', `${name} is "${value}"`, 'set it to true or false');
  }

  /** After a setting was written: the next question asks git again. */
  forget(): void {
    this.#values = undefined;
  }

  /** The value in force, which must be one of `choices`. */
  async choice<T extends string>(name: string, choices: readonly T[]): Promise<T | null> {
    const value = await this.get(name);
    const chosen = choices.find((choice) => choice === value?.toLowerCase());
    if (value === null || chosen) return chosen ?? null;
    throw new KeysignError('settings', `${name} is "${value}"`, `set it to one of: ${choices.join(', ')}`);
  }

  /** A path from a setting. A relative one starts from the top of the work tree or the bare repository, as it does for git. */
  async resolvePath(path: string): Promise<string> {
    const context = this.#context;
    const expanded = expandHome(context, path);
    if (isAbsolute(expanded)) return resolvePath(context, expanded);
    if (/^(~|%\(prefix\)\/)/.test(path)) return resolvePath(context, await expandedByGit(context, path));
    this.#base ??= findSettingsBase(context).catch((error: unknown) => {
      if (this.#mayBePartial && hasCode(error, 'io')) return null;
      throw error;
    });
    return resolvePath(context, path, (await this.#base) ?? context.cwd);
  }
}

/** For `~user/` and `%(prefix)/`. */
async function expandedByGit(context: Context, path: string): Promise<string> {
  const result = await runGit(context, ['config', '-z', '--type=path', `--default=${path}`, '--get', 'keysign.unset']);
  const output = result?.stdout.toString();
  if (result?.status === 0 && output?.endsWith('\0')) return output.slice(0, -1);
  throw new KeysignError('settings', `git cannot expand the path ${path}`, 'write it as a whole path');
}

/** `Name <email>`, as git would write it into a commit; null if git cannot tell. */
export async function committerIdentity(context: Context): Promise<string | null> {
  const result = realPathIfThere(context.cwd) === null ? null : await runGit(context, ['var', 'GIT_COMMITTER_IDENT']);
  if (result?.status !== 0) return null;
  const identity = /^(.*>) -?\d+ [-+]\d+\r?\n$/s.exec(result.stdout.toString())?.[1];
  if (identity) return identity;
  throw new KeysignError('io', "git did not give the committer's name and address");
}
