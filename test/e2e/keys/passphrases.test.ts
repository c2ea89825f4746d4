import { describe, expect, test } from 'vitest';
import { asOptions, signatureOf, THROUGH_KEYSIGN } from '../../support/git.js';
import { exportSecret, gpgKey } from '../../support/gpg.js';
import { KEYSIGN, quote, sharedSandbox } from '../../support/sandbox.js';
import { allow, SSH_TYPES, sshKey, startSshAgent } from '../../support/ssh.js';

const SECRET = 'sésame ouvre';
let key;
const box = sharedSandbox(async () => {
  key = await sshKey(box, 'key', SSH_TYPES.ed25519, SECRET);
  await allow(box, key, await sshKey(box, 'open'));
  await box.git('init', '--quiet');
  box.write('right', `${SECRET}\r\nmore`);
  box.write('wrong', 'barley\n');
  box.script('askpass', `echo "$1" >>"$HOME/asked"; env >"$HOME/environment"; echo '${SECRET}'`);
  box.script('refuse', 'exit 1');
});

const SIGN = ['sign', '--key', 'key', '--output', '-', 'data'];
const signed = { status: 0, stdout: expect.stringMatching(/^-----BEGIN SSH SIGNATURE/) };
const refused = (text) => ({ status: 2, stdout: '', stderr: expect.stringContaining(text) });
const gitCommit = (settings) =>
  ['git', ...asOptions({ ...THROUGH_KEYSIGN, ...settings }), 'commit', '-qS', '--allow-empty', '-m', 'Work']
    .map(quote)
    .join(' ');

describe('the order of the ways', () => {
  const askpass = () => ({ SSH_ASKPASS: box.path('askpass'), SSH_ASKPASS_REQUIRE: 'force' });

  test('--passphrase-fd comes first', async () => {
    const run = (file, env) =>
      box.run('sh', ['-c', `${KEYSIGN} ${SIGN.join(' ')} --passphrase-fd 3 3<${file}`], { env });
    expect(await run('right', { KEYSIGN_PASSPHRASE: 'barley' })).toMatchObject(signed);
    expect(await run('wrong', { KEYSIGN_PASSPHRASE: SECRET })).toMatchObject(refused('given by --passphrase-fd'));
  });

  test('a descriptor that was not passed is an error, not a wait', async () => {
    for (const fd of ['3', '4', '5', '6', '99'])
      expect((await box.keysign([...SIGN, '--passphrase-fd', fd])).status, fd).toBe(2);
  });

  test('then KEYSIGN_PASSPHRASE, then KEYSIGN_PASSPHRASE_FILE, and a wrong one does not fall through', async () => {
    expect(
      await box.call(SIGN, { env: { KEYSIGN_PASSPHRASE: SECRET, KEYSIGN_PASSPHRASE_FILE: 'wrong' } }),
    ).toMatchObject(signed);
    expect(await box.call(SIGN, { env: { KEYSIGN_PASSPHRASE: '', KEYSIGN_PASSPHRASE_FILE: '~/right' } })).toMatchObject(
      signed,
    );
    const wrong = await box.call(SIGN, { env: { KEYSIGN_PASSPHRASE_FILE: 'wrong', ...askpass() } });
    expect(wrong).toMatchObject(refused('wrong passphrase'));
    expect(wrong.stderr).not.toContain('barley');
  });

  test('with no way to ask it fails at once, lists the ways, and leaves stdin alone', async () => {
    const result = await box.keysign(['sign', '--key', 'key'], { input: `${SECRET}\n` });
    expect(result).toMatchObject(refused('no way to ask'));
    expect(result.stderr).toMatch(/--passphrase-fd.*KEYSIGN_PASSPHRASE.*KEYSIGN_PASSPHRASE_FILE.*SSH_ASKPASS/);
  });

  test('a key that needs no secret asks for none', async () => {
    const env = { SSH_ASKPASS: box.path('refuse'), SSH_ASKPASS_REQUIRE: 'force', KEYSIGN_PASSPHRASE_FILE: 'missing' };
    expect(await box.call(['sign', '--key', 'open'], { env })).toMatchObject(signed);
  });

  test('an encrypted key that the agent holds needs none either', async () => {
    const agent = await startSshAgent(box);
    const pem = await sshKey(box, 'pem', [...SSH_TYPES.p256, '-m', 'PKCS8'], SECRET);
    await box.ok('ssh-add', [key.path, pem.path], { env: { ...agent.env, ...askpass() } });
    for (const name of ['key', 'pem']) expect(await box.call(['sign', '--key', name], agent)).toMatchObject(signed);
  });

  test.each([
    [{ DISPLAY: ':0' }, true],
    [{ WAYLAND_DISPLAY: 'wayland-0', SSH_ASKPASS_REQUIRE: 'prefer' }, true],
    [{ SSH_ASKPASS_REQUIRE: 'force' }, true],
    [{}, false],
    [{ SSH_ASKPASS_REQUIRE: 'prefer' }, false],
    [{ DISPLAY: ':0', SSH_ASKPASS_REQUIRE: 'never' }, false],
  ])('SSH_ASKPASS with %j: %s', async (env, used) => {
    // With nothing on PATH, no pinentry of this machine's can be found.
    const result = await box.call(SIGN, {
      env: { ...env, PATH: box.path('empty'), SSH_ASKPASS: box.script('simple', `echo '${SECRET}'`) },
    });
    expect(result).toMatchObject(used ? signed : refused('no way to ask'));
  });

  test('the question has "passphrase" as its second word, and the child sees no key', async () => {
    box.write('asked', '');
    const wrapped = box.bytes('key').toString('base64');
    expect(await box.call(['sign', '--key', 'env:K'], { env: { ...askpass(), K: wrapped } })).toMatchObject(signed);
    expect(box.read('asked')).toBe('Enter passphrase for env:K: \n');
    expect(box.read('environment')).not.toContain(wrapped);
    const env = { ...askpass(), K: 'any form of key', GIT_CONFIG_PARAMETERS: "'keysign.key=env:K#0123ABCD'" };
    expect(await box.call(['-Y', 'sign', '-n', 'git', '-f', 'key'], { env })).toMatchObject(signed);
    expect(box.read('environment')).not.toContain('any form of key');
  });

  test('git, which is asked for the settings, sees no secret', async () => {
    box.script('bin/git', `env >>"$HOME/git-environment"; PATH='${box.env.PATH}' exec git "$@"`);
    const env = {
      PATH: `${box.path('bin')}:${box.env.PATH}`,
      KEYSIGN_PASSPHRASE: SECRET,
      K: box.bytes('key').toString('base64'),
      GIT_CONFIG_PARAMETERS: "'user.signingkey=env:K'",
    };
    expect(await box.call(['sign'], { env })).toMatchObject(signed);
    expect(box.read('git-environment')).toContain('HOME=');
    expect(box.read('git-environment')).not.toMatch(/^(K|KEYSIGN_PASSPHRASE)=/m);
  });

  test('a cancelled question is not asked again', async () => {
    expect(
      await box.call(SIGN, { env: { SSH_ASKPASS: box.path('refuse'), SSH_ASKPASS_REQUIRE: 'force' } }),
    ).toMatchObject(refused('no passphrase was entered'));
  });
});

