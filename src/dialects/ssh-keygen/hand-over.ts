// Runs the real ssh-keygen for a call that keysign does not answer.
import { KeysignError } from '../../errors.js';
import { childEnvironment, DELEGATED, runInPlace } from '../../host/children/child.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { isFile, readFileWithin } from '../../host/files/reading.js';
import { hasNamePrefix } from '../../keys/name-forms.js';
import { refuseSecrets } from '../../keys/name-secrets.js';
import { KEY_FILE_LIMIT } from '../../limits.js';

/** A tool's short options. */
interface Letters {
  readonly flags: string;
  readonly valued: string;
}

const SSH_KEYGEN: Letters = { flags: 'ABHKLQUXceghiklopquvy', valued: 'CDEFIMNOPRVYZabfmnrstwz' };
const GPG: Letters = { flags: 'Kabcdehiknqstv', valued: 'FNRforuz' };
const KEY_TYPE = /^(rsa|dsa|ecdsa|ed25519|mldsa)[\w-]*$/;

type ShortOption = readonly [letter: string, value: string];

/** The options as a tool with these letters reads them. A letter that it lacks is taken for a flag. */
function shortOptions(args: readonly string[], { valued }: Letters): ShortOption[] {
  const options: ShortOption[] = [];
  const rest = [...args];
  for (let word = rest.shift(); word !== undefined && word !== '--'; word = rest.shift()) {
    for (let index = 1; word.startsWith('-') && index < word.length; index++) {
      const letter = word.charAt(index);
      const takesValue = valued.includes(letter);
      options.push([letter, takesValue ? word.slice(index + 1) || (rest.shift() ?? '') : '']);
      if (takesValue) break;
    }
  }
  return options;
}

function fits(args: readonly string[], letters: Letters): boolean {
  return shortOptions(args, letters).every(([letter]) => (letters.flags + letters.valued).includes(letter));
}

function holdsOtherThanOpenPgp(context: Context, name: string): boolean {
  const path = resolvePath(context, name);
  if (!isFile(path)) return false;
  const data = readFileWithin(path, KEY_FILE_LIMIT);
  return (data[0] ?? 0) < 0x80 && !data.includes('-----BEGIN PGP');
}

/**
 * Whether a call without `-Y` is surely ssh-keygen's. The two tools share most of their letters, so it must be one
 * that ssh-keygen takes and that means nothing to gpg.
 */
export function isForSshKeygen(context: Context): boolean {
  const { args } = context;
  if (!fits(args, SSH_KEYGEN)) return false;
  if (!fits(args, GPG)) return true;
  const [asSsh, asGpg] = [new Map(shortOptions(args, SSH_KEYGEN)), new Map(shortOptions(args, GPG))];
  const file = asSsh.get('f');
  // gpg's -f is the certificate to encrypt for, so only `-e -f FILE` makes sense to both.
  if (!asGpg.has('e')) return file !== undefined || KEY_TYPE.test(asSsh.get('t') ?? '');
  return file !== undefined && !asGpg.has('r') && !asGpg.has('R') && holdsOtherThanOpenPgp(context, file);
}

/** Returns ssh-keygen's exit code. `refusal` says why keysign does not answer, and is thrown if ssh-keygen may not. */
export async function handOver(context: Context, refusal: KeysignError): Promise<number> {
  const { args } = context;
  const options = shortOptions(args, SSH_KEYGEN);
  const valuesOf = (wanted: string): string[] =>
    options.flatMap(([letter, value]) => (letter === wanted ? [value] : []));
  if (valuesOf('Y').some((operation) => operation !== 'sign')) throw refusal;
  // ssh-keygen would quote the name, which may hold a PIN or a key.
  if (valuesOf('f').some(hasNamePrefix))
    throw new KeysignError(
      'key-unusable',
      `only ssh-keygen can answer this call (${refusal.message}), and -f names a key that only keysign knows`,
      'name the public key in its place, and list this key in keysign.key; to print it, run: keysign key export KEY',
    );
  for (const name of valuesOf('f')) refuseSecrets(name);
  context.resident?.handBack();
  const hint = "put OpenSSH's ssh-keygen first on PATH; only git's settings need to name keysign";
  if (context.env[DELEGATED])
    throw new KeysignError('settings', 'this call is one for ssh-keygen, and the one on PATH is keysign', hint);
  return runInPlace(context, 'ssh-keygen', args, {
    env: { ...childEnvironment(context), [DELEGATED]: '1' },
    descriptors: args.flatMap((word) => /\/fd\/(\d{1,3})$/.exec(word)?.[1] ?? []).map(Number),
    hint,
  });
}
