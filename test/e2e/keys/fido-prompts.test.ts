// Where a FIDO key's passphrase and PIN are asked for, under the real git and ssh-keygen.
import { beforeEach, expect, test } from 'vitest';
import { STOCK, signatureOf, tryCommit } from '../../support/git.js';
import { KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import { allow, sshKey, useFidoProvider } from '../../support/ssh.js';

let key;
const box = sharedSandbox(async () => {
  await useFidoProvider(box);
  key = await sshKey(box, 'key', ['-t', 'ed25519-sk', '-O', 'verify-required'], 'sesame');
  await allow(box, key);
  await box.git('init', '--quiet');
  await box.config({ 'gpg.format': 'ssh', 'user.signingKey': key.path });
  box.env.FIDO_PIN_LOG = box.path('pins');
});
beforeEach(() => {
  box.write('pins', '');
});

/** No display of this name is ever opened: the askpass is a script, or is not there. */
const DESKTOP = { DISPLAY: 'none' };
const askpass = (pin) => box.script('askpass', `case "$1" in *PIN*) echo ${pin} ;; *) echo sesame ;; esac`);
const commitOnTerminal = (program, env) =>
  box.terminal(`git -c gpg.ssh.program=${program} commit -S --allow-empty -m Work`, { env });

test.each([
  ['stock git, on a desktop with no askpass', 'ssh-keygen', () => DESKTOP],
  ['keysign, on a desktop with no askpass', KEYSIGN, () => DESKTOP],
  ['keysign, on a desktop with an askpass', KEYSIGN, () => ({ ...DESKTOP, SSH_ASKPASS: askpass('9999') })],
  ['keysign, with no desktop', KEYSIGN, () => ({})],
])('%s asks on the terminal', async (_, program, env) => {
  const terminal = commitOnTerminal(program, env());
  await terminal.answer('Enter passphrase', 'sesame\r');
  await terminal.answer('Enter PIN', '1234\r');
  expect([(await terminal.done).status, box.read('pins')]).toEqual([0, '1234\n']);
  expect(await signatureOf(box, STOCK)).toMatchObject({ mark: 'G', fingerprint: key.fingerprint });
});

test('an askpass that is preferred is used on a terminal too', async () => {
  const env = { ...DESKTOP, SSH_ASKPASS: askpass('1234'), SSH_ASKPASS_REQUIRE: 'prefer' };
  expect([(await commitOnTerminal(KEYSIGN, env).done).status, box.read('pins')]).toEqual([0, '1234\n']);
});

test('a wrong PIN is sent once and named, and so is having no way to ask', async () => {
  expect((await tryCommit(box, {})).stderr).toContain('there is no way to ask for it');
  const { stderr } = await tryCommit(box, {}, { env: { ...DESKTOP, SSH_ASKPASS: askpass('9999') } });
  expect([stderr, box.read('pins')]).toEqual([expect.stringContaining('wrong passphrase or PIN'), '9999\n']);
});
