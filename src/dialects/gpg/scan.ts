// What can be told from a gpg command line that keysign cannot parse.

const SIGNING_COMMANDS = [
  'detach-sign',
  'clear-sign',
  'clearsign',
  'sign-key',
  'lsign-key',
  'quick-sign-key',
  'quick-lsign-key',
];
/** gpg's commands, apart from verifying. */
const GPG_COMMANDS = `
  sign detach-sign clear-sign clearsign encrypt encrypt-files symmetric store decrypt decrypt-files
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

/** A group of short options that takes the next word as its value. */
export const ENDS_IN_VALUED: RegExp = /^-(?!-)[^uorRfFzN]*[uorRfFzN]$/;

function optionWords(args: readonly string[]): readonly string[] {
  return args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
}

/** The letters of a group of short options such as `-esu`, up to the first that takes a value. */
function shortOptions(word: string): string {
  return /^-(?!-)([^uorRfFzN]*)/.exec(word)?.[1] ?? '';
}

/** Collects the options without parsing them, as keysign cannot know which of gpg's options take a value. */
function scan(args: readonly string[]): { short: string; long: string[]; names: (command: string) => boolean } {
  const words = optionWords(args).filter((_, index) => !ENDS_IN_VALUED.test(args[index - 1] ?? ''));
  const long = words.flatMap((word) => /^--([^=]{3,})/.exec(word)?.[1] ?? []);
  // gpg takes any unambiguous start of an option's name.
  const names = (command: string): boolean => long.some((given) => command.startsWith(given));
  return { short: words.map(shortOptions).join(''), long, names };
}

export function asksToVerify(args: readonly string[]): boolean {
  return scan(args).names('verify-files');
}

/** Whether the call names a command that gpg may be given. */
export function isForGpg(args: readonly string[]): boolean {
  const { short, long, names } = scan(args);
  if (asksToVerify(args)) return false;
  return /[sbedckK]/.test(short) || GPG_COMMANDS.some(names) || long.some((given) => given.startsWith('quick-'));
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
export function namedDescriptors(args: readonly string[]): number[] {
  return args.flatMap((word, index) => {
    const withOption = /^--[\w-]+-fd$/.test(args[index - 1] ?? '') ? `${args[index - 1]}=${word}` : word;
    const number = /(?:^--[\w-]+-fd=|-&|\/fd\/)(\d{1,3})$/.exec(withOption)?.[1];
    return number === undefined ? [] : [Number(number)];
  });
}

export interface GivenOption {
  readonly name: string;
  readonly value: string;
  /** The positions in the arguments of the one or two words that it takes up. */
  readonly indexes: readonly number[];
}

/** Each use of the options whose names fit, as `--name VALUE` or `--name=VALUE`. */
export function optionsIn(args: readonly string[], names: RegExp): GivenOption[] {
  return optionWords(args).flatMap((word, index) => {
    const [, name = '', attached] = /^--([\w-]+)(?:=(.*))?$/s.exec(word) ?? [];
    const value = attached ?? args[index + 1];
    if (!names.test(name) || value === undefined) return [];
    return { name, value, indexes: attached === undefined ? [index, index + 1] : [index] };
  });
}

export function homedirIn(args: readonly string[]): string | undefined {
  return optionsIn(args, /^home(d|di|dir)?$/).at(-1)?.value;
}

/** The names of the keys that the call is to sign with. None if it signs nothing. */
export function signingKeyNames(args: readonly string[]): string[] {
  const { short, names } = scan(args);
  if (!/[sb]/.test(short) && !SIGNING_COMMANDS.some(names)) return [];
  const words = optionWords(args);
  const afterU = words.flatMap((word, index) => {
    const attached = /^-(?!-)[^uorRfFzN]*u(.*)$/s.exec(word)?.[1];
    return attached === undefined ? [] : [attached || (words[index + 1] ?? '')];
  });
  const long = optionsIn(args, /^(local(-(u|us|use|user)?)?|user|sign-w(i|it|ith)?|default-key)$/);
  return [...afterU, ...long.map(({ value }) => value)].filter(Boolean);
}
