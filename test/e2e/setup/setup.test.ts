import { renameSync, rmSync } from 'node:fs';
import { basename } from 'node:path';
import { expect, test } from 'vitest';
import { agentStatus } from '../../support/agent.js';
import { expectGoodCommit } from '../../support/desktop.js';
import { PIN, pkcs11Tool, useTokens } from '../../support/devices.js';
import { STOCK, signatureOf } from '../../support/git.js';
import { exportSecret, gpgKey } from '../../support/gpg.js';
import { KEYSIGN, quote, sandbox, until } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey, startSshAgent } from '../../support/ssh.js';
import { bundle, CA, issue } from '../../support/x509.js';

test.each([
  ['an SSH key', 'ssh', async (box) => (await sshKey(box)) && ['key'], /ssh-ed25519 AAAA.*Signing Key/s],
  [
    'an OpenPGP file',
    'openpgp',
    async (box) => [box.write('key.asc', await exportSecret(box, await gpgKey(box)))],
    /BEGIN PGP PUBLIC.*New GPG key/s,
  ],
  ['a key in the GnuPG home', 'openpgp', async (box) => [await gpgKey(box)], /BEGIN PGP PUBLIC/],
  [
    'an SSH key, as OpenPGP',
    'openpgp',
    async (box) => (await sshKey(box)) && ['--format', 'openpgp', 'key'],
    /made a self-signed/,
  ],
  [
    'an SSH key, as X.509',
    'x509',
    async (box) => (await sshKey(box, 'key', SSH_TYPES.p256)) && ['--format', 'x509', 'key'],
    /BEGIN CERTIFICATE/,
  ],
  [
    "a company's certificate",
    'x509',
    async (box) => {
      await issue(box, 'root', { extensions: CA });
      await issue(box, 'leaf', { by: 'root' });
      return [bundle(box, 'leaf.key', 'leaf', 'root')];
    },
    /GitLab/,
  ],
  [
    'a key in the ssh-agent',
    'ssh',
    async (box) => {
      const [{ line }, agent] = [await sshKey(box), await startSshAgent(box)];
      await agent.add('key');
      rmSync(box.path('key'));
      Object.assign(box.env, agent.env);
      return [line];
    },
    /set user.signingKey to key::ssh-ed25519/,
  ],
])('with %s, a commit verifies at once; again changes nothing; undo restores', async (_, format, prepare, shown) => {
  const box = sandbox();
  const args = ['setup', ...(await prepare(box))];
  await box.config({ 'gpg.program': 'gpg2', 'alias.st': 'status' });
  const listed = async () => (await box.git('config', '--global', '--list')).split('\n').sort();
  const before = await listed();
  expect((await box.call([...args, '--dry-run'])).stdout).toMatch(/would set gpg.program to .* \(was gpg2\)/);
  expect([await listed(), box.has('.config')]).toEqual([before, false]);
  expect(await box.call(args)).toMatchObject({ status: 0, stderr: '', stdout: expect.stringMatching(shown) });
  expect(await box.git('config', 'gpg.format')).toBe(format);
  await expectGoodCommit(box);
  await box.git('-C', 'work', 'tag', '-m', 'Release', 'v1');
  await box.git('-C', 'work', 'verify-tag', 'v1');
  if (format === 'ssh') expect((await signatureOf(box, STOCK, { cwd: 'work' })).mark).toBe('G');
  expect((await box.call(['doctor'])).status).toBe(0);
  for (const again of [args, ['setup']]) expect((await box.call(again)).stdout).toMatch(/^no setting needs to change/);
  expect((await box.call(['setup', '--undo'])).status).toBe(0);
  expect([await listed(), box.has('.config/keysign/allowed_signers'), box.has('.config/keysign/signers')]).toEqual([
    before,
    false,
    false,
  ]);
});

test("two runs undo as one, and what the user changed since stays, as do others' keys", async () => {
  const box = sandbox();
  const [theirs] = await Promise.all(['theirs', 'one', 'two'].map((name) => sshKey(box, name)));
  const allowed = `# the team\r\nother@example.com ${theirs.line}\r\n`;
  await box.config({ 'gpg.ssh.allowedSignersFile': box.write('allowed', allowed), 'user.signingKey': 'ABCD1234' });
  for (const key of ['one', 'two']) await box.call(['setup', key]);
  await box.config({ 'tag.gpgSign': 'false' });
  expect((await box.call(['setup', '--undo', '--dry-run'])).stdout).toContain('would unset gpg.format');
  expect((await box.call(['setup', '--undo'])).stderr).toMatch(/tag.gpgSign was changed/);
  expect([
    await box.git('config', 'user.signingKey'),
    await box.git('config', 'tag.gpgSign'),
    box.read('allowed'),
  ]).toEqual(['ABCD1234', 'false', allowed]);
  expect((await box.call(['setup', '--undo'])).stdout).toMatch(/no global set-up/);
});

