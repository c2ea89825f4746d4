// Where GnuPG is installed.
import { realpathSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import { hintWord } from '../encoding/escape.js';
import { Settings } from '../git/settings.js';
import { findProgram, pathDirectories } from '../host/children/programs.js';
import type { Context } from '../host/context.js';
import { expandHome, resolvePath } from '../host/files/paths.js';
import { isFile } from '../host/files/reading.js';
import { gitRoots } from '../host/windows/programs.js';
import { isMsysProgram } from './msys.js';
import { gpg4winHome } from './place.js';

/** Those of Homebrew, GPG Suite and MacPorts. An application that the Dock has started has none of them on its PATH. */
const MACOS_DIRECTORIES = ['/opt/homebrew/bin', '/usr/local/bin', '/usr/local/MacGPG2/bin', '/opt/local/bin'];

function installedDirectories(context: Context): string[] {
  // Only Git Bash, and what git starts, have Git's own GnuPG on their PATH.
  const ofGit = context.platform === 'win32' ? gitRoots(context.env).map((root) => join(root, 'usr', 'bin')) : [];
  return [...pathDirectories(context), ...(context.platform === 'darwin' ? MACOS_DIRECTORIES : ofGit)];
}

export function findInstalled(context: Context, name: string): string | null {
  return findProgram(context, name, installedDirectories(context));
}

/**
 * The directories of the GnuPG that serves this home. Windows may have two, each with its own home and sockets, and
 * their order on PATH differs under git.
 */
function directoriesForHome(context: Context, home: string): string[] {
  if (context.platform !== 'win32') return [];
  const isOfGit = home === resolvePath(context, '~/.gnupg');
  if (!isOfGit && home !== gpg4winHome(context)) return [];
  return installedDirectories(context).filter(
    (directory) => isMsysProgram(context, join(directory, 'gpg')) === isOfGit,
  );
}

/** A program of the GnuPG that `keysign.gpgProgram` belongs to, or of the installed one if that is only a wrapper. */
export async function gnupgProgram(context: Context, home: string, name: string): Promise<string> {
  const gpg = expandHome(context, (await Settings.forSigning(context).get('keysign.gpgProgram')) ?? '');
  const beside = isAbsolute(gpg) && isFile(gpg) ? [dirname(gpg), dirname(realpathSync(gpg))] : [];
  const whole = beside.filter((directory) => findProgram(context, 'gpgconf', [directory]));
  return (
    findProgram(context, name, [...whole, ...directoriesForHome(context, home)]) ?? findInstalled(context, name) ?? name
  );
}

/**
 * A hint that runs gpgconf. On Windows it has the whole path: Git's is on PATH only under git and in Git Bash, and the
 * one on PATH may serve the other home.
 */
export function gpgconfHint(context: Context, home: string, purpose: string, args: string): string {
  const directories =
    context.platform === 'win32' ? [...directoriesForHome(context, home), ...installedDirectories(context)] : [];
  const program = hintWord(context.platform, findProgram(context, 'gpgconf', directories) ?? 'gpgconf');
  return `${purpose}${program.startsWith('"') ? ' (in PowerShell, with & in front)' : ''}, run: ${program} ${args}`;
}

function findSharedDirectory(context: Context): string {
  const gpg = findInstalled(context, 'gpg');
  return `${(gpg && /^(.*)\/Cellar\/gnupg[^/]*\//.exec(realpathSync.native(gpg))?.[1]) ?? ''}/etc/gnupg`;
}

/** Where the options and the trust list for all users are. Homebrew has them under its own prefix. */
export function sharedDirectory(context: Context): string {
  const { resident, env, clock } = context;
  // Only installing another GnuPG moves it, so the agent searches once a second.
  const inputs = (): string[] => [env.PATH ?? '', String(clock.now())];
  return resident?.cache('GnuPG directory', inputs, () => findSharedDirectory(context)) ?? findSharedDirectory(context);
}
