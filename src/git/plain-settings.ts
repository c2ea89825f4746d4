// A fast path for git's settings. Starting `git config` is a quarter of what a cold signature costs, so keysign reads
// the files itself when the set-up is simple: Linux, the distribution's git, no includes. Anything else, or any doubt,
// gives null, and git is asked. git is always asked for the settings that name signers and revocations.
import { realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import { findProgram } from '../host/children/programs.js';
import type { Context } from '../host/context.js';
import { readFileWithin, statIfThere } from '../host/files/reading.js';
import { ownUid } from '../host/process.js';
import { KEY_FILE_LIMIT, MIB } from '../limits.js';
import type { SettingEntry } from './list-settings.js';
import { Settings } from './settings.js';

/** The GIT_ variables that are known not to affect the settings. An unknown one turns the fast path off. */
const UNRELATED = [
  'GIT_EDITOR',
  'GIT_SEQUENCE_EDITOR',
  'GIT_EXEC_PATH',
  'GIT_PREFIX',
  'GIT_INDEX_FILE',
  'GIT_PAGER',
  'GIT_ASKPASS',
  'GIT_TERMINAL_PROMPT',
  'GIT_REFLOG_ACTION',
];
const UNRELATED_PREFIXES = ['GIT_AUTHOR_', 'GIT_COMMITTER_', 'GIT_SSL_', 'GIT_PS1_', 'GIT_SSH'];
const UNDERSTOOD = ['GIT_CONFIG_NOSYSTEM', 'GIT_CEILING_DIRECTORIES'];
/** The git of a Linux distribution, whose system file is /etc/gitconfig. */
const DISTRIBUTED_GIT = ['/usr/bin/git', '/usr/lib/git-core/git', '/usr/libexec/git-core/git'];

const HEADER = /\[([a-zA-Z0-9-]+)(?: "([^"\\\n]*)")?\][ \t]*/;
/** git takes no comment after a name that stands alone. */
const SETTING = /([a-zA-Z][a-zA-Z0-9-]*)[ \t]*(?:(?=\n)|=((?:[^"\\#;\n]|\\["\\nt]|"(?:[^"\\\n]|\\["\\nt])*")*))/;
const LINE = new RegExp(`[ \\t]*(?:${HEADER.source}|${SETTING.source})?(?:[#;].*)?\\n`, 'gy');
const ESCAPED: Readonly<Record<string, string>> = { n: '\n', t: '\t' };

/** Null if the value has a tab, on which versions of git differ, or `""`, which changes how nearby blanks are read. */
function unquoted(written: string): string | null {
  // `trim` would also take the spaces of other scripts, which git keeps. The lookbehind keeps the search linear.
  const text = written.replace(/^[ \t]+|(?<![ \t])[ \t]+$/g, '');
  if (/\t|""/.test(text)) return null;
  return text.replace(/\\(.)|"/g, (_, escaped?: string) => (escaped ? (ESCAPED[escaped] ?? escaped) : ''));
}

/** git-config(1), "Syntax", without continued lines and includes. */
export function parsePlainSettings(text: string): SettingEntry[] | null {
  // biome-ignore lint/suspicious/noControlCharactersInRegex: finding them is the point
  if (/[\x00-\x08\x0b-\x1f\u2028\u2029\ufeff]/.test(text)) return null;
  const entries: SettingEntry[] = [];
  let section: string | undefined;
  let linesRead = 0;
  // The pattern is sticky, so the loop ends at the first line that it does not match.
  for (const [, head, subsection, name, written] of `${text}\n`.matchAll(LINE)) {
    linesRead++;
    if (head) {
      if (['include', 'includeif', 'extensions'].includes(head.toLowerCase())) return null;
      section = `${head.toLowerCase()}${subsection === undefined ? '' : `.${subsection}`}`;
    } else if (name) {
      const value = written === undefined ? undefined : unquoted(written);
      if (!section || value === null) return null;
      entries.push([`${section}.${name.toLowerCase()}`, value ?? null]);
    }
  }
  return linesRead === text.split('\n').length ? entries : null;
}

function textOf(path: string): string {
  const stats = statIfThere(path);
  if (stats && !(stats.isFile() && stats.size < MIB)) throw new RangeError('not a plain file');
  return stats ? readFileWithin(path, KEY_FILE_LIMIT).toString() : '';
}

function isPlainRepository(top: string): boolean {
  const directory = `${top}/.git`;
  return (
    [top, directory].every((path) => statIfThere(path)?.uid === ownUid()) &&
    ['objects', 'refs'].every((name) => statIfThere(`${directory}/${name}`)?.isDirectory()) &&
    !statIfThere(`${directory}/commondir`) &&
    /^(ref: refs\/|[0-9a-f]{40})/.test(textOf(`${directory}/HEAD`))
  );
}

/** The repository's settings file; an empty list outside a repository; null if only git can tell. */
function repositoryFiles({ cwd, env }: Context): string[] | null {
  const ceilings = env.GIT_CEILING_DIRECTORIES?.split(':') ?? [];
  if (ceilings.some((path) => path !== realpathSync.native(path))) return null;
  const start = realpathSync.native(cwd);
  const device = statIfThere(start)?.dev;
  for (let directory = start; ; directory = dirname(directory)) {
    if (statIfThere(`${directory}/.git`)) return isPlainRepository(directory) ? [`${directory}/.git/config`] : null;
    if (statIfThere(`${directory}/HEAD`) || statIfThere(`${directory}/refs`)) return null;
    if (directory === '/' || ceilings.includes(dirname(directory)) || statIfThere(dirname(directory))?.dev !== device)
      return [];
  }
}

function settingsFiles(context: Context): string[] | null {
  const { env, platform } = context;
  const isKnown = (name: string): boolean =>
    !name.startsWith('GIT_') ||
    UNRELATED.includes(name) ||
    UNRELATED_PREFIXES.some((prefix) => name.startsWith(prefix)) ||
    UNDERSTOOD.includes(name);
  if (platform !== 'linux' || !Object.keys(env).every(isKnown) || env.SUDO_UID || !env.HOME?.startsWith('/'))
    return null;
  const git = findProgram(context, 'git');
  const home = env.XDG_CONFIG_HOME || `${env.HOME}/.config`;
  if (!git || !DISTRIBUTED_GIT.includes(realpathSync.native(git)) || !home.startsWith('/')) return null;
  const system = { none: ['/etc/gitconfig'], '1': [] }[env.GIT_CONFIG_NOSYSTEM ?? 'none'];
  const own = system && repositoryFiles(context);
  return own ? [...system, `${home}/git/config`, `${env.HOME}/.gitconfig`, ...own] : null;
}

/** What `git config --list` would give. Null if git must be asked. */
export function readPlainSettings(context: Context): SettingEntry[] | null {
  try {
    const lists = settingsFiles(context)?.map((path) => parsePlainSettings(textOf(path)));
    const entries = lists?.every((list) => list !== null) ? lists.flat() : null;
    const isUsual = ([name, value]: SettingEntry): boolean => name !== 'core.repositoryformatversion' || value === '0';
    return entries?.every(isUsual) ? entries : null;
  } catch {
    return null;
  }
}

/** Null under the agent, which has git's own answer cached. */
function withoutGit(context: Context): SettingEntry[] | null {
  return context.resident ? null : readPlainSettings(context);
}

/** `Settings.forSigning`, by the fast path where possible. */
export function quickSettings(context: Context): Settings {
  return Settings.forSigning(context, withoutGit(context));
}

/** The complete settings that a verdict needs, by the fast path where possible. */
export function quickWholeSettings(context: Context): Settings {
  return Settings.known(context, withoutGit(context));
}
