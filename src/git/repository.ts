// The repository that a command is run in.
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { runGit } from './run.js';

export interface Repository {
  readonly isBare: boolean;
  /** The git directory that all its work trees share, as a whole path. */
  readonly commonDirectory: string;
}

/** What `git rev-parse` prints. Null only where git says that there is no repository, or is not installed. */
async function revParse(context: Context, ...args: string[]): Promise<string | null> {
  const result = await runGit(context, ['rev-parse', ...args]);
  if (!result || result.stderr.includes('not a git repository (or any')) return null;
  const output = result.stdout.toString();
  if (result.status === 0 && output.endsWith('\n')) return output.replace(/\r?\n$/, '');
  throw new KeysignError('io', `git cannot open the repository here: ${result.stderr}`);
}

/** Null outside of any repository. One that git refuses, or cannot read, is an error. */
export async function findRepository(context: Context): Promise<Repository | null> {
  const output = await revParse(context, '--is-bare-repository', '--path-format=absolute', '--git-common-dir');
  if (output === null) return null;
  const [, isBare, commonDirectory] = /^(true|false)\n(.+)$/s.exec(output) ?? [];
  if (!commonDirectory) throw new KeysignError('io', 'git did not say where the repository is');
  return { isBare: isBare === 'true', commonDirectory };
}

/** The same, for a command that makes no sense outside of a repository. */
export async function requireRepository(context: Context, hint: string): Promise<Repository> {
  const repository = await findRepository(context);
  if (repository) return repository;
  throw new KeysignError('usage', `${context.cwd} is not in a git repository`, hint);
}

/** The top of the work tree. Null outside of one, as in a bare repository. */
export async function findWorkTree(context: Context): Promise<string | null> {
  const isInside = (await revParse(context, '--is-inside-work-tree')) === 'true';
  return isInside ? revParse(context, '--show-toplevel') : null;
}
