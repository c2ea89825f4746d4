// Where other programs are, and how each is started. The working directory is never searched: it may be a stranger's
// checkout.
import { accessSync, constants } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import type { Context, Environment } from '../context.js';
import { isVisibleFile } from '../files/reading.js';
import { type SpawnArguments, windowsCommand, windowsPathDirectories, windowsProgram } from '../windows/programs.js';

/** What execvp(3) searches when PATH is not set. */
const DEFAULT_PATH = '/usr/bin:/bin';

/** Whether a variable is known to hold one of keysign's own secrets. On Windows, it is read whatever the case of its name. */
export function isSecretVariable({ platform, secretVariables }: Context, name: string): boolean {
  const fold = (text: string): string => (platform === 'win32' ? text.toUpperCase() : text);
  return (
    /^(KEYSIGN_\w*PASSPHRASE|TPM2OPENSSL_PARENT_AUTH)$/.test(fold(name)) ||
    [...secretVariables].some((secret) => fold(secret) === fold(name))
  );
}

export function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** An empty or relative entry would mean the working directory, so it is left out. */
export function pathDirectories({ env, platform }: Context): string[] {
  if (platform === 'win32') return windowsPathDirectories(env);
  return (env.PATH ?? '').split(':').filter((directory) => isAbsolute(directory));
}

/** The whole path of the first program of this name in the directories, or null. */
export function findProgram(
  context: Context,
  name: string,
  directories: readonly string[] = pathDirectories(context),
): string | null {
  if (context.platform === 'win32')
    return windowsProgram(
      context.env,
      directories.map((directory) => join(directory, name)),
    );
  // A `..` is left for the system to follow, as a shell does.
  const paths = directories.map((directory) => (directory.endsWith('/') ? directory + name : `${directory}/${name}`));
  return paths.find((path) => isVisibleFile(path) && isExecutable(path)) ?? null;
}

function unixProgram(context: Context, program: string): string | null {
  if (program.includes('/')) return program;
  const directories = pathDirectories({ ...context, env: { PATH: context.env.PATH ?? DEFAULT_PATH } });
  // Falls back to a file that is not executable, so that starting it gives the real reason and not "not found".
  return (
    findProgram(context, program, directories) ??
    directories.map((directory) => join(directory, program)).find(isVisibleFile) ??
    null
  );
}

/**
 * What to spawn in order to run `program` with the environment `env`. A bare name is looked for on PATH; a name with a
 * slash is the user's own choice. Null when there is no such program.
 */
export function commandFor(
  context: Context,
  program: string,
  args: readonly string[],
  env: Environment,
): SpawnArguments | null {
  if (context.platform === 'win32') return windowsCommand(context, program, args, env);
  const file = unixProgram(context, program);
  return file === null ? null : { file, args, options: { cwd: context.cwd, env } };
}
