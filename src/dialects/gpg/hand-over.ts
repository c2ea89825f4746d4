// Other tools run `gpg.program` to encrypt, decrypt and manage keys. Those calls go to the real gpg.
import { isAbsolute } from 'node:path';
import { KeysignError } from '../../errors.js';
import { Settings } from '../../git/settings.js';
import { findInstalled } from '../../gnupg/installation.js';
import { childEnvironment, DELEGATED, runInPlace } from '../../host/children/child.js';
import type { Context } from '../../host/context.js';
import { expandHome } from '../../host/files/paths.js';
import { inform } from '../../host/report.js';
import { hasNamePrefix } from '../../keys/name-forms.js';
import type { RunGpg } from './decrypt.js';

/** gpg's commands, apart from making and verifying a detached signature. */
const GPG_COMMANDS = `
  sign clear-sign clearsign encrypt encrypt-files symmetric store decrypt decrypt-files
  list-keys list-public-keys list-secret-keys list-signatures list-sigs check-signatures check-sigs fingerprint
  locate-keys locate-external-keys show-keys list-packets list-config list-gcrypt-config gpgconf-list gpgconf-test
  generate-key gen-key full-generate-key full-gen-key generate-revocation gen-revoke desig-revoke
  generate-designated-revocation edit-key key-edit sign-key lsign-key change-passphrase passwd
  delete-keys delete-secret-keys delete-secret-and-public-keys
  export export-secret-keys export-secret-subkeys export-ssh-key import fast-import
  send-keys receive-keys recv-keys search-keys refresh-keys fetch-keys
  card-status edit-card card-edit change-pin
  export-ownertrust import-ownertrust update-trustdb check-trustdb fix-trustdb list-trustdb tofu-policy
  dearmor dearmour enarmor enarmour print-md print-mds gen-prime gen-random rebuild-keydb-caches
`
  .trim()
  .split(/\s+/);

/** The letters of a group of short options such as `-esu`, up to the first that takes a value. */
function shortOptions(word: string): string {
  return /^-(?!-)([^uorRfFzN]*)/.exec(word)?.[1] ?? '';
}

/** Collects the options without parsing them, as keysign cannot know which of gpg's options take a value. */
function scan(args: readonly string[]): { short: string; long: string[]; names: (command: string) => boolean } {
  const words = args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
  const long = words.flatMap((word) => /^--([^=]{3,})/.exec(word)?.[1] ?? []);
  // gpg takes any unambiguous start of an option's name.
  const names = (command: string): boolean => long.some((given) => command.startsWith(given));
  return { short: words.map(shortOptions).join(''), long, names };
}

/** Whether the arguments ask to verify, or to make a detached signature. keysign never hands those over. */
export function namesOwnCommand(args: readonly string[]): boolean {
  const { short, names } = scan(args);
  return names('verify-files') || names('detach-sign') || short.includes('b');
}

/**
 * Whether a call that keysign cannot serve should go to gpg. A verification never does: it would bypass keysign's
 * trust.
 */
export function isForGpg(args: readonly string[]): boolean {
  const { short, long, names } = scan(args);
  if (namesOwnCommand(args)) return false;
  return /[sedckK]/.test(short) || GPG_COMMANDS.some(names) || long.some((given) => given.startsWith('quick-'));
}

export function asksToDecrypt(args: readonly string[]): boolean {
  const { short, names } = scan(args);
  return short.includes('d') || names('decrypt-files');
}

/** Whether a call that decrypts does so for each of several files. `--decrypt` is a command in its own right. */
export function namesSeveralFiles(args: readonly string[]): boolean {
  const { long, names } = scan(args);
  return names('multifile') || long.some((given) => given.startsWith('decrypt-'));
}

/** The file descriptors that the arguments name, as in `--passphrase-fd 3`, `-&3` and `/dev/fd/3`. */
function namedDescriptors(args: readonly string[]): number[] {
  return args.flatMap((word, index) => {
    const withOption = /^--[\w-]+-fd$/.test(args[index - 1] ?? '') ? `${args[index - 1]}=${word}` : word;
    const number = /(?:^--[\w-]+-fd=|-&|\/fd\/)(\d{1,3})$/.exec(withOption)?.[1];
    return number === undefined ? [] : [Number(number)];
  });
}

/**
 * Drops `-u NAME` if that is user.signingKey and only keysign understands it, like an SSH key's path. git-remote-gcrypt
 * passes that setting to gpg, which would fail on it. Without `-u`, gpg signs with its default key.
 */
async function withoutOwnKeyName(context: Context, settings: Settings): Promise<readonly string[]> {
  const { args } = context;
  const at = args.findIndex((word) => word === '-u' || word === '--local-user');
  const name = at < 0 ? null : await settings.get('user.signingKey');
  const isOwn = name && (/^(~|\.\.?)?\//.test(name) || isAbsolute(name) || hasNamePrefix(name));
  if (!isOwn || ![name, expandHome(context, name)].includes(args[at + 1] ?? '')) return args;
  inform(context, 'warning: user.signingKey names no key of gpg, so gpg signs this with its default key');
  return args.toSpliced(at, 2);
}

/** What gpg must be given in place of the call's own arguments and stdin. */
export interface Substitutes {
  readonly args?: readonly string[];
  readonly input?: AsyncIterable<Uint8Array>;
}

/** Runs the real gpg for this call, and returns its exit code. */
export async function handOver(caller: Context, { args = caller.args, input }: Substitutes): Promise<number> {
  const context = { ...caller, args };
  context.resident?.handBack();
  const settings = Settings.forSigning(context);
  const program = (await settings.get('keysign.gpgProgram')) ?? findInstalled(context, 'gpg') ?? 'gpg';
  const hint = "to name GnuPG's own, run: git config --global keysign.gpgProgram /PATH/TO/gpg";
  if (context.env[DELEGATED])
    throw new KeysignError('settings', `this call is one for gpg, and ${program} leads back to keysign`, hint);
  const runGpg: RunGpg = (words, listener) =>
    runInPlace(context, expandHome(context, program), words, {
      env: { ...childEnvironment(context), [DELEGATED]: '1' },
      descriptors: namedDescriptors(context.args),
      hint,
      input,
      listener,
    });
  const words = await withoutOwnKeyName(context, settings);
  if (!asksToDecrypt(args)) return runGpg(words);
  return (await import('./decrypt.js')).decrypt(context, words, runGpg);
}
