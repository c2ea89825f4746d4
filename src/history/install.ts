// Puts keysign into a repository's hooks.
import { lstatSync } from 'node:fs';
import { shellWord } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import { askGit } from '../git/run.js';
import type { Context } from '../host/context.js';
import { createFile, isFile, readFileWithin, writeFileAtomically } from '../host/files.js';
import { UNSET_NODE_VARIABLES } from '../host/node-variables.js';
import { resolvePath } from '../host/paths.js';
import { KEY_FILE_LIMIT } from '../limits.js';

export const HOOKS = ['pre-receive', 'update', 'pre-push'] as const;
export type Hook = (typeof HOOKS)[number];

const HEAD = '#!/bin/sh\n# Written by `keysign hook install`.\n';

/** By whole paths, because a server runs its hooks with a bare PATH. */
export function hookCommand(context: Context, hook: Hook): string {
  return `${context.self.map(shellWord).join(' ')} hook ${hook} "$@"`;
}

export async function isBare(context: Context): Promise<boolean> {
  const answer = await askGit(context, ['rev-parse', '--is-bare-repository']);
  if (answer === null)
    throw new KeysignError(
      'usage',
      `${context.cwd} is not in a git repository`,
      'run this in the repository that is to be guarded',
    );
  return answer === 'true';
}

/** git tells the place, so `core.hooksPath` is followed. */
export async function hookPath(context: Context, hook: Hook): Promise<string> {
  return resolvePath(context, (await askGit(context, ['rev-parse', '--git-path', `hooks/${hook}`])) ?? `hooks/${hook}`);
}

export function hookText(path: string): string | null {
  return isFile(path) ? readFileWithin(path, KEY_FILE_LIMIT).toString() : null;
}

/** It replaces only a hook that it wrote itself, and that nobody has added to. */
export async function installHook(context: Context, hook: Hook): Promise<string> {
  const path = await hookPath(context, hook);
  const script = `${HEAD}${UNSET_NODE_VARIABLES}\nexec ${hookCommand(context, hook)}\n`;
  const existing = hookText(path);
  if (
    existing?.startsWith(HEAD) &&
    /^(unset( NODE_\w+)+\n)?exec .* hook \S+ "\$@"\n$/.test(existing.slice(HEAD.length))
  )
    writeFileAtomically(path, script, 0o755);
  else if (existing === null && !lstatSync(path, { throwIfNoEntry: false })) createFile(path, script, 0o755, 0o755);
  else {
    const input = hook === 'update' ? '' : ', with the same stdin';
    throw new KeysignError(
      'io',
      `${path} is another hook, and was left alone`,
      `have it run this${input}, and fail if that fails: ${hookCommand(context, hook)}`,
    );
  }
  return path;
}
