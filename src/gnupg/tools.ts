// GnuPG's own programs, for what only they can tell.
import { parseArmor } from '../encoding/armor.js';
import { KeysignError, tryParse } from '../errors.js';
import { childEnvironment, DELEGATED, gatherOutput, startChild } from '../host/children/child.js';
import type { ChildResult, Context } from '../host/context.js';
import { ATTENDED, withDeadline } from '../host/deadline.js';
import { gnupgProgram } from './installation.js';
import { isMsysProgram, toMsysPath } from './msys.js';

async function run(
  context: Context,
  home: string,
  program: 'gpg' | 'gpgconf',
  args: readonly string[],
  lenient: boolean,
): Promise<ChildResult> {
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
    if (status === 0 || (lenient && status === 2)) return { status, stdout, stderr };
    // gpg's own sentence says what it was doing.
    const command = program === 'gpg' ? program : `${program} ${args[0]}`;
    throw new KeysignError(
      'agent',
      `${command} failed: ${stderr.split('\n').findLast((line) => !line.startsWith('[GNUPG:]')) ?? ''}`,
    );
  } finally {
    child.stop();
  }
}

/** With `lenient`, a failure gives what was printed: gpg exits 2 for a key that it does not have. */
export async function runGnupg(
  context: Context,
  home: string,
  program: 'gpg' | 'gpgconf',
  args: readonly string[],
  lenient = false,
): Promise<Buffer> {
  return (await run(context, home, program, args, lenient)).stdout;
}

/**
 * The packets of the keys that fit. gpg exports nothing, and succeeds, for a key that it does not have. A lost or cut
 * export may hide a revocation, so gpg's own count must say that there was none, or the armor must be whole.
 */
export async function exportKeys(
  context: Context,
  home: string,
  options: readonly string[],
  patterns: readonly string[],
): Promise<Buffer> {
  const args = [...options, '--armor', '--status-fd=2', '--export', '--', ...patterns];
  const { stdout, stderr } = await run(context, home, 'gpg', args, false);
  if (stdout.length === 0 && /^\[GNUPG:\] EXPORT_RES \d+ \d+ 0\b/m.test(stderr)) return stdout;
  const [block] = tryParse(() => parseArmor(stdout.toString().replaceAll('\r', '')).blocks) ?? [];
  if (block) return block.data;
  throw new KeysignError('agent', "gpg's export of its keys is cut short, and the rest may hold a revocation");
}

/** Such as ['2', '4', '7']. */
export async function gpgVersion(context: Context, home: string): Promise<string[]> {
  const version = /^gpg \(.*\) (\d+\.\d+\.\d+)\D/.exec(
    (await runGnupg(context, home, 'gpg', ['--version'])).toString(),
  );
  if (!version?.[1]) throw new KeysignError('agent', 'gpg does not tell its version, which decides its options file');
  return version[1].split('.');
}
