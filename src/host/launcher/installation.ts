// Finds paths to Node and to keysign that are likely to survive an upgrade of either.
import { realpathSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { KEY_FILE_LIMIT } from '../../limits.js';
import { pathDirectories } from '../children/programs.js';
import type { Context } from '../context.js';
import { isVisibleFile, readFileWithin, statIfVisible } from '../files/reading.js';
import { inform } from '../report.js';

export const PLACES = ['node', 'node_file', 'script', 'script_file', 'versions', 'versions_bin'] as const;

/**
 * `node` and `script` are a package manager's links, which survive an upgrade that removes the `_file` behind them.
 * Under a version manager, every Node has its programs in `versions`/VERSION/`versions_bin`; elsewhere those two are
 * empty.
 */
export type Installation = Readonly<Record<(typeof PLACES)[number], string>>;

/** The layouts of nvm, fnm, asdf, mise and Homebrew. */
const VERSIONED = /^(.*\/(?:node|nodejs|node-versions))\/v?\d+\.\d+\.\d+[^/]*\/((?:installation\/)?bin)\/node$/;
/** The caches of npx, pnpm dlx, yarn dlx and bunx. */
const TEMPORARY_INSTALL = /[/\\](_npx|dlx|dlx-\d+|bunx-[^/\\]+)[/\\]/;

/** The real file behind a link, or behind the shell script that pnpm, and npm on Windows, install in place of one. */
export function targetOf(path: string): string {
  const isShort = (statIfVisible(path)?.size ?? 0) < KEY_FILE_LIMIT.bytes;
  const text = isShort ? readFileWithin(path, KEY_FILE_LIMIT).toString() : '';
  const named = /"\$basedir\/([^"]*keysign\.js)"/.exec(text) ?? /^# cmd-shim-target=(\/.*)/m.exec(text);
  const behind = /^#!.*sh\r?\n/.test(text) ? named?.[1] : undefined;
  const target = behind ? resolve(dirname(path), behind) : path;
  return isVisibleFile(target) ? realpathSync(target) : target;
}

function linkTo(context: Context, name: string, file: string): string {
  const links = pathDirectories(context).map((directory) => join(directory, name));
  return links.find((link) => isVisibleFile(link) && targetOf(link) === file) ?? file;
}

export function installationOf(context: Context): Installation {
  const [node, script] = context.self;
  const [, versions = '', bin = ''] = VERSIONED.exec(node) ?? [];
  // Git's shell accepts either slash, but the start script splits paths only at forward ones.
  const forShell = (path: string): string => (context.platform === 'win32' ? path.replaceAll('\\', '/') : path);
  return {
    node: forShell(linkTo(context, 'node', node)),
    node_file: forShell(node),
    script: forShell(linkTo(context, 'keysign', script)),
    script_file: forShell(script),
    versions,
    versions_bin: bin,
  };
}

export function warnIfTemporary(context: Context, command: string): void {
  if (!TEMPORARY_INSTALL.test(context.self[1])) return;
  inform(context, 'warning: this keysign runs from the cache of npx or its like, so what was set up will not last');
  inform(context, `hint: install keysign with npm install -g, then run: keysign ${command}`);
}
