// GnuPG's own programs, for what only they can tell.
import { KeysignError } from '../errors.js';
import { childEnvironment, DELEGATED, gatherOutput, startChild } from '../host/child.js';
import type { Context } from '../host/context.js';
import { ATTENDED, withDeadline } from '../host/deadline.js';
import { gnupgProgram } from './installation.js';
import { isMsysProgram, toMsysPath } from './msys.js';

/** With `lenient`, a failure gives what was printed: gpg exits 2 for a key that it does not have. */
export async function runGnupg(
  context: Context,
  home: string,
  program: 'gpg' | 'gpgconf',
  args: readonly string[],
  lenient = false,
): Promise<Buffer> {
  if (context.env[DELEGATED])
    throw new KeysignError(
      'agent',
      `keysign needs GnuPG's own ${program}, and the one on PATH is keysign`,
      "put the real one first on PATH; only git's settings need to name keysign",
    );
  const file = await gnupgProgram(context, home, program);
  const child = await startChild(context, file, args, {
    ...childEnvironment(context),
    GNUPGHOME: isMsysProgram(context, file) ? toMsysPath(home) : home,
    [DELEGATED]: '1',
  });
  try {
    child.process.stdin.end();
    const { status, stdout, stderr } = await withDeadline(context, { on: program, seconds: ATTENDED }, () =>
      gatherOutput(child),
    );
    if (status === 0 || (lenient && status === 2)) return stdout;
    // gpg's own sentence says what it was doing.
    const command = program === 'gpg' ? program : `${program} ${args[0]}`;
    throw new KeysignError('agent', `${command} failed: ${stderr.split('\n').at(-1)}`);
  } finally {
    child.stop();
  }
}

/** Such as ['2', '4', '7']. */
export async function gpgVersion(context: Context, home: string): Promise<string[]> {
  const version = /^gpg \(.*\) (\d+\.\d+\.\d+)/.exec((await runGnupg(context, home, 'gpg', ['--version'])).toString());
  if (!version?.[1]) throw new KeysignError('agent', 'gpg does not tell its version, which decides its options file');
  return version[1].split('.');
}
