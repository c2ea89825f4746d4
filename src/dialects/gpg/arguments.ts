// gpg's command line, as far as keysign understands it.
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';

const COMMANDS = [
  'detach-sign',
  'clear-sign',
  'sign',
  'verify',
  'list-keys',
  'list-secret-keys',
  'locate-keys',
  'version',
] as const;
const FLAGS = ['armor', 'no-armor', 'with-colons', 'quiet', 'no-default-keyring'] as const;
const VALUED = [
  'local-user',
  'default-key',
  'output',
  'status-fd',
  'passphrase',
  'passphrase-fd',
  'passphrase-file',
  'pinentry-mode',
  'digest-algo',
  'weak-digest',
  'personal-digest-preferences',
  'homedir',
  'keyring',
  'trust-model',
] as const;

/** These change nothing that keysign does. `--openpgp` asks for standard packets, and it writes no others. */
const IGNORED_FLAGS = [
  'batch',
  'no-batch',
  'yes',
  'no-tty',
  'verbose',
  'no-verbose',
  'no-greeting',
  'no-options',
  'no-autostart',
  'disable-crl-checks',
  'disable-dirmngr',
  'use-agent',
  'no-use-agent',
  'no-secmem-warning',
  'no-permission-warning',
  'no-emit-version',
  'no-comments',
  'no-auto-key-retrieve',
  'no-auto-key-locate',
  'no-auto-check-trustdb',
  'exit-on-status-write-error',
  'utf8-strings',
  'openpgp',
  'fixed-list-mode',
  'fingerprint',
  'with-fingerprint',
  'with-keygrip',
  'with-subkey-fingerprint',
  'with-subkey-fingerprints',
];
const IGNORED_VALUED = [
  'keyid-format',
  'charset',
  'display-charset',
  'ttyname',
  'ttytype',
  'display',
  'lc-ctype',
  'lc-messages',
];

/** debsign and dpkg pass these with `--clearsign`. With any other command they would change what gpg does. */
const ONLY_FOR_CLEAR_SIGN = ['textmode', 'no-show-policy-url', 'list-options'];
const ONLY_FOR_VERIFY = ['keyring', 'no-default-keyring'];

const ALIASES: ReadonlyMap<string, string> = new Map([
  ['armour', 'armor'],
  ['clearsign', 'clear-sign'],
  ['list-public-keys', 'list-keys'],
]);
const SHORT: ReadonlyMap<string, string> = new Map(
  Object.entries({
    a: 'armor',
    b: 'detach-sign',
    s: 'sign',
    t: 'textmode',
    u: 'local-user',
    o: 'output',
    q: 'quiet',
    v: 'verbose',
    k: 'list-keys',
    K: 'list-secret-keys',
  }),
);

const WITH_VALUE: readonly string[] = [...VALUED, ...IGNORED_VALUED, 'list-options'];
const NAMES: readonly string[] = [
  ...COMMANDS,
  ...FLAGS,
  ...IGNORED_FLAGS,
  ...WITH_VALUE,
  ...ONLY_FOR_CLEAR_SIGN,
  ...ALIASES.keys(),
];

/** `--fingerprint` is a command only where no other is given. */
export type GpgCommand = (typeof COMMANDS)[number] | 'fingerprint';
type Option = (typeof FLAGS)[number] | (typeof VALUED)[number];

export interface GpgArguments {
  readonly command: GpgCommand;
  /** The last value of each option; for a flag, the empty string. */
  readonly options: ReadonlyMap<Option, string>;
  /** All the options in their order, for those that may be repeated. */
  readonly given: readonly (readonly [name: string, value: string])[];
  readonly operands: readonly string[];
  /**
   * Set if the call signs a commit: armored and detached, from stdin to stdout, with a key name, and in short options.
   * git and its clients write `-bsau`, and jj `-abu`. They use the same words for gpgsm.
   */
  readonly client: 'git' | 'jj' | null;
}

const SCOPE =
  "for this call, run gpg or ssh-keygen itself; a command of keysign's own comes before its options: keysign --help";

function refusal(message: string): KeysignError {
  return new KeysignError('usage', message, SCOPE);
}

/** gpg takes any unambiguous start of an option's name. */
function longName(given: string): string {
  const candidates = NAMES.includes(given)
    ? [given]
    : NAMES.filter((name) => given.length > 2 && name.startsWith(given));
  const [name, other] = new Set(candidates.map((candidate) => ALIASES.get(candidate) ?? candidate));
  if (!name) throw refusal(`keysign does not take the option --${given}`);
  if (other) throw refusal(`the option --${given} is ambiguous`);
  return name;
}