test('--local touches one repository, and a global set-up says when it is overridden', async () => {
  const box = sandbox();
  const [one, two] = await Promise.all(['one', 'two'].map((name) => sshKey(box, name)));
  expect((await box.call(['setup', '--local', one.path])).stderr).toMatch(/not in a git repository/);
  await box.git('init', '--quiet', 'work');
  const global = box.read('.gitconfig');
  await box.call(['setup', '--local', one.path], { cwd: 'work' });
  expect(box.read('.gitconfig')).toBe(global);
  await expectGoodCommit(box);
  expect((await box.call(['setup', two.path], { cwd: 'work' })).stderr).toMatch(/user.signingKey is still .*one/);
  await box.call(['setup', '--local', '--undo'], { cwd: 'work' });
  await expectGoodCommit(box);
});

test('nothing changes unless the key signs, and nothing is asked without a terminal', async () => {
  const box = sandbox();
  const [, revoked] = await Promise.all([sshKey(box, 'locked', SSH_TYPES.ed25519, 'secret'), sshKey(box, 'revoked')]);
  await box.config({ 'keysign.revoked': box.write('list', revoked.line) });
  const before = box.read('.gitconfig');
  for (const [args, reason] of [
    [[], /no terminal/],
    [['./absent'], /no key file/],
    [['locked'], /no way to ask/],
    [['revoked'], /revoked/],
  ])
    expect(await box.keysign(['setup', ...args])).toMatchObject({ status: 2, stderr: expect.stringMatching(reason) });
  expect([box.read('.gitconfig'), box.has('.config')]).toEqual([before, false]);
});

test('on a terminal it offers the keys that it finds, or makes one', async () => {
  const box = sandbox();
  const making = box.terminal(`${quote(KEYSIGN)} setup`);
  await making.answer('Enter a number', '7\n');
  await making.answer('Enter a number', '\n');
  await making.answer('empty for none', 'secret\r');
  await making.answer('the same again', 'secret\r');
  expect((await making.done).stdout).toMatch(/made ~\/.ssh\/keysign.*ssh-ed25519/s);
  await expectGoodCommit(box, { KEYSIGN_PASSPHRASE: 'secret' });
  await box.call(['setup', '--undo']);
  await sshKey(box, '.ssh/other');
  const choosing = box.terminal(`${quote(KEYSIGN)} setup`);
  await choosing.answer('2  ~/.ssh/other', '2\n');
  await choosing.done;
  expect(await box.git('config', 'user.signingKey')).toBe(box.path('.ssh/other'));
});

test('a PIN in the URI serves the trial, and is neither stored nor shown', async () => {
  const box = sandbox();
  await useTokens(box, 'work');
  await pkcs11Tool(box, 'work', '--keypairgen', '--key-type', 'EC:prime256v1', '--label', 'key', '--id', '01');
  const { stdout } = await box.call(['setup', `pkcs11:token=work;object=key?pin-value=${encodeURIComponent(PIN)}`]);
  expect(await box.git('config', 'keysign.key')).toBe('pkcs11:token=work;object=key');
  expect(box.read('.gitconfig')).not.toContain('pin-value');
  expect(stdout + box.read('.config/keysign/setup.json')).not.toContain('pin-value');
  await expectGoodCommit(box, { KEYSIGN_PASSPHRASE: PIN });
});

test('it points git at the front; without a compiler it says what that costs, and git still works', async () => {
  const box = sandbox();
  await sshKey(box);
  const programAfter = async (args, env) => {
    const { stderr } = await box.call(['setup', ...args], { env });
    await expectGoodCommit(box);
    return `${basename(await box.git('config', 'gpg.program'))} ${stderr}`;
  };
  expect(await programAfter(['key'], { CC: 'no-such-compiler' })).toMatch(/^launcher .*no C compiler.* times as long/);
  const foreign = box.script('foreign-cc', 'echo "exit 1" > "$4"; chmod +x "$4"');
  expect(await programAfter([], { CC: foreign })).toMatch(/^launcher .*does not run here/);
  expect(await programAfter([])).toBe('front ');
  await until(async () => (await expectGoodCommit(box)) ?? (await agentStatus(box)).calls > 0, 'a served call');
});

test('--no-agent holds for later set-ups, until --agent or --undo', async () => {
  const box = sandbox();
  await sshKey(box);
  const programs = [];
  for (const args of ['--no-agent key', 'key', '--agent', 'key', '--no-agent', '--undo', 'key']) {
    await box.call(['setup', ...args.split(' ')]);
    programs.push(basename((await box.run('git', ['config', 'gpg.program'])).stdout.trim()));
  }
  expect(programs).toEqual(['launcher', 'launcher', 'front', 'front', 'launcher', '', 'front']);
});

