// Starting git costs more than a signature, so the agent keeps git's answers about settings. Each call reads the files
// behind them again, and any difference has git asked anew.
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { askGit, gitEnvironment, runGit } from '../git/run.js';
import type { ChildResult, Context } from '../host/context.js';
import { statOrNull } from '../host/files.js';

const KEPT_QUESTIONS = ['config --list -z', 'rev-parse --show-toplevel', 'rev-parse --absolute-git-dir'];
/** These change from commit to commit, and bear on none of those questions. */
const UNRELATED = /^GIT_(AUTHOR_|COMMITTER_|REFLOG_ACTION$|INDEX_FILE$)/;
const MAX_PLACES = 64;
/** For what no file shows, such as an upgrade of git. */
const MAX_AGE_MS = 10_000;

interface Place {
  readonly files: readonly string[];
  readonly state: string;
  readonly since: number;
  readonly answers: Map<string, ChildResult | null>;
}

/** The content, not the time of change: two edits can fall within one tick of the file system's clock. */
function stateOf(path: string): string {
  const stats = statOrNull(path);
  if (!stats) return '';
  try {
    return `${stats.ino} ${stats.uid} ${stats.isFile() ? readFileSync(path, 'latin1') : ''}`;
  } catch {
    return 'unreadable';
  }
}

function ancestors(directory: string): string[] {
  return dirname(directory) === directory ? [directory] : [directory, ...ancestors(dirname(directory))];
}

/** Every file that git's settings come from, or would come from if it existed. Null if they cannot all be named. */
async function filesBehindSettings(context: Context): Promise<string[] | null> {
  // No path is tidied here: `..` is left for the system to follow, as what precedes it may be a link.
  const { cwd, env } = context;
  const home = env.HOME ?? '';
  const listed = await askGit(context, ['config', '--list', '-z', '--show-origin']);
  const system = await runGit(context, ['config', '--system', '--list']);
  const found = await askGit(context, ['rev-parse', '--path-format=absolute', '--git-dir', '--git-common-dir']);
  const gitDirectories = found?.split('\n') ?? [];
  if (listed === null || (found !== null && gitDirectories.length !== 2)) return null;
  const named = [
    env.GIT_CONFIG,
    env.GIT_CONFIG_GLOBAL,
    env.GIT_CONFIG_SYSTEM,
    // git tells where its system file belongs only by missing it.
    /'(.+)': No such file/.exec(system?.stderr ?? '')?.[1] ?? '/etc/gitconfig',
    `${home}/.gitconfig`,
    `${env.XDG_CONFIG_HOME || `${home}/.config`}/git/config`,
    env.GIT_DIR,
    ...ancestors(cwd).flatMap((directory) => [join(directory, '.git'), join(directory, 'objects')]),
    ...gitDirectories.flatMap((directory) =>
      ['config', 'config.worktree', 'commondir'].map((name) => join(directory, name)),
    ),
  ];
  for (const [, origin = '', name = '', value = ''] of listed.matchAll(/([^\0]*)\0([^\0\n]*)\n?([^\0]*)\0/g)) {
    const file = origin.startsWith('file:') ? origin.slice('file:'.length) : '';
    // git gives a relative origin from the top of the work tree, which is one of these.
    const origins = file.startsWith('/')
      ? [file]
      : file
        ? ancestors(cwd).map((directory) => `${directory}/${file}`)
        : [];
    named.push(...origins);
    if (!/^include(if\..*)?\.path$/i.test(name)) continue;
    if (/^(~[^/]|%\(|:\()/.test(value)) return null;
    const included = value.replace(/^~(?=\/)/, () => home);
    named.push(...(included.startsWith('/') ? [included] : origins.map((path) => `${dirname(path)}/${included}`)));
    if (/^includeif\.onbranch:/i.test(name))
      named.push(
        ...gitDirectories.flatMap((directory) => [join(directory, 'HEAD'), join(directory, 'reftable/tables.list')]),
      );
  }
  return [...new Set(named.flatMap((path) => (!path ? [] : path.startsWith('/') ? path : `${cwd}/${path}`)))];
}

export class GitAnswers {
  readonly #places = new Map<string, Place>();

  /** Answers `args` for the caller's directory and environment, and asks git only if it must. */
  async answer(caller: Context, args: readonly string[]): Promise<ChildResult | null> {
    const context = { ...caller, resident: undefined };
    const question = args.join(' ');
    const place = KEPT_QUESTIONS.includes(question) ? await this.#placeOf(context) : null;
    const answer = place?.answers.get(question) ?? (await runGit(context, args));
    place?.answers.set(question, answer);
    return answer;
  }

  /** The files are read before git is asked, so an edit in between only makes the next call ask again. */
  async #placeOf(context: Context): Promise<Place | null> {
    const env = Object.entries(gitEnvironment(context)).filter(([name]) => !UNRELATED.test(name));
    const key = JSON.stringify([context.cwd, env]);
    const known = this.#places.get(key);
    if (known && performance.now() - known.since < MAX_AGE_MS && known.files.map(stateOf).join('\0') === known.state)
      return known;
    this.#places.delete(key);
    const files = await filesBehindSettings(context);
    if (!files) return null;
    const place = { files, state: files.map(stateOf).join('\0'), since: performance.now(), answers: new Map() };
    if (this.#places.size === MAX_PLACES) this.#places.clear();
    this.#places.set(key, place);
    return place;
  }

  /** Settings can hold a PIN, so none outstays its use. */
  sweep(): void {
    for (const [key, { since }] of this.#places) if (performance.now() - since >= MAX_AGE_MS) this.#places.delete(key);
  }
}
