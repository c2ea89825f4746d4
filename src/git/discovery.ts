// Looks for a repository where git would, without running git. git skips a repository that it cannot or will not open,
// often silently, so this is how keysign learns that there was one.
import { lstatSync, realpathSync } from 'node:fs';
import { delimiter, dirname, isAbsolute, resolve } from 'node:path';
import { systemCode } from '../errors.js';
import type { Context } from '../host/context.js';
import { cannotRead, NOT_UTF8, readFileWithin, statIfThere, statIfVisible } from '../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../limits.js';

/** A path with its links followed; null if nothing is there. */
export function realPathIfThere(path: string): string | null {
  try {
    return realpathSync.native(path);
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return null;
    // Windows gives this error for a RAM disk, and for other volumes that it cannot name.
    if (systemCode(error) === 'EISDIR') return resolve(path);
    throw cannotRead(path, error);
  }
}

/** Whether git would accept the directory as a repository. The answer stays the same when HEAD moves. */
export function isSoundRepository(directory: string): boolean {
  const head = `${directory}/HEAD`;
  const hasOwn = (name: string): boolean => statIfThere(`${directory}/${name}`) !== null;
  if (!hasOwn('commondir') && !(hasOwn('objects') && hasOwn('refs'))) return false;
  // With core.preferSymlinkRefs, HEAD is a link, which leads nowhere once its branch is packed.
  if (!statIfThere(head)?.isFile()) return lstatSync(head, { throwIfNoEntry: false })?.isSymbolicLink() ?? false;
  return /^(ref:\s*refs\/|[0-9a-f]{40})/i.test(readFileWithin(head, KEY_FILE_LIMIT).toString());
}

/** Whether this is a git directory with settings, or a `.git` file that leads to one. An empty directory is neither. */
function mayHoldSettings(path: string): boolean {
  const stats = statIfThere(path);
  if (!stats?.isDirectory()) return stats?.isFile() ?? false;
  return ['config', 'commondir'].some((name) => statIfThere(`${path}/${name}`)?.isFile());
}

/** Two of the three parts are enough, so that a damaged bare repository is found too. */
function isBare(directory: string): boolean {
  const has = (name: string): boolean => statIfThere(`${directory}/${name}`) !== null;
  return mayHoldSettings(directory) && ['HEAD', 'objects', 'refs'].filter(has).length >= 2;
}

function isCeiling({ env }: Context, directory: string): boolean {
  const ceilings = env.GIT_CEILING_DIRECTORIES?.split(delimiter).filter(isAbsolute) ?? [];
  // As in git, a ceiling that cannot be examined does not stop the search.
  return ceilings.some(
    (path) => resolve(path) === directory || (statIfVisible(path) && realPathIfThere(path) === directory),
  );
}

/** The nearest git directory or `.git` file, whether or not git can use it. Null if there is none. */
export function nearestRepository(context: Context): string | null {
  const { cwd, env } = context;
  if (env.GIT_DIR) {
    const named = isAbsolute(env.GIT_DIR) ? env.GIT_DIR : `${cwd}/${env.GIT_DIR}`;
    return mayHoldSettings(named) ? named : null;
  }
  let name = realPathIfThere(cwd);
  if (name === null) throw cannotRead('the working directory', { code: 'ENOENT' });
  const crossesDevices = /^(true|yes|on|1)$/i.test(env.GIT_DISCOVERY_ACROSS_FILESYSTEM ?? '');
  const device = statIfThere(cwd)?.dev;
  // A directory whose name is not UTF-8 cannot be spelled as a string, so it is reached by `..` from the working
  // directory.
  for (let fromBelow = cwd; ; fromBelow += '/..') {
    const directory = name.includes(NOT_UTF8) ? fromBelow : name.replace(/\/$/, '');
    if (!crossesDevices && statIfThere(`${directory}/`)?.dev !== device) return null;
    if (mayHoldSettings(`${directory}/.git`)) return `${directory}/.git`;
    if (isBare(`${directory}/.`)) return directory;
    if (dirname(name) === name || isCeiling(context, dirname(name))) return null;
    name = dirname(name);
  }
}
