// Tells whether git's settings may have changed, without starting git: by the files that they come from.
import { dirname, join } from 'node:path';
import { isSoundRepository } from '../git/discovery.js';
import { type ListedSetting, listSettings } from '../git/list-settings.js';
import type { Context } from '../host/context.js';
import { QUICK } from '../host/deadline.js';
import { readFileWithin, statIfThere } from '../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../limits.js';
import { runGitAside } from './git.js';

export interface SettingsWatch {
  isUnchanged(): boolean;
}

/**
 * A file's state includes its content, as two edits can fall within one tick of the file system's clock. The change
 * time is there too, to reveal an edit that was undone while git was reading.
 */
function stateOf(path: string): string {
  const stats = statIfThere(path);
  if (!stats) return '';
  const content = stats.isFile() ? `${stats.ctimeMs} ${readFileWithin(path, KEY_FILE_LIMIT).toString('latin1')}` : '';
  return `${stats.ino} ${stats.uid} ${content}`;
}

/** The git directory and the common one. Empty outside of a repository, and null if git does not say. */
async function gitDirectoriesOf(context: Context): Promise<string[] | null> {
  const result = await runGitAside(context, ['rev-parse', '--path-format=absolute', '--git-dir', '--git-common-dir']);
  if (result?.status !== 0) return result?.stderr.includes('not a git repository') ? [] : null;
  return /^(.+)\n(.+)\n$/.exec(result.stdout.toString())?.slice(1) ?? null;
}

function ancestors(directory: string): string[] {
  return dirname(directory) === directory ? [directory] : [directory, ...ancestors(dirname(directory))];
}

interface WatchedPaths {
  /** Every file that git's settings come from, or would come from if it existed. */
  readonly files: readonly string[];
  /** The directories that git has taken for a repository, or has passed over. */
  readonly candidates: readonly string[];
}

/** The paths on which git's settings depend. Null if they cannot all be determined. */
async function watchedPathsOf(context: Context, listed: readonly ListedSetting[]): Promise<WatchedPaths | null> {
  // No path is tidied here: `..` is left for the system to follow, as what precedes it may be a link.
  const { cwd, env } = context;
  const home = env.HOME ?? '';
  const [system, gitDirectories] = await Promise.all([
    runGitAside(context, ['config', '--system', '--list']),
    gitDirectoriesOf(context),
  ]);
  if (!gitDirectories) return null;
  // git stops at the first repository that it finds, and does not search at all with GIT_DIR. But an explicit work tree
  // may be any directory above, so then they are all watched.
  const above = ancestors(cwd);
  const hasWorkTreeElsewhere = env.GIT_WORK_TREE || listed.some(({ entry }) => entry[0] === 'core.worktree');
  const isTop = (directory: string): boolean =>
    Boolean(env.GIT_DIR) || [directory, join(directory, '.git')].includes(gitDirectories[0] ?? '');
  const top = hasWorkTreeElsewhere ? -1 : above.findIndex(isTop);
  const searched = top < 0 ? above : above.slice(0, top + 1);
  const named = [
    env.GIT_CONFIG,
    env.GIT_CONFIG_GLOBAL,
    env.GIT_CONFIG_SYSTEM,
    // git reveals the path of its system file only in the error that it is missing.
    /'(.+)': No such file/.exec(system?.stderr ?? '')?.[1] ?? '/etc/gitconfig',
    `${home}/.gitconfig`,
    `${env.XDG_CONFIG_HOME || `${home}/.config`}/git/config`,
    env.GIT_DIR,
    env.PWD === cwd ? undefined : env.PWD,
    ...searched.flatMap((directory) => [join(directory, '.git'), join(directory, 'objects')]),
    ...gitDirectories.flatMap((directory) =>
      ['config', 'config.worktree', 'commondir'].map((name) => join(directory, name)),
    ),
  ];
  for (const { source: origin, entry } of listed) {
    const [name, value] = [entry[0], entry[1] ?? ''];
    const file = origin.startsWith('file:') ? origin.slice('file:'.length) : '';
    // git gives a relative origin from the top of the work tree, which is one of these.
    const origins = file.startsWith('/') ? [file] : file ? searched.map((directory) => `${directory}/${file}`) : [];
    named.push(...origins);
    if (!/^include(if\..*)?\.path$/i.test(name)) continue;
    // HEAD may lead to its branch through any number of other refs, which each commit rewrites.
    if (/^includeif\.onbranch:/i.test(name) || /^(~[^/]|%\(|:\()/.test(value)) return null;
    const included = value.replace(/^~(?=\/)/, () => home);
    named.push(...(included.startsWith('/') ? [included] : origins.map((path) => `${dirname(path)}/${included}`)));
  }
  const met = searched.map((directory) => join(directory, '.git')).filter(statIfThere);
  return {
    files: [...new Set(named.flatMap((path) => (!path ? [] : path.startsWith('/') ? path : `${cwd}/${path}`)))],
    candidates: [...new Set([...gitDirectories, ...met])],
  };
}

function watchPaths({ files, candidates }: WatchedPaths): SettingsWatch {
  const snapshot = (): (string | boolean)[] => [...files.map(stateOf), ...candidates.map(isSoundRepository)];
  const first = snapshot();
  return {
    isUnchanged() {
      try {
        return snapshot().every((state, index) => state === first[index]);
      } catch {
        // What can no longer be read may have changed.
        return false;
      }
    },
  };
}

/** Null if the settings cannot be watched. Otherwise any later answer of git's holds for as long as `isUnchanged()`. */
export async function watchSettings(caller: Context): Promise<SettingsWatch | null> {
  const context = { ...caller, signal: AbortSignal.timeout(QUICK * 1000) };
  const list = (): Promise<ListedSetting[] | null> => listSettings(context, 'origin', runGitAside);
  try {
    const listed = await list();
    const paths = listed === null ? null : await watchedPathsOf(context, listed);
    const watch = paths && watchPaths(paths);
    // An include that was added meanwhile would name a file that is not watched.
    return watch && JSON.stringify(await list()) === JSON.stringify(listed) ? watch : null;
  } catch {
    return null;
  }
}
