// What is different about trust files that lie in a checkout's policy directory.
import { readdirSync, realpathSync } from 'node:fs';
import { basename, dirname, join, relative, sep } from 'node:path';
import { hintWord } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import { findWorkTree } from '../git/repository.js';
import { runGit } from '../git/run.js';
import type { Context } from '../host/context.js';
import { entryAt, followPath } from '../host/files/links.js';
import { expandHome, resolvePath } from '../host/files/paths.js';
import { cannotRead } from '../host/files/reading.js';
import { inform } from '../host/report.js';
import { POLICY_DIRECTORY, SEAL_NAME } from '../policy/layout.js';
import { isTrustFileName } from '../trust/load.js';
import { groupBy } from './batches.js';

/**
 * The policy directories that a path leads through, links included. ~/.keysign is not one unless the home is a
 * checkout.
 */
function policiesOnTheWay(context: Context, path: string): string[] {
  const isInPlainHome = (step: string): boolean =>
    dirname(step) === followPath(expandHome(context, '~')).end && !entryAt(join(dirname(step), '.git'));
  const { steps } = followPath(resolvePath(context, path));
  // Some file systems take no notice of capitals.
  return steps.filter((step) => basename(step).toLowerCase() === POLICY_DIRECTORY && !isInPlainHome(step));
}

/** The policy directory that a file is in; empty if there is none. */
function policyOf(context: Context, path: string): string {
  return policiesOnTheWay(context, path).findLast((policy) => followPath(path).end.startsWith(policy + sep)) ?? '';
}

/** For a file that withdraws a key. Hidden files and backups in a policy's directories are never read. */
export function refuseUnreadName(context: Context, path: string): void {
  const policy = policyOf(context, path);
  const [, ...names] = policy ? relative(policy, followPath(path).end).split(sep) : [];
  if (!names.every(isTrustFileName))
    throw new KeysignError(
      'usage',
      `the policy passes over a file named like ${path}, so the key would go on counting`,
      'choose a name that is neither hidden nor that of a backup',
    );
}

function namesIn(directory: string): string[] {
  try {
    return readdirSync(directory);
  } catch (error) {
    throw cannotRead(directory, error);
  }
}

/**
 * A checkout may be a stranger's, and a link in its policy directory would have keysign edit one of the user's own files.
 * So a path that leads through such a directory is refused if that is a link, or has one anywhere in it.
 */
export function refusePolicyLinks(context: Context, paths: readonly string[]): void {
  function check(path: string): void {
    const entry = entryAt(path);
    if (entry?.isSymbolicLink())
      throw new KeysignError('usage', `${path} is a symbolic link`, `keep only plain files in ${POLICY_DIRECTORY}`);
    if (entry?.isDirectory()) for (const name of namesIn(path)) check(join(path, name));
  }
  for (const policy of new Set(paths.flatMap((path) => policiesOnTheWay(context, path)))) check(policy);
}

/** The files in a policy directory that git tracks, or that `git add` would take. Null outside of a work tree. */
async function filesSeenByGit(caller: Context, policy: string): Promise<Set<string> | null> {
  const context = { ...caller, cwd: dirname(policy) };
  if ((await findWorkTree(context)) === null) return null;
  // It asks for these, and not for the ignored ones, so that an answer that is cut short hides nothing.
  const args = ['ls-files', '-z', '--cached', '--others', '--exclude-standard', '--', basename(policy)];
  const result = await runGit(context, args);
  if (result?.status !== 0) throw new KeysignError('io', `git cannot list the files in ${policy}: ${result?.stderr}`);
  const names = result.stdout.toString().split('\0').slice(0, -1);
  const top = realpathSync.native(context.cwd);
  return new Set(names.map((name) => join(top, name)));
}

/**
 * A change to a policy counts only once it is committed, and a pattern such as `*.com` hides a file that is named after
 * an address. That is an error if the file withdraws a key, which would go on counting, and else worth a warning. A
 * directory that git ignores as a whole is not shared with anybody, so it only gets the warning.
 */
export async function requireSeenByGit(
  context: Context,
  files: readonly { readonly path: string; readonly withdraws: boolean }[],
): Promise<void> {
  const written = files.filter(({ path }) => entryAt(path));
  for (const [policy, group] of groupBy(written, ({ path }) => policyOf(context, path))) {
    // `policy seal` takes ignored files too.
    const seen = policy && !entryAt(join(policy, SEAL_NAME)) ? await filesSeenByGit(context, policy) : null;
    const ignored = group.filter(({ path }) => seen && !seen.has(realpathSync.native(path)));
    if (ignored.length === 0) continue;
    const paths = ignored.map(({ path }) => path);
    const fault = `git ignores ${paths.join(', ')}, so a commit would leave ${paths.length > 1 ? 'them' : 'it'} out`;
    const hint = `run: git add --force ${paths.map((path) => hintWord(context.platform, path)).join(' ')}`;
    if (seen?.size && ignored.some(({ withdraws }) => withdraws))
      throw new KeysignError('io', `${fault}, and the key would go on counting for everybody else`, hint);
    inform(context, `warning: ${fault}`);
    inform(context, `hint: ${hint}`);
  }
}

/** A change to a sealed policy counts for nothing until it is sealed anew. */
export function noteSealDue(context: Context, paths: readonly string[]): void {
  const policies = new Set(paths.map((path) => policyOf(context, path)));
  if ([...policies].some((policy) => policy && entryAt(join(policy, SEAL_NAME))))
    inform(context, 'a seal is due: to have this count, a maintainer runs: keysign policy seal');
}
