import { looksLikePrivateKey } from '../encoding/text.js';
import { KeysignError, systemReason } from '../errors.js';
import { commandFor, isSecretVariable } from '../host/children/programs.js';
import type { ChildResult, Context, Environment } from '../host/context.js';
import { MIB } from '../limits.js';

/**
 * The variables that git inherits. PWD lets `includeIf "gitdir:…"` match a repository that was entered through a link.
 */
const INHERITED =
  /^(GIT_.*|PATH|PWD|HOME|XDG_CONFIG_HOME|EMAIL|USER|LOGNAME|SUDO_UID|TMPDIR|TZ|(DY)?LD_LIBRARY_PATH|DEVELOPER_DIR|USERPROFILE|HOMEDRIVE|HOMEPATH|APPDATA|PROGRAMDATA|SYSTEMROOT|PATHEXT)$/i;

/**
 * Only what git needs. Any other variable may hold a key, and which ones do is not known until git has been asked
 * for the settings.
 */
export function gitEnvironment(context: Context): Environment {
  const isInherited = ([name, value = '']: [string, string | undefined]): boolean =>
    INHERITED.test(name) && !isSecretVariable(context, name) && !looksLikePrivateKey(value);
  // Some of git's messages are matched, and on macOS it would translate them even with no locale variable set.
  return { ...Object.fromEntries(Object.entries(context.env).filter(isInherited)), LC_ALL: 'C' };
}

export const GIT_ON_PATH = 'install git, or add its directory to PATH';

/** Runs a short git command. Null when git is not installed. */
export async function runGit(context: Context, args: readonly string[]): Promise<ChildResult | null> {
  if (context.resident) return context.resident.git(context, args);
  const command = commandFor(context, 'git', args, gitEnvironment(context));
  if (!command) return null;
  // The synchronous call sets up no streams, which saves several milliseconds at start-up.
  const { spawnSync } = await import('node:child_process');
  const result = spawnSync(command.file, command.args, {
    ...command.options,
    stdio: ['ignore', 'pipe', 'pipe'],
    maxBuffer: 64 * MIB,
  });
  if (result.error) throw new KeysignError('io', `cannot run git: ${systemReason(result.error)}`);
  return { status: result.status, stdout: result.stdout, stderr: result.stderr.toString().trim() };
}
