// Runs the real gpg or gpgsm for a call that keysign does not answer.
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { Settings } from '../../git/settings.js';
import { findInstalled, gnupgProgram } from '../../gnupg/installation.js';
import { gnupgHomePath } from '../../gnupg/place.js';
import { childEnvironment, DELEGATED, runInPlace } from '../../host/children/child.js';
import type { Context } from '../../host/context.js';
import { expandHome } from '../../host/files/paths.js';
import { showValue } from '../../keys/name-secrets.js';
import { inHome } from './arguments.js';
import type { RunGpg } from './decrypt.js';
import { asksToDecrypt, homedirIn, namedDescriptors, signingKeyNames } from './scan.js';

/** gpg would fail on such a name without saying why, or under `--default-key` sign with another key. */
async function refuseOwnKeys(lookup: Lookup, cause: string): Promise<void> {
  const { args } = lookup.context;
  for (const name of signingKeyNames(args)) {
    if (!(await (await import('./own-keys.js')).onlyKeysignHas(lookup, name))) continue;
    throw new KeysignError(
      'key-unusable',
      `only gpg can answer this call (${cause}), and gpg does not have the key ${showValue(name)}`,
      'name one of the keys that this lists: gpg --list-secret-keys',
      'for git-remote-gcrypt, run: git config remote.NAME.gcrypt-signingkey KEY-ID',
      'and if this was its first push there: git config --unset remote.NAME.gcrypt-id',
    );
  }
}

async function realProgram({ context, settings }: Lookup): Promise<string> {
  const isForGpgsm = context.args.includes('-bsau') && (await settings.get('gpg.format')) === 'x509';
  if (isForGpgsm) return gnupgProgram(context, await gnupgHomePath(context), 'gpgsm');
  return (await settings.get('keysign.gpgProgram')) ?? findInstalled(context, 'gpg') ?? 'gpg';
}

/** What gpg must be given in place of the call's own arguments and stdin. Only implied.ts has a reason to. */
export interface Substitutes {
  readonly args?: readonly string[];
  readonly input?: AsyncIterable<Uint8Array>;
}

/** Returns the real tool's exit code. `cause` says why keysign does not answer. */
export async function handOver(
  caller: Context,
  cause: string,
  { args = caller.args, input }: Substitutes = {},
): Promise<number> {
  const context = { ...caller, args };
  context.resident?.handBack();
  const lookup = { context: inHome(context, homedirIn(args)), settings: Settings.forSigning(context) };
  const program = await realProgram(lookup);
  const hint = "to name GnuPG's own, run: git config --global keysign.gpgProgram /PATH/TO/gpg";
  if (context.env[DELEGATED])
    throw new KeysignError('settings', `this call is one for gpg, and ${program} leads back to keysign`, hint);
  await refuseOwnKeys(lookup, cause);
  const runGpg: RunGpg = (words, listener) =>
    runInPlace(context, expandHome(context, program), words, {
      env: { ...childEnvironment(context), [DELEGATED]: '1' },
      descriptors: namedDescriptors(context.args),
      hint,
      input,
      listener,
    });
  if (!asksToDecrypt(args)) return runGpg(args);
  return (await import('./decrypt.js')).decrypt(context, args, runGpg);
}
