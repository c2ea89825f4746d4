// The repository that a command is run in.
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { NOT_UTF8, statIfThere } from '../host/files/reading.js';
import { isSoundRepository, nearestRepository, realPathIfThere } from './discovery.js';
import { GIT_ON_PATH, runGit } from './run.js';

export interface Repository {
  readonly isBare: boolean;
  /** The git directory that all its work trees share, as a whole path. */
  readonly commonDirectory: string;
}

/** Each command prints a path and then `true` or `false`, which also shows that the path was not cut short. */
export const PATH_QUESTIONS = {
  commonDirectory: ['rev-parse', '--path-format=absolute', '--git-common-dir', '--is-bare-repository'],
  gitDirectory: ['rev-parse', '--absolute-git-dir', '--is-bare-repository'],
  workTree: ['rev-parse', '--show-toplevel', '--is-inside-work-tree'],
} as const;

/** Like `nearestRepository`, but a damaged repository is an error: git would skip it and use the next one up. */
export function undamagedRepository(context: Context): string | null {
  const nearest = nearestRepository(context);
  if (nearest === null || statIfThere(nearest)?.isFile() || isSoundRepository(nearest)) return nearest;
  throw new KeysignError(
    'io',
    `the repository ${nearest} is damaged, so git does not read it`,
    'restore its HEAD, objects and refs, or run this outside of it',
  );
}

/** A path that is not UTF-8 cannot be passed on as text, unless it is the working directory or below it. */
function usablePath(context: Context, path: string): string {
  if (!path.includes(NOT_UTF8)) return path;
  const here = realPathIfThere(context.cwd) ?? context.cwd;
  const isBelow = path === here || path.startsWith(`${here}/`);
  const usable = isBelow ? context.cwd + path.slice(here.length) : path;
  if (statIfThere(usable)) return usable;
  throw new KeysignError('io', `git names ${path}, which is not there`);
}

/** Null if there is no repository, or if the question is for the work tree and the repository has none. */
async function askPath(context: Context, question: readonly string[]): Promise<[path: string, yes: boolean] | null> {
  const nearest = undamagedRepository(context);
  const result = await runGit(context, question);
  if (!result && nearest === null) return null;
  if (!result) throw new KeysignError('io', `there is a repository at ${nearest}, and no git to read it`, GIT_ON_PATH);
  const { status, stdout, stderr } = result;
  if (status === 0) {
    const [, path, yes] = /^(.+?)\r?\n(true|false)\r?\n$/s.exec(stdout.toString()) ?? [];
    if (!path) throw new KeysignError('io', 'git did not say where the repository is');
    return [usablePath(context, path), yes === 'true'];
  }
  if (stderr.includes('must be run in a work tree')) return null;
  if (nearest === null && stderr.includes('not a git repository')) return null;
  const [reason = '', ...advice] = stderr.split('\n').flatMap((line) => line.trim() || []);
  throw new KeysignError(
    'io',
    `git cannot open the repository here: ${reason.replace(/^fatal: /, '') || 'it gave no reason'}`,
    ...(advice.length > 0 ? [advice.join(' ')] : []),
  );
}

/** Null outside of any repository. One that git refuses, or cannot read, is an error. */
export async function findRepository(context: Context): Promise<Repository | null> {
  const answer = await askPath(context, PATH_QUESTIONS.commonDirectory);
  return answer && { commonDirectory: answer[0], isBare: answer[1] };
}

/** Like `findRepository`, but being outside of a repository is an error. */
export async function requireRepository(context: Context, hint: string): Promise<Repository> {
  const repository = await findRepository(context);
  if (repository) return repository;
  throw new KeysignError('usage', `${context.cwd} is not in a git repository`, hint);
}

/** The top of the work tree. Null outside of one, as in a bare repository. */
export async function findWorkTree(context: Context): Promise<string | null> {
  const [top = null, isInside] = (await askPath(context, PATH_QUESTIONS.workTree)) ?? [];
  return isInside ? top : null;
}

/** Where git starts a relative path in a setting: the top of the work tree, or else the git directory. */
export async function findSettingsBase(context: Context): Promise<string | null> {
  const answer =
    (await askPath(context, PATH_QUESTIONS.workTree)) ?? (await askPath(context, PATH_QUESTIONS.gitDirectory));
  return answer?.[0] ?? null;
}