/** The options in one word, each with the value that is attached to it. */
function splitWord(word: string): [name: string, attached: string | undefined][] {
  if (word.startsWith('--')) {
    const equals = word.indexOf('=');
    return [
      equals < 0 ? [longName(word.slice(2)), undefined] : [longName(word.slice(2, equals)), word.slice(equals + 1)],
    ];
  }
  const options: [string, string | undefined][] = [];
  for (let index = 1; index < word.length; index++) {
    const name = SHORT.get(word.charAt(index));
    if (!name) throw refusal(`keysign does not take the option -${word.charAt(index)}`);
    if (WITH_VALUE.includes(name)) return [...options, [name, word.slice(index + 1) || undefined]];
    options.push([name, undefined]);
  }
  return options;
}

function refuseMisplaced(options: ReadonlyMap<string, string>, names: readonly string[], command: string): void {
  const misplaced = !options.has(command) && names.find((name) => options.has(name));
  if (misplaced) throw refusal(`keysign does not take the option --${misplaced}, except with --${command}`);
}

function chooseCommand(options: ReadonlyMap<string, string>, operands: readonly string[]): GpgCommand {
  if (options.has('version')) return 'version';
  refuseMisplaced(options, ONLY_FOR_CLEAR_SIGN, 'clear-sign');
  refuseMisplaced(options, ONLY_FOR_VERIFY, 'verify');
  const given = COMMANDS.filter((command) => options.has(command));
  const [command, other] = given.filter((name) => name !== 'sign' || !options.has('detach-sign'));
  if (!command && options.has('fingerprint') && options.has('with-colons')) return 'fingerprint';
  if (!command)
    throw new KeysignError(
      'usage',
      'the options name nothing to do',
      'a command comes before its options: keysign sign --key KEY FILE',
    );
  if (command === 'verify' && (options.get('trust-model') ?? 'pgp') !== 'pgp')
    throw refusal('keysign verifies with no other --trust-model than pgp');
  if (other) throw refusal(`--${command} and --${other} cannot go together`);
  if (command.endsWith('sign') && operands.length > 1) throw refusal('keysign signs one file at a time');
  if (command.endsWith('sign') && !/^sha-?(256|384|512)$/i.test(options.get('digest-algo') ?? 'sha512'))
    throw refusal('keysign signs with no other --digest-algo than SHA256, SHA384 or SHA512');
  if (command.endsWith('-keys') && !options.has('with-colons'))
    throw refusal(`keysign takes --${command} only with --with-colons`);
  return command;
}

function clientOf(args: readonly string[], options: ReadonlyMap<string, string>, file = '-'): GpgArguments['client'] {
  const isPiped = file === '-' && (options.get('output') ?? '-') === '-';
  const isShort = args.some((word) => /^-[as]*b[as]*u?$/.test(word));
  if (!isPiped || !isShort || !options.has('armor') || !options.has('local-user')) return null;
  return options.has('sign') ? 'git' : args.includes('-abu') ? 'jj' : null;
}

/** Whether the word is an option that keysign knows to take the next word as its value. */
export function takesValue(word: string): boolean {
  return /^-[a-zA-Z]*[uo]$/.test(word) || WITH_VALUE.some((name) => word === `--${name}`);
}

export function parseArguments(args: readonly string[]): GpgArguments {
  const options = new Map<string, string>();
  const given: [string, string][] = [];
  const operands: string[] = [];
  const rest = [...args];
  for (let word = rest.shift(); word !== undefined && word !== '--'; word = rest.shift()) {
    const isOption = word.startsWith('-') && word !== '-';
    if (!isOption) operands.push(word);
    for (const [name, attached] of isOption ? splitWord(word) : []) {
      if (!WITH_VALUE.includes(name) && attached !== undefined) throw refusal(`the option --${name} takes no value`);
      const value = WITH_VALUE.includes(name) ? (attached ?? rest.shift()) : '';
      if (value === undefined) throw refusal(`the option --${name} needs a value`);
      if (name === 'local-user' && (options.get(name) ?? value) !== value)
        throw refusal('keysign signs with one key at a time, and -u names two');
      if (name === 'no-armor') options.delete('armor');
      options.set(name, value);
      given.push([name, value]);
    }
  }
  operands.push(...rest);
  const command = chooseCommand(options, operands);
  const client = command === 'detach-sign' ? clientOf(args, options, operands[0]) : null;
  return { command, options: options as Map<Option, string>, given, operands, client };
}

export function valuesOf({ given }: GpgArguments, option: Option): string[] {
  return given.flatMap(([name, value]) => (name === option ? [value] : []));
}

/** The context under `--homedir`. As in gpg, an empty one is ignored. */
export function inHome(context: Context, home: string | undefined): Context {
  return home ? { ...context, env: { ...context.env, GNUPGHOME: home } } : context;
}

export function descriptorOption({ options }: GpgArguments, name: 'status-fd' | 'passphrase-fd'): number | null {
  const value = options.get(name);
  if (value !== undefined && !/^\d{1,6}$/.test(value))
    throw new KeysignError('usage', `--${name} needs the number of a file descriptor`);
  return value === undefined ? null : Number(value);
}
