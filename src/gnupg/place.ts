import { join } from 'node:path';
import { Settings } from '../git/settings.js';
import type { Context } from '../host/context.js';
import { expandHome, resolvePath } from '../host/files/paths.js';
import { statIfThere } from '../host/files/reading.js';
import { isWholeWindowsPath, windowsVariable } from '../host/windows/programs.js';
import { isMsysProgram } from './msys.js';

export function gpg4winHome({ env }: Context): string | null {
  const appData = windowsVariable(env, 'APPDATA');
  return appData ? join(appData, 'gnupg') : null;
}

/**
 * Gpg4win has its home under APPDATA, and the gpg of Git for Windows has it where Unix does. PATH cannot decide between
 * them: git puts its own gpg first for the programs that it starts, so a commit and doctor would see different homes.
 */
async function windowsHome(context: Context): Promise<string> {
  const ofGit = resolvePath(context, '~/.gnupg');
  const ofGpg4win = gpg4winHome(context);
  if (!ofGpg4win) return ofGit;
  if (!statIfThere(ofGit)?.isDirectory()) return ofGpg4win;
  if (!statIfThere(ofGpg4win)?.isDirectory()) return ofGit;
  const gpg = expandHome(context, (await Settings.forSigning(context).get('keysign.gpgProgram')) ?? '');
  return isWholeWindowsPath(gpg) && isMsysProgram(context, gpg) ? ofGit : ofGpg4win;
}

/** Where the user's gpg has its home, whether or not that exists. */
export async function gnupgHomePath(context: Context): Promise<string> {
  const { GNUPGHOME } = context.env;
  if (!GNUPGHOME && context.platform === 'win32') return windowsHome(context);
  return resolvePath(context, GNUPGHOME || '~/.gnupg');
}