test("it works beside a conditional include, and trusts the key for this repository's address too", async () => {
  const box = sandbox();
  const { path } = await sshKey(box);
  await box.git('init', '--quiet', 'work');
  await box.config({
    'includeIf.gitdir:~/work/.path': box.write('extra', '[user]\nemail = work@example.com\n[commit]\ngpgSign = no\n'),
  });
  expect((await box.call(['setup', path], { cwd: 'work' })).status).toBe(0);
  for (const cwd of ['.', 'work']) expect((await box.call(['doctor'], { cwd })).status).toBe(0);
  await box.config({ 'commit.gpgSign': 'false' }, 'work');
  const { stdout, stderr } = await box.call(['setup'], { cwd: 'work' });
  expect(stderr).toMatch(/commit.gpgSign is still "false"/);
  expect(stdout).not.toContain('now signs');
});

test('two repositories keep a certificate each for one key, and a moved one is set up anew', async () => {
  const box = sandbox();
  const { path } = await sshKey(box);
  for (const [cwd, format] of [
    ['a', 'openpgp'],
    ['b', 'openpgp'],
    ['c', 'ssh'],
  ]) {
    await box.git('init', '--quiet', cwd);
    await box.config({ 'user.email': `${cwd}@example.com` }, cwd);
    await box.call(['setup', '--local', '--format', format, path], { cwd });
  }
  renameSync(box.path('c'), box.path('work'));
  await box.call(['setup', '--local'], { cwd: 'work' });
  for (const cwd of ['a', 'b', 'work']) expect((await box.call(['doctor'], { cwd })).status).toBe(0);
  expect(box.has('c')).toBe(false);
});

test('a private key that was pasted into the settings is never shown', async () => {
  const box = sandbox();
  await sshKey(box);
  for (const pasted of [box.read('key'), box.bytes('key').toString('base64')]) {
    await box.ok('git', ['config', '--global', '--', 'user.signingKey', pasted]);
    for (const args of [['doctor'], ['setup', '--dry-run', 'key']]) {
      const { stdout, stderr } = await box.call(args);
      expect(stdout).toContain('(not shown)');
      expect(stdout + stderr).not.toContain(pasted.slice(120, 150));
    }
  }
});

test("it warns of a certificate that is an authority, or is another's", async () => {
  const box = sandbox();
  await issue(box, 'root', { extensions: [CA[0]] });
  expect((await box.call(['setup', bundle(box, 'root.key', 'root')])).stderr).toMatch(
    /vouch for any address.*is for no address/s,
  );
});

test("a signer who is added in a bare repository does not gain the user's others", async () => {
  const box = sandbox();
  await Promise.all(['key', 'theirs'].map((name) => sshKey(box, name)));
  await box.call(['setup', 'key']);
  for (const name of ['a', 'b']) await box.git('init', '--quiet', '--bare', name);
  await box.call(['signers', 'add', 'other@example.com', box.path('theirs.pub')], { cwd: 'a' });
  const listed = async (cwd) => (await box.call(['signers', 'list'], { cwd })).stdout;
  expect(await listed('a')).toMatch(/^valid .* other@example.com\n$/);
  expect(await listed('b')).not.toContain('other@');
});

test("a project's Node variables reach neither a signature nor a hook", async () => {
  const box = sandbox();
  await box.ok(KEYSIGN, ['setup', box.write('key.asc', await exportSecret(box, await gpgKey(box)))]);
  await box.git('init', '--quiet', '--bare', 'server');
  await box.ok(KEYSIGN, ['hook', 'install'], { cwd: 'server' });
  const preload = box.write('preload.cjs', 'console.log("settings loaded"); process.exitCode = 1;');
  for (const env of [
    { NODE_OPTIONS: `--require ${preload}` },
    { NODE_OPTIONS: '--bogus' },
    { NODE_CHANNEL_FD: '1' },
    { OPENSSL_CONF: box.write('openssl.cnf', '[broken') },
  ]) {
    await expectGoodCommit(box, env);
    expect(await box.run('git', ['push', '-q', '../server', 'main'], { cwd: 'work', env })).toMatchObject({
      status: 0,
      stderr: '',
    });
  }
});

test('the gpg that was in use goes on serving other tools', async () => {
  const box = sandbox();
  await box.config({ 'gpg.program': box.script('own-gpg', 'echo "own gpg $1"') });
  await sshKey(box);
  for (const _ of ['first', 'again']) {
    await box.ok(KEYSIGN, ['setup', 'key']);
    expect(await box.ok(await box.git('config', 'gpg.program'), ['-e', 'data'])).toBe('own gpg -e');
  }
});

test('a second key that is set up as X.509 gets a certificate of its own', async () => {
  const box = sandbox();
  for (const name of ['one', 'two']) {
    await sshKey(box, name, SSH_TYPES.p256);
    const { status, stdout, stderr } = await box.call(['setup', '--no-agent', '--format', 'x509', name]);
    expect([status, stdout], stderr).toEqual([0, expect.stringContaining('made a self-signed certificate')]);
  }
  expect((await box.call(['sign', 'data'])).status).toBe(0);
  expect((await box.call(['verify', 'data'])).status).toBe(0);
});
