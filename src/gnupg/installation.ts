// Where GnuPG is installed.
import { realpathSync } from 'node:fs';
import { dirname, isAbsolute } from 'node:path';
import { Settings } from '../git/settings.js';
import type { Context } from '../host/context.js';
import { isFile } from '../host/files.js';
import { expandHome } from '../host/paths.js';
import { findProgram, pathDirectories } from '../host/programs.js';

/** Those of Homebrew, GPG Suite and MacPorts. An application that the Dock has started has none of them on its PATH. */
const MACOS_DIRECTORIES = ['/opt/homebrew/bin', '/usr/local/bin', '/usr/local/MacGPG2/bin', '/opt/local/bin'];

export function findInstalled(context: Context, name: string): string | null {
  const usual = context.platform === 'darwin' ? MACOS_DIRECTORIES : [];
  return findProgram(context, name, [...pathDirectories(context), ...usual]);
}

/** One of the programs of the GnuPG that `keysign.gpgProgram` belongs to. That may be a mere wrapper, with none beside it. */
export async function gnupgProgram(context: Context, name: string): Promise<string> {
  const gpg = expandHome(context, (await new Settings(context).get('keysign.gpgProgram')) ?? '');
  const beside = isAbsolute(gpg) && isFile(gpg) ? [dirname(gpg), dirname(realpathSync(gpg))] : [];
  const whole = beside.filter((directory) => findProgram(context, 'gpgconf', [directory]));
  return findProgram(context, name, whole) ?? findInstalled(context, name) ?? name;
}

/** Where the options and the trust list for all users are. Homebrew has them under its own prefix. */
export function sharedDirectory(context: Context): string {
  const gpg = findInstalled(context, 'gpg');
  return `${(gpg && /^(.*)\/Cellar\/gnupg[^/]*\//.exec(realpathSync(gpg))?.[1]) ?? ''}/etc/gnupg`;
}
