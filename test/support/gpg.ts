import { USER_ID } from './sandbox.js';

const prepared = new WeakSet();

/** Readies the sandbox's GnuPG home, and has its agent stopped with the sandbox. */
export function useGnupg(box) {
  if (prepared.has(box)) return;
  prepared.add(box);
  box.write('.gnupg/gpg-agent.conf', 's2k-count 65536\ndisable-scdaemon\n');
  box.write('.gnupg/gpg.conf', 'disable-dirmngr\n');
  box.write('.gnupg/gpgsm.conf', 'disable-dirmngr\ndisable-crl-checks\n');
  box.onClose(() => box.run('gpgconf', ['--kill', 'all']));
}

function gpgArguments(args, { passphrase = '', at } = {}) {
  const when = at ? ['--faked-system-time', `${at}T000000!`] : [];
  return ['--batch', '--yes', '--quiet', '--pinentry-mode', 'loopback', '--passphrase', passphrase, ...when, ...args];
}

/** `at` is a day, as YYYYMMDD, that gpg takes for today. */
export async function gpg(box, args, options = {}) {
  useGnupg(box);
  return `${await box.ok('gpg', gpgArguments(args, options), options)}\n`;
}

const created = (status) => /KEY_CREATED \S (\w+)/.exec(status)[1];

export async function gpgKey(
  box,
  { userId = USER_ID, algorithm = 'ed25519', usage = 'sign', expires = 'never', ...options } = {},
) {
  return created(
    await gpg(box, ['--status-fd', '1', '--quick-generate-key', userId, algorithm, usage, expires], options),
  );
}

export async function gpgSubkey(
  box,
  primary,
  { algorithm = 'ed25519', usage = 'sign', expires = 'never', ...options } = {},
) {
  return created(await gpg(box, ['--status-fd', '1', '--quick-add-key', primary, algorithm, usage, expires], options));
}

export const exportSecret = (box, key, options) => gpg(box, ['--armor', '--export-secret-keys', key], options);
export const exportPublic = (box, key) => gpg(box, ['--armor', '--export', key]);

/** A signature by the stock gpg over the file `data`. */
export const gpgSignature = (box, key, { args = [], ...options } = {}) =>
  gpg(box, [...args, '-bau', key, '-o', '-', 'data'], options);

export const editKey = (box, key, commands, options) =>
  gpg(box, ['--command-fd', '0', '--expert', '--edit-key', key], {
    ...options,
    input: `${commands.join('\n')}\nsave\n`,
  });

export const revocationOf = (box, key) =>
  box.read(`.gnupg/openpgp-revocs.d/${key}.rev`).replace(':-----BEGIN', '-----BEGIN');
export const revokeKey = (box, key) => gpg(box, ['--import'], { input: revocationOf(box, key) });
export const revokeSubkey = (box, primary, subkey) =>
  editKey(box, primary, [`key ${subkey}`, 'revkey', 'y', '0', '', 'y']);

/** The fingerprint that the stock gpg finds for a signature over the file `data`. It throws for a bad one. */
export async function stockGpgCheck(box, signature, data = 'data') {
  const status = await gpg(box, ['--status-fd', '1', '--verify', '-', data], { input: signature });
  return /GOODSIG .*\n\[GNUPG:\] VALIDSIG (\w+)/.exec(status)[1];
}

/** The status lines that carry meaning for a caller, in order, with the exit code. */
export function essentials({ stdout, status }) {
  const kept = /^\[GNUPG:\] ((GOOD|BAD|ERR|EXP|EXPKEY|REVKEY|VALID)SIG .*|NO_PUBKEY .*|KEYREVOKED|TRUST_\w+)/;
  return { status, lines: stdout.split('\n').flatMap((line) => kept.exec(line)?.[1] ?? []) };
}
