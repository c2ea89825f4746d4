// Puts keysign into a repository's hooks, and takes it out.
import { shellWord } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';
import { requireRepository } from '../../git/repository.js';
import { runGit } from '../../git/run.js';
import type { Context } from '../../host/context.js';
import { entryAt } from '../../host/files/links.js';
import { resolvePath } from '../../host/files/paths.js';
import { isFile, readFileWithin } from '../../host/files/reading.js';
import { changeFiles } from '../../host/files/transaction.js';
import { installationOf } from '../../host/launcher/installation.js';
import { parseStartScript, type ScriptPurpose, startScript } from '../../host/launcher/start-script.js';
import { KEY_FILE_LIMIT } from '../../limits.js';

export const HOOKS = ['pre-receive', 'update', 'pre-push'] as const;
export type Hook = (typeof HOOKS)[number];

/** The whole of a hook as version 0.1 wrote it. */
const PLAIN_HOOK =
  /^#!\/bin\/sh\n# Written by `keysign hook install`\.\n(unset( NODE_\w+)+\n)?exec .* hook \S+ "\$@"\n$/;

export function hookPurpose(hook: Hook): ScriptPurpose {
  return { writer: `hook install ${hook}`, args: ['hook', hook] };
}

/** Whether keysign wrote it, and nobody has added to it. */
export function isOwnHook(text: string): boolean {
  return PLAIN_HOOK.test(text) || HOOKS.some((hook) => parseStartScript(text, hookPurpose(hook)));
}

/** By whole paths, because a server runs its hooks with a bare PATH. */
function hookCommand(context: Context, hook: Hook): string {
  return `${[installationOf(context).node, context.self[1]].map(shellWord).join(' ')} hook ${hook} "$@"`;
}

export async function isBare(context: Context): Promise<boolean> {
  return (await requireRepository(context, 'run this in the repository that is to be guarded')).isBare;
}

/** git tells the place, so `core.hooksPath` is followed. */
export async function hookPath(context: Context, hook: Hook): Promise<string> {
  const result = await runGit(context, ['rev-parse', '--git-path', `hooks/${hook}`]);
  const [, path] = (result?.status === 0 && /^(.+?)\r?\n$/s.exec(result.stdout.toString())) || [];
  if (path) return resolvePath(context, path);
  throw new KeysignError('io', `git did not say where the hooks are${result?.stderr ? `: ${result.stderr}` : ''}`);
}

export function hookText(path: string): string | null {
  return isFile(path) ? readFileWithin(path, KEY_FILE_LIMIT).toString() : null;
}

/** It replaces only its own hook. */
export async function installHook(context: Context, hook: Hook): Promise<string> {
  const path = await hookPath(context, hook);
  const script = startScript(installationOf(context), hookPurpose(hook));
  function change(existing: Buffer | null): string {
    // An earlier keysign left an empty file when the disk was full. That admits every push, and holds nothing to lose.
    if (existing ? existing.length === 0 || isOwnHook(existing.toString()) : !entryAt(path)) return script;
    const input = hook === 'update' ? '' : ', with the same stdin';
    throw new KeysignError(
      'io',
      `${path} is another hook, and was left alone`,
      `have it run this${input}, and fail if that fails: ${hookCommand(context, hook)}`,
    );
  }
  await changeFiles(context, () => [{ path, change, mode: 0o755, directoryMode: 0o755 }]);
  return path;
}

/** Returns the path, or null where no hook of that name runs keysign. It removes only its own hook. */
export async function uninstallHook(context: Context, hook: Hook): Promise<string | null> {
  const path = await hookPath(context, hook);
  const text = hookText(path) ?? '';
  if (!text.includes(` hook ${hook}`) || !text.includes('keysign')) return null;
  function change(existing: Buffer | null): null {
    if (!existing || isOwnHook(existing.toString())) return null;
    throw new KeysignError(
      'io',
      `${path} holds more than keysign wrote, and was left alone`,
      `edit it, and take out the line with: hook ${hook}`,
    );
  }
  await changeFiles(context, () => [{ path, change }]);
  return path;
}
