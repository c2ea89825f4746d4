import { existsSync } from 'node:fs';
import { isAbsolute, join, relative, resolve, sep } from 'node:path';
import type { Context, Environment } from '../context.js';
import { windowsVariable } from '../windows/programs.js';

/**
 * HOMEDRIVE and HOMEPATH, unless they name a disconnected share, or the system's directory as they do for a service.
 */
function homeShare(env: Environment): string | undefined {
  const [drive, path] = [windowsVariable(env, 'HOMEDRIVE'), windowsVariable(env, 'HOMEPATH')];
  if (!drive || !path) return undefined;
  const system = join(windowsVariable(env, 'SYSTEMROOT') ?? '', 'system32');
  const isSystem = resolve(drive + path).toLowerCase() === system.toLowerCase();
  return !isSystem && existsSync(`${drive}${path}${sep}`) ? drive + path : undefined;
}

/** The home directory as git sees it. On Windows that need not be the profile. */
export function homeDirectory({ env, platform }: Context): string | undefined {
  if (platform !== 'win32') return env.HOME || env.USERPROFILE || undefined;
  return windowsVariable(env, 'HOME') || homeShare(env) || windowsVariable(env, 'USERPROFILE') || undefined;
}

/** The directories that may hold a `.ssh`. Git's OpenSSH goes by git's home, and that of Windows by the profile alone. */
export function sshHomes(context: Context): string[] {
  const profile = context.platform === 'win32' ? windowsVariable(context.env, 'USERPROFILE') : undefined;
  const [first, second] = [homeDirectory(context), profile].flatMap((home) => home || []);
  if (!first) return [];
  return second && relative(first, second) !== '' ? [first, second] : [first];
}

/** What `~` means when there is no home. Unexpanded, it would be a directory in what may be a stranger's checkout. */
const NO_HOME = '/nonexistent';

/** Expands a leading `~`, which git and some clients pass on as it is. */
export function expandHome(context: Context, path: string): string {
  const inHome = path === '~' || path.startsWith('~/') || path.startsWith(`~${sep}`);
  return inHome ? join(homeDirectory(context) ?? NO_HOME, path.slice(1)) : path;
}

/** An absolute path. `..` is left for the system to follow, because what precedes it may be a symbolic link. */
export function resolvePath(context: Context, path: string, base: string = context.cwd): string {
  const expanded = expandHome(context, path);
  const whole = isAbsolute(expanded)
    ? expanded
    : `${base.endsWith(sep) ? base : base + sep}${expanded.replace(/^(\.\/)+/, '')}`;
  context.resident?.vet(whole);
  return whole;
}

export function configHome(context: Context): string {
  return resolvePath(context, context.env.XDG_CONFIG_HOME || '~/.config');
}

/** Where keysign keeps the files that it makes for a user. */
export function configDirectory(context: Context): string {
  return join(configHome(context), 'keysign');
}
