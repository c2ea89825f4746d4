import { isAbsolute, join, sep } from 'node:path';
import type { Context } from './context.js';

export function homeDirectory({ env }: Context): string | undefined {
  return env.HOME || env.USERPROFILE || undefined;
}

/** Expands a leading `~`, which git and some clients pass on as it is. */
export function expandHome(context: Context, path: string): string {
  const home = homeDirectory(context);
  const inHome = path === '~' || path.startsWith('~/') || path.startsWith(`~${sep}`);
  return inHome && home ? join(home, path.slice(1)) : path;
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
