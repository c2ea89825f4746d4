// Windows starts only .exe and .com files by itself. A batch file needs cmd.exe, and a `#!` script needs Git's sh.exe.
import { closeSync, openSync, readSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { KeysignError } from '../../errors.js';
import type { Context, Environment } from '../context.js';
import { isVisibleFile } from '../files/reading.js';

/** The three arguments of `spawn`. */
export interface SpawnArguments {
  readonly file: string;
  readonly args: readonly string[];
  readonly options: {
    readonly cwd: string;
    readonly env: Environment;
    readonly argv0?: string;
    readonly windowsHide?: boolean;
    readonly windowsVerbatimArguments?: boolean;
  };
}

const NATIVE = /\.(exe|com)$/i;
const BATCH = /\.(cmd|bat)$/i;
/** `\bin` and `C:bin` are not whole: each takes a part from the working directory. */
const WHOLE_PATH = /^([a-z]:[\\/]|[\\/]{2})/i;
/** The directories of Git for Windows that hold a git.exe. */
const BELOW_GIT_ROOT = /\\((mingw|clang|ucrt)\w+\\(bin|libexec\\git-core)|usr\\bin|cmd|bin)$/i;

/** Names have no case on Windows, and a copy of the environment forgets that. */
export function windowsVariable(env: Environment, name: Uppercase<string>): string | undefined {
  return env[name] ?? Object.entries(env).find(([key]) => key.toUpperCase() === name)?.[1];
}

export function isWholeWindowsPath(path: string): boolean {
  return WHOLE_PATH.test(path);
}

export function windowsPathDirectories(env: Environment): string[] {
  const entries = windowsVariable(env, 'PATH')?.match(/("[^"]*"|[^;])+/g) ?? [];
  return entries.map((entry) => entry.replaceAll('"', '')).filter(isWholeWindowsPath);
}

function isScript(path: string): boolean {
  try {
    const [fd, start] = [openSync(path, 'r'), Buffer.alloc(2)];
    try {
      readSync(fd, start);
    } finally {
      closeSync(fd);
    }
    return start.toString() === '#!';
  } catch {
    return false;
  }
}

/** The first of the paths that is a program, as it stands or with an extension from PATHEXT. */
export function windowsProgram(env: Environment, paths: readonly string[]): string | null {
  const canStart = (name: string): boolean => NATIVE.test(name) || BATCH.test(name);
  const extensions = (windowsVariable(env, 'PATHEXT') || '.com;.exe;.bat;.cmd').toLowerCase().split(';');
  // CreateProcess finds an .exe whatever PATHEXT says.
  const usable = [...new Set([...extensions, '.exe'])].filter(canStart);
  for (const path of paths) {
    const found = (canStart(path) ? [path] : usable.map((extension) => path + extension)).find(isVisibleFile);
    if (found) return found;
    if (isScript(path)) return path;
  }
  return null;
}

function onPath(env: Environment, name: string): string[] {
  return windowsPathDirectories(env).map((directory) => join(directory, name));
}

function locate({ env, cwd }: Context, program: string): string | null {
  if (!/[\\/]/.test(program)) return windowsProgram(env, onPath(env, program));
  const path = resolve(cwd, program);
  // Git takes `launcher` for that very file, whatever lies beside it.
  return isScript(path) ? path : (windowsProgram(env, [path]) ?? (isVisibleFile(path) ? path : null));
}

export function isBatchFile(context: Context, program: string): boolean {
  return context.platform === 'win32' && BATCH.test(locate(context, program) ?? '');
}

/** Within quotes, cmd.exe still acts on `"`, `%` and a line's end, and no escape lasts through a batch file. */
function batchWord(program: string, word: string): string {
  if (/["%\r\n]/.test(word)) {
    throw new KeysignError(
      'io',
      `cannot run ${program}: a batch file cannot safely be given a quote, a percent sign or a line break`,
      'name the .exe that it starts',
    );
  }
  return /^[\w.:/-]+$/.test(word) ? word : `"${word.replace(/\\+$/, '$&$&')}"`;
}

function throughCmd(env: Environment, file: string, args: readonly string[]): [string, ...string[]] {
  const cmd = join(windowsVariable(env, 'SYSTEMROOT') ?? '', 'System32', 'cmd.exe');
  if (!isWholeWindowsPath(cmd)) throw new KeysignError('io', `cannot run ${file}: SystemRoot does not lead to cmd.exe`);
  const line = [file, ...args].map((word) => batchWord(file, word)).join(' ');
  // No AutoRun commands, no `!name!`, and only the outer quotes are taken off.
  return [cmd, '/d', '/v:off', '/s', '/c', `"${line}"`];
}

/** sh.exe splits its command line by Cygwin's rules, and expands patterns in any word that has no quotes. */
function cygwinWord(word: string): string {
  // In a word that starts with a drive, a backslash escapes nothing.
  if (/^[a-z]:[^"]*$/i.test(word)) return `"${word.replace(/\\$/, '/')}"`;
  return `"${word.replace(/["\\]/g, '\\$&')}"`;
}

/** Where each Git for Windows on PATH is installed. */
export function gitRoots(env: Environment): string[] {
  return onPath(env, 'git.exe')
    .filter((git) => BELOW_GIT_ROOT.test(dirname(git)) && isVisibleFile(git))
    .map((git) => dirname(git).replace(BELOW_GIT_ROOT, '\\'));
}

/** The shell that git runs scripts with. `script` is for the message. */
export function gitShell(env: Environment, script: string): string {
  // bin\sh.exe puts Git's tools on PATH first. MinGit has only the other.
  const beside = gitRoots(env).flatMap((root) => [join(root, 'bin', 'sh.exe'), join(root, 'usr', 'bin', 'sh.exe')]);
  const sh = [...beside, ...onPath(env, 'sh.exe')].find(isVisibleFile);
  if (sh) return sh;
  throw new KeysignError(
    'io',
    `cannot run ${script}: it is a script, and there is no sh.exe beside git`,
    'put Git for Windows on PATH',
  );
}

function throughSh(env: Environment, file: string, args: readonly string[]): [string, ...string[]] {
  // `exec` leaves the choice of the interpreter to the script's first line.
  return [gitShell(env, file), ...['-c', 'exec "$0" "$@"', file.replaceAll('\\', '/'), ...args].map(cygwinWord)];
}

export function windowsCommand(
  context: Context,
  program: string,
  args: readonly string[],
  env: Environment,
): SpawnArguments | null {
  const file = locate(context, program);
  if (file === null) return null;
  // The variable keeps the child, too, from looking for programs in the working directory.
  const options = { cwd: context.cwd, env: { ...env, NoDefaultCurrentDirectoryInExePath: '1' }, windowsHide: true };
  if (NATIVE.test(file)) return { file, args, options };
  if (!BATCH.test(file) && !isScript(file))
    throw new KeysignError(
      'io',
      `cannot run ${program}: it is not an .exe, a batch file or a script that starts with #!`,
    );
  const [shell, ...words] = (BATCH.test(file) ? throughCmd : throughSh)(context.env, file, args);
  return { file: shell, args: words, options: { ...options, argv0: `"${shell}"`, windowsVerbatimArguments: true } };
}
