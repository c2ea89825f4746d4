// ssh-keygen's command line, as far as `-Y` goes.
import { parseSshTime, type UtcOffset } from '../../encoding/time.js';
import { KeysignError } from '../../errors.js';

/** ssh-keygen's exit code for any failure but a wrong command line. */
export const FAILURE = 255;

const WITH_VALUE = 'YfnIsrO';
const WITHOUT_VALUE = 'qvU';

export interface SshKeygenArguments {
  /** The last value of each option; for a flag, the empty string. */
  readonly options: ReadonlyMap<string, string>;
  /** Every `-O`. */
  readonly settings: readonly string[];
  readonly operands: readonly string[];
}

/** Options may follow operands: for a push certificate git puts an empty one ahead of `-r`, which must still count. */
export function parseArguments(args: readonly string[]): SshKeygenArguments {
  const options = new Map<string, string>();
  const settings: string[] = [];
  const rest = [...args];
  const operands: string[] = [];
  for (let word = rest.shift(); word !== undefined && word !== '--'; word = rest.shift()) {
    if (!/^-./.test(word)) {
      operands.push(word);
      continue;
    }
    for (let index = 1; index < word.length; index++) {
      const letter = word.charAt(index);
      if (WITHOUT_VALUE.includes(letter)) {
        options.set(letter, '');
        continue;
      }
      if (!WITH_VALUE.includes(letter)) {
        throw new KeysignError(
          'usage',
          `keysign does not take ssh-keygen's option -${letter}`,
          'with -Y it takes -f, -n, -I, -s, -r, -O, -q, -v and -U',
        );
      }
      const value = word.slice(index + 1) || rest.shift();
      if (value === undefined) throw new KeysignError('usage', `option -${letter} needs a value`);
      if (letter === 'O') settings.push(value);
      else options.set(letter, value);
      break;
    }
  }
  const parsed = { options, settings, operands: [...operands, ...rest] };
  // A newer ssh-keygen may know a setting that keysign does not.
  if (options.get('Y') === 'sign') namedSettings(parsed, ['hashalg']);
  return parsed;
}

const MEANINGS = { n: 'namespace', f: 'key file', s: 'signature file', I: 'principal identity' };

/** The value of a required option. The error uses ssh-keygen's words, because scripts test for `-Y` support by them. */
export function required({ options }: SshKeygenArguments, letter: keyof typeof MEANINGS): string {
  const value = options.get(letter);
  if (value === undefined || (value === '' && letter === 'n')) {
    throw new KeysignError(
      'usage',
      `Too few arguments for ${options.get('Y')}:missing ${MEANINGS[letter]}`,
      `give it with -${letter}`,
    );
  }
  return value;
}

type SettingName = 'hashalg' | 'verify-time' | 'print-pubkey';

/** The `-O` options by name. One that the operation does not take is an error. */
export function namedSettings(
  { settings }: SshKeygenArguments,
  allowed: readonly SettingName[],
): Map<SettingName, string> {
  return new Map(
    settings.map((setting) => {
      const lower = setting.toLowerCase();
      const name = allowed.find((candidate) =>
        candidate === 'print-pubkey' ? lower === candidate : lower.startsWith(`${candidate}=`),
      );
      if (!name) throw new KeysignError('settings', `Invalid option "${setting}"`);
      return [name, setting.slice(name.length + 1)];
    }),
  );
}

export function verifyTime(settings: ReadonlyMap<SettingName, string>, utcOffset: UtcOffset): number | undefined {
  const text = settings.get('verify-time');
  const time = text === undefined ? undefined : parseSshTime(text, utcOffset);
  if (time === null)
    throw new KeysignError('settings', 'Invalid "verify-time" option', 'write it as YYYYMMDD[HHMM[SS]][Z]');
  return time;
}
