import { rmSync, statSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { expectSignsInEveryFormat } from '../../support/devices.js';
import { exportSecret, gpg, gpgKey, gpgSignature, gpgSubkey, stockGpgCheck } from '../../support/gpg.js';
import { KEYSIGN, sandbox, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey, startSshAgent, stockSshCheck } from '../../support/ssh.js';

const box = sharedSandbox();

describe.each(Object.keys(SSH_TYPES))('a %s key', (type) => {
  test('signs commits in every format from an ssh-agent', async () => {
    const agent = await startSshAgent(box, `${type}.sock`);
    const key = await sshKey(box, `agent-${type}`, SSH_TYPES[type]);
    await agent.add(key.path);
    rmSync(key.path);
    await expectSignsInEveryFormat(box, `key::${key.line}`, key.line, agent);
  });

  test('that keysign generates is read by ssh-keygen, and certified for gpg and sq', async () => {
    const env = { KEYSIGN_PASSPHRASE: type === 'p256' ? 'sesame' : '' };
    const [name, line] = (await box.call(['key', 'generate', '--type', type, `new/${type}`], { env })).stdout.split(
      '\n',
    );
    expect([name, statSync(name).mode & 0o777]).toEqual([box.path(`new/${type}`), 0o600]);
    expect([
      await box.ok('ssh-keygen', ['-y', '-P', env.KEYSIGN_PASSPHRASE, '-f', name]),
      box.read(`${name}.pub`).trim(),
    ]).toEqual([line, line]);

    box.write('cert.asc', (await box.call(['key', 'cert', '--format', 'openpgp', name], { env })).stdout);
    await box.call(['sign', '--key', name, '--certificate', 'cert.asc', 'data'], { env });
    await gpg(box, ['--import', 'cert.asc']);
    const fingerprint = await stockGpgCheck(box, box.read('data.asc'));
    expect(
      (await box.run('sq', ['verify', '--signer-cert', 'cert.asc', '--detached', 'data.asc', 'data'])).stderr,
    ).toContain(`Good signature from ${fingerprint.slice(-16)}`);
  });
});

test('an agent cannot take a large file as OpenPGP with an ECDSA key, and the error says so', async () => {
  const own = sandbox();
  const [agent, key] = [await startSshAgent(own), await sshKey(own, 'key', SSH_TYPES.p256)];
  await agent.add(key.path);
  own.write('cert.asc', (await own.call(['key', 'cert', '--format', 'openpgp', 'key'])).stdout);
  const { stderr } = await own.call(['sign', '--key', 'key.pub', '--certificate', 'cert.asc'], {
    ...agent,
    input: Buffer.alloc(300_000),
  });
  expect(stderr).toContain('larger than 240 KiB');
});

describe('key generate', () => {
  test.each(['ed25519', 'p384'])('makes an OpenPGP %s key that gpg imports and signs with', async (type) => {
    const env = { KEYSIGN_PASSPHRASE: 'sesame' };
    const { stdout } = await box.call(
      [
        'key',
        'generate',
        '--format',
        'openpgp',
        '--type',
        type,
        '--user-id',
        `${type} <${type}@example.com>`,
        `${type}.asc`,
      ],
      { env },
    );
    expect(stdout).toMatch(/\.asc\n-----BEGIN PGP PUBLIC KEY BLOCK/);
    await gpg(box, ['--import', `${type}.asc`], { passphrase: 'sesame' });
    const signature = await gpg(box, ['-bau', `${type}@example.com`, '-o', '-', 'data'], { passphrase: 'sesame' });
    expect(
      await box.verdict([
        '--signers',
        box.write('printed', stdout),
        '--signature',
        box.write('gpg.asc', signature),
        'data',
      ]),
    ).toMatchObject({ status: 'good', signer: `${type} <${type}@example.com>` });
  });

  test('never overwrites', async () => {
    for (const [target, existing] of [
      ['taken', 'taken'],
      ['beside', 'beside.pub'],
    ]) {
      box.write(existing, 'precious');
      expect(await box.call(['key', 'generate', target])).toMatchObject({
        status: 2,
        stdout: '',
        stderr: expect.stringContaining('already exists'),
      });
      expect([box.read(existing), box.has('beside')]).toEqual(['precious', false]);
    }
  });

  test('asks twice on a terminal, and makes nothing if the answers differ', async () => {
    for (const [again, status] of [
      ['other', 2],
      ['sesame', 0],
    ]) {
      const terminal = box.terminal(`${KEYSIGN} key generate typed`);
      await terminal.answer('empty for none): ', 'sesame\r');
      await terminal.answer('again): ', `${again}\r`);
      expect([(await terminal.done).status, box.has('typed')]).toEqual([status, status === 0]);
    }
    expect(await box.ok('ssh-keygen', ['-y', '-P', 'sesame', '-f', 'typed'])).toBe(box.read('typed.pub').trim());
  });
});

test('renewing a certificate keeps its fingerprint, with or without the old one at hand', async () => {
  const own = sandbox();
  await sshKey(own);
  const cert = (args, now) => own.call(['key', 'cert', '--format', 'openpgp', ...args, 'key'], { now });
  const imported = async ({ stdout }) => {
    await gpg(own, ['--import', own.write('cert.asc', stdout)]);
    return (await gpg(own, ['--with-colons', '--list-keys'])).match(/^(pub:.|fpr:+\w+|uid:.)/gm);
  };
  const expired = await imported(await cert(['--expires', '30d'], () => 1_700_000_000));
  await own.config({ 'keysign.certificate': own.path('cert.asc') });
  expect((await own.call(['sign', '--key', 'key'])).stderr).toMatch(/expired on 2023-12-14.*keysign key cert/s);

  const renewed = await imported(await cert(['--user-id', 'New <new@example.com>']));
  expect([expired, renewed]).toEqual([
    ['pub:e', expired[1], 'uid:e'],
    ['pub:-', expired[1], 'uid:-', 'uid:-'],
  ]);
  expect(expired[1]).toContain(
    await stockGpgCheck(own, (await own.call(['sign', '--key', 'key'], { input: own.bytes('data') })).stdout),
  );
  await own.config({ 'keysign.certificate': [] });
  expect((await imported(await cert([])))[1]).toBe(expired[1]);
});

test.each(Object.keys(SSH_TYPES))('key export writes a %s key by RFC 4716, as ssh-keygen does', async (type) => {
  const key = await sshKey(box, `rfc-${type}`, SSH_TYPES[type]);
  const { stdout } = await box.call(['key', 'export', '--format', 'rfc4716', key.path]);
  expect(stdout.trim()).toBe((await box.ok('ssh-keygen', ['-e', '-f', key.path])).replace(/^Comment: .*\n/m, ''));
  expect((await box.call(['key', 'export', box.write('rfc.pub', stdout)])).stdout.trim()).toBe(key.line);
});

test('a bare word names the key whose .pub alone is there, as in ssh-keygen', async () => {
  const agent = await startSshAgent(box, 'bare.sock');
  const key = await sshKey(box, 'bare');
  await agent.add(key.path);
  rmSync(key.path);
  expect((await box.call(['-Y', 'sign', '-n', 'git', '-f', 'bare'], agent)).stdout).toContain('SSH SIGNATURE');
});

test('key export prints the public half, and asks for no secret', async () => {
  const key = await sshKey(box, 'locked', SSH_TYPES.p256, 'sesame');
  const exported = async (...args) => (await box.call(['key', 'export', ...args])).stdout.trim();
  expect(await exported('locked')).toBe(key.line);
  expect(await exported('--format', 'pem', 'locked.pub')).toBe(
    await box.ok('ssh-keygen', ['-e', '-m', 'PKCS8', '-f', 'locked.pub']),
  );

  const fingerprint = await gpgKey(box, { userId: 'Export <export@example.com>', passphrase: 'sesame' });
  box.write('locked.asc', await exportSecret(box, fingerprint, { passphrase: 'sesame' }));
  expect(await gpg(box, ['--with-colons', '--show-keys'], { input: await exported('locked.asc') })).toMatch(
    new RegExp(`^pub:.*\\nfpr:+${fingerprint}`),
  );
  expect(await gpg(box, ['--export-ssh-key', `${fingerprint}!`])).toContain(
    await exported('--format', 'ssh', 'locked.asc'),
  );
});

test('key list shows what is within reach, with names that sign, past entries that cannot be read', async () => {
  const own = sandbox();
  own.write('.ssh/config', 'Host *\n');
  expect(await own.call(['key', 'list'], { env: { SOFTHSM2_CONF: '/nonexistent' } })).toMatchObject({
    status: 0,
    stdout: '',
    stderr: expect.stringContaining('no key was found'),
  });
  const keys = [await sshKey(own, '.ssh/id', SSH_TYPES.ed25519, 'sesame'), await sshKey(own, 'held')];
  own.write('.ssh/broken', own.read('held').slice(0, 100));
  const agent = await startSshAgent(own);
  await agent.add('held');
  const fingerprint = await gpgKey(own);
  await own.config({ 'keysign.key': ['~/missing', own.write('pgp.key', await exportSecret(own, fingerprint))] });

  const env = { ...agent.env, GNUPGHOME: '/nonexistent', SOFTHSM2_CONF: '/nonexistent' };
  const entries = (await own.call(['key', 'list', '--json'], { env })).stdout.trim().split('\n').map(JSON.parse);
  expect(entries).toMatchObject([
    { name: null, error: expect.stringContaining('missing') },
    { name: own.path('pgp.key'), source: 'file', type: 'Ed25519', fingerprint, comment: USER_ID },
    { name: '~/.ssh/broken', error: expect.stringContaining('cut short') },
    { name: '~/.ssh/id', fingerprint: keys[0].fingerprint, error: null },
    { name: `key::${keys[1].line}`, source: 'agent', fingerprint: keys[1].fingerprint, comment: 'held' },
  ]);
  for (const { name, fingerprint: expected } of entries.slice(-2)) {
    const { stdout } = await own.call(['sign', '--key', name], {
      input: own.bytes('data'),
      env: { ...env, KEYSIGN_PASSPHRASE: 'sesame' },
    });
    expect(await stockSshCheck(own, stdout)).toBe(expected);
  }
  expect((await own.call(['key', 'list', '~/.ssh/id'])).stdout).toBe(
    `~/.ssh/id\n  file  Ed25519  ${keys[0].fingerprint}  (.ssh/id)\n`,
  );
});

test("key cert renews gpg's expired key file, subkey and all, for as long again", async () => {
  const own = sandbox();
  const past = { at: '20200101', expires: '1y', userId: 'Old <old@example.com>' };
  const primary = await gpgKey(own, { ...past, usage: 'cert' });
  const subkey = await gpgSubkey(own, primary, past);
  own.write('key.asc', await exportSecret(own, primary));
  await gpg(own, ['--import'], { input: (await own.call(['key', 'cert', '--format', 'openpgp', 'key.asc'])).stdout });
  const listing = await gpg(own, ['--with-colons', '--list-keys']);
  expect([
    listing.match(/^uid/gm).length,
    Math.round((Number(/^pub(?::[^:]*){5}:(\d+)/m.exec(listing)[1]) - Date.now() / 1000) / 86400),
  ]).toEqual([1, 365]);
  expect(await stockGpgCheck(own, await gpgSignature(own, primary))).toBe(subkey);
});
