// What a checkout can do to the commands that edit its policy: links, ignored files, and another owner.
import { mkdirSync, symlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, test } from 'vitest';
import { EMAIL, KEYSIGN, sandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

async function checkout() {
  const box = sandbox();
  const { line } = await sshKey(box, 'key');
  await box.git('init', '--quiet', 'work');
  const call = (command, options) => box.call(command.split(' '), { cwd: 'work', ...options });
  function link(path, target) {
    mkdirSync(dirname(box.path(path)), { recursive: true });
    symlinkSync(box.path(target), box.path(path));
  }
  return { box, call, link, entry: `${EMAIL} ${line}\n` };
}

describe('a link in the policy', () => {
  const ADD = 'ops@example.com ../key.pub';
  const FILE = '.keysign/signers/ops@example.com';

  test.each([
    ['the directory', `signers add --signers .keysign/signers/ ${ADD}`, {}],
    ['the file', `signers add --signers ${FILE} ${ADD}`, {}],
    ['a link of the user to the directory', `signers add --signers ../mine/ ${ADD}`, {}],
    ['keysign.policyRef', `signers add ${ADD}`, { 'keysign.policyRef': 'main' }],
    ['keysign.signers', `signers add ${ADD}`, { 'keysign.signers': '.keysign/signers' }],
    ['--revoked', `signers remove --compromised --signers ../own/list --revoked ${FILE} ${EMAIL}`, {}],
    [
      'setup',
      'setup --local --no-agent ../key',
      { 'gpg.ssh.allowedSignersFile': FILE, 'user.email': 'ops@example.com' },
    ],
  ])('is not followed by way of %s', async (_, command, settings) => {
    const { box, call, link, entry } = await checkout();
    box.write('own/list', entry);
    link(`work/${FILE}`, 'own/list');
    link('mine', 'work/.keysign/signers');
    await box.config(settings, 'work');
    expect(await call(command)).toMatchObject({ status: 2, stderr: expect.stringContaining('is a symbolic link') });
    expect(box.read('own/list')).toBe(entry);

    await box.ok('rm', [`work/${FILE}`]);
    box.write(`work/${FILE}`, '');
    expect((await call(command)).status).toBe(0);
    expect(box.read(`work/${FILE}`)).toContain('ssh-ed25519');
  });

  test.each(['.keysign', '.keysign/signers', FILE])('makes no file where %s leads nowhere', async (path) => {
    const { box, call, link } = await checkout();
    link(`work/${path}`, 'elsewhere');
    expect((await call(`signers add --signers .keysign/signers/ ${ADD}`)).stderr).toContain('is a symbolic link');
    expect(box.has('elsewhere')).toBe(false);
  });

  test("is the user's own in a home that is no checkout", async () => {
    const { box, call, link } = await checkout();
    link('.keysign', 'dotfiles');
    expect((await call(`signers add --signers ../.keysign/list ${ADD}`)).status).toBe(0);
    expect(box.read('dotfiles/list')).toContain('ops@example.com');
  });
});

test('a revocation that git ignores is an error until it is added, and an addition gets a warning', async () => {
  const { box, call, entry } = await checkout();
  box.write('work/.keysign/signers/dev', entry);
  box.write('work/.gitignore', '*.com\n');
  const revoked = box.path(`work/.keysign/revoked/${EMAIL}`);
  for (const said of ['is revoked', 'was already revoked']) {
    const { status, stderr } = await call(`signers remove --compromised ${EMAIL}`);
    expect([status, stderr]).toEqual([2, expect.stringContaining(said)]);
    expect(stderr).toContain(`hint: run: git add --force ${revoked}\n`);
  }
  await box.git('-C', 'work', 'add', '--force', revoked);
  expect((await call(`signers remove --compromised ${EMAIL}`)).status).toBe(0);

  const add = (email) => call(`signers add --signers .keysign/signers/ ${email} ../key.pub`);
  expect(await add('ops@example.com')).toMatchObject({ status: 0, stderr: expect.stringContaining('git ignores') });
  expect(await add('ops@example.org')).toMatchObject({ status: 0, stderr: expect.not.stringContaining('ignores') });
});

test('a revocation is not written under a name that the policy passes over', async () => {
  const { box, call, entry } = await checkout();
  box.write('work/.keysign/signers/dev', entry);
  const revoke = (name) =>
    call(`signers remove --compromised --signers .keysign/signers --revoked .keysign/revoked/${name} ${EMAIL}`);
  for (const name of ['.dev', 'dev.bak', '.old/dev'])
    expect(await revoke(name), name).toMatchObject({ status: 2, stderr: expect.stringContaining('passes over') });
  expect(box.has('work/.keysign/revoked')).toBe(false);
  expect((await revoke('old/dev')).status).toBe(0);
});

test("in another user's repository, a revocation fails, and a set-up for the user does not", async () => {
  const { box, call } = await checkout();
  const env = { GIT_TEST_ASSUME_DIFFERENT_OWNER: '1' };
  const revoke = 'signers remove --compromised ../key.pub';
  expect(await call(revoke, { env })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('dubious ownership'),
  });
  expect(box.has('.config')).toBe(false);
  expect((await call('setup --no-agent ../key', { env })).status).toBe(0);
  expect((await call(revoke)).status).toBe(0);
});

test('in a directory whose name is not UTF-8, the policy can be edited, and no setting names a file there', async () => {
  const { box } = await checkout();
  const inside = (...args) => box.run('sh', ['-c', 'cd caf* && exec "$@"', 'sh', ...args]);
  await box.ok('sh', ['-c', 'git init --quiet "$(printf "caf\\351")"']);
  const add = (...args) => inside(KEYSIGN, 'signers', 'add', ...args, EMAIL, box.path('key.pub'));
  expect(await add()).toMatchObject({ status: 2, stderr: expect.stringContaining('not UTF-8') });
  expect(await add('--signers', '.keysign/signers/')).toMatchObject({ status: 0 });
  expect((await inside('ls', '.keysign/signers')).stdout).toBe(`${EMAIL}\n`);
  await box.ok('sh', ['-c', 'rm -r -f caf*']);
});

test('a signer whose name is too long for a file can be revoked', async () => {
  const { box, call, entry } = await checkout();
  box.write('work/.keysign/signers/dev', `${'x'.repeat(300)},${entry}`);
  expect((await call(`signers remove --compromised ${EMAIL}`)).status).toBe(0);
  expect((await call('signers list')).stdout).toMatch(/^revoked/);
});