describe('on a terminal, while git holds stdin and stderr', () => {
  test.each([
    ['ssh', { 'gpg.format': 'ssh' }],
    ['gpg', {}],
  ])('the %s dialect prompts with no echo, and again after a mistake', async (_, format) => {
    const terminal = box.terminal(`${gitCommit({ ...format, 'user.signingKey': key.path })} && stty -a`);
    await terminal.answer(`Enter passphrase for ${key.path}: `, 'barley\r');
    await terminal.answer('try again): ', `junk\x15${SECRET}é\x7f\r`);
    const { status, stdout } = await terminal.done;
    expect([status, (await signatureOf(box, {})).fingerprint]).toEqual([0, key.fingerprint]);
    expect(stdout).not.toMatch(/barley|ouvre/);
    expect(stdout).toMatch(/ icanon .* echo /);
  });

  test('an OpenPGP key prompts, and gives up after three tries with an error that git 2.39 would hide', async () => {
    const fingerprint = await gpgKey(box, { passphrase: SECRET });
    box.write('key.asc', await exportSecret(box, fingerprint, { passphrase: SECRET }));
    const terminal = box.terminal(gitCommit({ 'user.signingKey': box.path('key.asc') }));
    for (const attempt of ['one\r', '\r', 'three\r'])
      await terminal.answer(`Enter passphrase for key ${fingerprint.slice(-16)}`, attempt);
    expect(await terminal.done).toMatchObject({
      status: 128,
      stdout: expect.stringContaining('keysign: error: wrong passphrase for key'),
    });
  });

  test('Ctrl-C ends the prompt and gives the terminal back', async () => {
    const terminal = box.terminal(`${KEYSIGN} sign --key key data; echo "exit $?"; stty -a`);
    await terminal.answer('Enter passphrase', 'half\x03');
    expect((await terminal.done).stdout).toMatch(/no passphrase was entered.*exit 2.* icanon .* echo /s);
    expect(box.has('data.sig')).toBe(false);
  });

  test('the terminal comes before SSH_ASKPASS, unless that is preferred', async () => {
    const env = { DISPLAY: ':0', SSH_ASKPASS: box.path('askpass') };
    const command = `${KEYSIGN} ${SIGN.join(' ')}`;
    const terminal = box.terminal(command, { env });
    await terminal.answer('Enter passphrase', `${SECRET}\r`);
    expect((await terminal.done).status).toBe(0);
    expect(await box.terminal(command, { env: { ...env, SSH_ASKPASS_REQUIRE: 'prefer' } }).done).toMatchObject(signed);
  });

  test('pinentry asks when KEYSIGN_PINENTRY names it', async () => {
    await sshKey(box, 'ascii', SSH_TYPES.ed25519, '100% sure');
    const terminal = box.terminal(`stty rows 24 cols 100; ${KEYSIGN} sign --key ascii --output pinentry.sig data`, {
      env: { KEYSIGN_PINENTRY: 'pinentry-curses' },
    });
    await terminal.answer('Passphrase:', '100% sure\r');
    expect([(await terminal.done).status, box.has('pinentry.sig')]).toEqual([0, true]);
  });
});
