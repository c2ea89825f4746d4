// After `setup`, git signs pushes with a key that the real ssh-keygen cannot read.
import { describe, expect, test } from 'vitest';
import { newKey } from '../../support/clouds/server.js';
import { startVault } from '../../support/clouds/vault.js';
import { PIN, pkcs11Tool, startTpm, useTokens } from '../../support/devices.js';
import { asOptions, THROUGH_KEYSIGN } from '../../support/git.js';
import { sandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

async function ok(box, ...args) {
  const { status, stdout, stderr } = await box.call(args);
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

async function inVault(box) {
  const vault = await startVault(box);
  Object.assign(box.env, vault.place, vault.login(vault.newToken()));
  return { name: vault.nameOf('key'), versions: vault.put('key', newKey('P-256')).versions };
}

/** Its public half shows only after a login, which a search among several keys would not make with a given PIN. */
async function inToken(box) {
  await useTokens(box, 'work');
  const path = box.write('key.der', newKey('rsa').export({ type: 'pkcs8', format: 'der' }));
  await pkcs11Tool(box, 'work', '--write-object', path, '--type', 'privkey', '--label', 'key', '--id', '01');
  box.env.KEYSIGN_PASSPHRASE = PIN;
  return { name: 'pkcs11:token=work;object=key' };
}

async function inTpm(box) {
  await startTpm(box);
  await ok(box, 'key', 'generate', '--tpm', '--no-passphrase', 'my key.tpm');
  return { name: box.path('my key.tpm') };
}

const git = (box, ...args) => box.runTool('git', [...asOptions(THROUGH_KEYSIGN), ...args]);

/** What the server's git says of the certificate; or else why the push has failed. */
async function signedPush(box) {
  if (!box.has('server')) {
    await box.ok('sh', ['-c', 'git init -q && git init -q --bare server']);
    await box.config({ 'receive.certNonceSeed': 'seed', ...THROUGH_KEYSIGN }, 'server');
    box.script('server/hooks/pre-receive', 'echo "$GIT_PUSH_CERT_STATUS $GIT_PUSH_CERT_NONCE_STATUS" > "$HOME/seen"');
  }
  await box.git('commit', '--allow-empty', '--no-gpg-sign', '-m', 'Work');
  const { status, stderr } = await git(box, 'push', '--signed', 'server', 'main');
  return status === 0 ? box.read('seen').trim() : stderr;
}

test.each([
  ['a service', ['x509', 'openpgp', 'ssh'], inVault],
  ['a token', ['ssh'], inToken],
  ['a TPM', ['ssh'], inTpm],
])('a key in %s signs pushes as %j', async (_, formats, makeKey) => {
  const box = sandbox();
  const { name } = await makeKey(box);
  for (const format of formats) {
    await ok(box, 'setup', '--no-agent', '--format', format, name);
    expect(await signedPush(box), format).toBe('G OK');
  }
  expect(await box.git('config', 'keysign.key')).toBe(name);
});

describe('in the SSH format', () => {
  test('doctor names the cure for a bare name, and the cure can be undone', async () => {
    const box = sandbox();
    const { name } = await inVault(box);
    await box.config({ 'gpg.format': 'ssh', 'user.signingKey': name, 'push.gpgSign': 'true' });
    const before = box.read('.gitconfig');
    expect(await signedPush(box)).toContain('failed to get the ssh fingerprint');
    expect((await box.call(['doctor'])).stdout).toMatch(/git push --signed fails.*\n.*run: keysign setup/);
    await ok(box, 'setup', '--no-agent');
    expect(await signedPush(box)).toBe('G OK');
    expect(await ok(box, 'doctor')).not.toContain('push --signed');
    expect(JSON.parse(await ok(box, 'key', 'list', '--json'))).toMatchObject({ name, error: null });
    for (const args of [[], [name]]) expect(await ok(box, 'setup', ...args)).toContain('no setting needs to change');
    await ok(box, 'setup', (await sshKey(box)).path);
    expect(box.read('.gitconfig')).not.toContain(name);
    await ok(box, 'setup', '--undo');
    expect(box.read('.gitconfig')).toBe(before);
  });

  test('a rotated key signs only after another set-up, and a comment alone opens nothing', async () => {
    const box = sandbox();
    const { name, versions } = await inVault(box);
    await ok(box, 'setup', '--no-agent', name);
    versions.push(newKey('P-256'));
    expect(await signedPush(box)).toMatch(/is no longer the key.*\n.*run: keysign setup '?hashivault:\/\/key/);
    await ok(box, 'setup', name);
    expect(await signedPush(box)).toBe('G OK');
    await ok(box, 'setup', '--format', 'openpgp');
    expect(await signedPush(box)).toBe('G OK');
    await box.config({ 'keysign.key': [], 'gpg.format': 'ssh' });
    expect(await signedPush(box)).toContain('keysign: error');
  });
});
