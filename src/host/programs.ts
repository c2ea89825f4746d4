// Where other programs are. The working directory is never searched: it may be a stranger's checkout.
import { accessSync, constants } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import type { Context } from './context.js';
import { isFile } from './files.js';

export function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** An empty or relative entry would mean the working directory, so it is left out. */
export function pathDirectories({ env }: Context): string[] {
  return (env.PATH ?? '').split(delimiter).filter((directory) => isAbsolute(directory));
}

/** The whole path of the first program of this name in the directories, or null. */
export function findProgram(
  context: Context,
  name: string,
  directories: readonly string[] = pathDirectories(context),
): string | null {
  return (
    directories.map((directory) => join(directory, name)).find((path) => isFile(path) && isExecutable(path)) ?? null
  );
}
