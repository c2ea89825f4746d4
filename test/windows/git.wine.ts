// From setup to a guarded push, with Git for Windows.
import { expect, test } from 'vitest';
import { EMAIL } from '../support/sandbox.js';
import { allow, sshKey } from '../support/ssh.js';
import { CA, issue, opensslAcceptsHead } from '../support/x509.js';
import { windowsUser } from './user.js';

async function commitAndVerify({ ok }) {
  await ok('git commit --allow-empty -m "Add the parser"');
  await ok('git verify-commit HEAD');
  expect(await ok('keysign log')).toMatch(new RegExp(`good .*${EMAIL}.* Add the parser`));
}

async function userWithRepository() {
  const user = windowsUser();
  await user.box.git('init');
  await sshKey(user.box);
  return user;
}

test('an SSH commit is good to ssh-keygen, and doctor passes', async () => {
  const user = await userWithRepository();
  const { box, ok, run } = user;
  expect((await run('keysign doctor')).status).toBe(1);
  await ok('keysign setup ~/key');
  await commitAndVerify(user);
  expect(await ok('keysign doctor')).toMatch(/launcher is keysign \d/);
  await allow(box, { line: box.read('key.pub').trim() });
  await box.git('-c', 'gpg.ssh.program=ssh-keygen', 'verify-commit', 'HEAD');
});

test('an OpenPGP commit is good to gpg', async () => {
  const user = await userWithRepository();
  const { box, ok } = user;
  await ok('keysign setup --format openpgp ~/key');
  await commitAndVerify(user);
  await box.ok('gpg', ['--no-autostart', '--import'], { input: await ok('keysign key export --format openpgp') });
  await box.git('-c', 'gpg.program=gpg', '-c', 'gpg.openpgp.program=gpg', 'verify-commit', 'HEAD');
});

test('an X.509 commit is good to OpenSSL', async () => {
  const user = await userWithRepository();
  const { box, ok } = user;
  await issue(box, 'root', { extensions: CA });
  await issue(box, 'leaf', { by: 'root' });
  box.write('leaf.pem', box.read('leaf.key') + box.read('leaf'));
  await ok('keysign setup --format x509 ~/leaf.pem');
  await commitAndVerify(user);
  expect(await opensslAcceptsHead(box, 'root')).toBe(true);
});

test('a file verifies until it is changed', async () => {
  const { box, ok, run } = await userWithRepository();
  await ok('keysign setup ~/key');
  await ok('keysign sign data');
  expect(JSON.parse(await ok('keysign verify --json data'))).toMatchObject({ status: 'good' });
  box.write('data', 'other data\n');
  const { status, stdout } = await run('keysign verify --json data');
  expect([status, JSON.parse(stdout).status]).toEqual([1, 'bad']);
});

test('a signed push is admitted, and an unsigned one is refused', async () => {
  const { box, ok, run } = await userWithRepository();
  await ok('keysign setup ~/key');
  await ok('git init --bare guarded.git');
  await ok('keysign signers add', { cwd: 'guarded.git' });
  await ok('keysign hook install', { cwd: 'guarded.git' });
  await ok('git commit --allow-empty -m "Add the parser"');
  await ok('git push guarded.git main');
  const admitted = await box.git('rev-parse', 'HEAD');

  await ok('git commit --allow-empty --no-gpg-sign -m "Fix retry delay"');
  const { status, stderr } = await run('git push guarded.git main');
  expect(stderr).toMatch(/refs\/heads\/main refused: 1 of 1 new commit.*Fix retry delay +unsigned/s);
  expect(status).toBe(1);
  expect(await box.git('--git-dir=guarded.git', 'rev-parse', 'main')).toBe(admitted);
});
