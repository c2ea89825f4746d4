import { isAbsolute } from 'node:path';
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { expandHome, resolvePath } from '../host/paths.js';
import { askGit, runGit } from './run.js';

type Values = Map<string, (string | null)[]>;

/** As git has it: only the part between the first dot and the last keeps its capitals. */
export function settingName(name: string): string {
  const first = name.indexOf('.');
  const last = name.lastIndexOf('.');
  if (first === last) return name.toLowerCase();
  return name.slice(0, first).toLowerCase() + name.slice(first, last) + name.slice(last).toLowerCase();
}

/** A name that stands without `=` has the value null. */
export type Entry = readonly [name: string, value: string | null];

function byName(entries: readonly Entry[]): Values {
  const values: Values = new Map();
  for (const [name, value] of entries) if (!values.get(name)?.push(value)) values.set(name, [value]);
  return values;
}

/** The output of `git config --list -z`. */
export function parseConfigList(output: string): Values {
  const entryOf = (text: string): Entry => {
    const split = text.indexOf('\n');
    return split < 0 ? [text, null] : [text.slice(0, split), text.slice(split + 1)];
  };
  return byName(output.split('\0').filter(Boolean).map(entryOf));
}

/** git's configuration. git is started at the first question, so a call that asks none pays nothing. */
export class Settings {
  readonly #context: Context;
  #values: Promise<Values> | undefined;
  #base: Promise<string> | undefined;

  /** With `values`, those are all the settings, and git is never asked. */
  constructor(context: Context, values?: Values) {
    this.#context = context;
    this.#values = values && Promise.resolve(values);
  }

  /** From what `git config --list` would give, if that is known without asking it. */
  static known(context: Context, entries: readonly Entry[] | null): Settings {
    const settings = new Settings(context);
    if (entries) settings.#values = Promise.resolve(settings.#noteSecrets(byName(entries)));
    return settings;
  }

  async #load(): Promise<Values> {
    const result = await runGit(this.#context, ['config', '--list', '-z']);
    if (result && result.status !== 0) {
      throw new KeysignError(
        'settings',
        `git cannot read its settings: ${result.stderr}`,
        'to see the fault, run: git config --list',
      );
    }
    return this.#noteSecrets(parseConfigList(result?.stdout.toString() ?? ''));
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

  async names(): Promise<string[]> {
    return [...(await this.#all()).keys()];
  }

  /** Whether it is set at all, be that to nothing. */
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
    if (/^(~|%\(prefix\)\/)/.test(path)) {
      const byGit = await askGit(context, ['config', '--type=path', `--default=${path}`, '--get', 'keysign.unset']);
      if (byGit) return resolvePath(context, byGit);
    }
    this.#base ??= (async () =>
      (await askGit(context, ['rev-parse', '--show-toplevel'])) ||
      (await askGit(context, ['rev-parse', '--absolute-git-dir'])) ||
      context.cwd)();
    return resolvePath(context, path, await this.#base);
  }
}

/** `Name <email>`, as git would write it into a commit; null if git cannot tell. */
export async function committerIdentity(context: Context): Promise<string | null> {
  const ident = await askGit(context, ['var', 'GIT_COMMITTER_IDENT']);
  return ident ? ident.slice(0, ident.lastIndexOf('>') + 1) : null;
}
