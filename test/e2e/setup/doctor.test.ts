// Each test breaks a working set-up, sees the diagnosis, runs the hint, and sees the set-up work again.
import { chmodSync, mkdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { barePath } from '../../support/desktop.js';
import { PIN, pkcs11Tool, startTpm, takeLogins, tpmAt, tpmFailures, useTokens } from '../../support/devices.js';
import { gpg, gpgKey } from '../../support/gpg.js';
import { EMAIL, KEYSIGN, sandbox } from '../../support/sandbox.js';
import { sshKey, startSshAgent } from '../../support/ssh.js';
import { bundle, issue } from '../../support/x509.js';

async function doctor(box, { args = [], ...options } = {}) {
  const { stdout, status } = await box.call(['doctor', '--json', ...args], options);
  const findings = stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const faults = findings.filter((finding) => finding.status === 'fault');
  expect(status).toBe(faults.length > 0 ? 1 : 0);
  return { findings, faults, stdout };
}

async function expectWorks(box) {
  expect((await doctor(box)).faults).toEqual([]);
  await box.git('init', '--quiet');
  await box.git('commit', '--allow-empty', '-m', 'Work');
  await box.git('verify-commit', 'HEAD');
}

const plainKey = async (box) => (await sshKey(box)).path;

/** Compiling the front takes most of a set-up's time, so it is left out unless the test is about it. */
async function working(makeKey = plainKey, { withFront = false } = {}) {
  const box = sandbox();
  mkdirSync(box.path('bin'));
  symlinkSync(KEYSIGN, box.path('bin/keysign'));
  box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
  expect((await box.call(['setup', ...(withFront ? [] : ['--no-agent']), await makeKey(box)])).stderr).toBe('');
  return box;
}

async function diagnose(box, step, message, options) {
  const [fault] = (await doctor(box, options)).faults;
  expect(fault).toMatchObject({ step, message: expect.stringMatching(message) });
  return fault;
}

async function cure(box, step, message) {
  await box.ok('sh', ['-c', (await diagnose(box, step, message)).command]);
  await expectWorks(box);
}

test('a working set-up shows each step, and the file that each setting is from', async () => {
  const box = await working(plainKey, { withFront: true });
  const { stdout, status } = await box.call(['doctor']);
  expect(status).toBe(0);
  expect([...new Set(stdout.match(/^\w+ +\w+/gm))].map((line) => line.replace(/^ok +/, ''))).toEqual([
    'settings',
    'program',
    'agent',
    'key',
    'format',
    'trial',
    'trust',
  ]);
  expect(stdout).toContain(`gpg.format = ssh, from ${box.path('.gitconfig')}`);
});

test.each([
  ['format', /gpg.format is openpgp/, (box) => box.config({ 'gpg.format': 'openpgp' })],
  [
    'format',
    /gpg.format is x509/,
    (box) => box.git('init', '--quiet').then(() => box.config({ 'gpg.format': 'x509' }, '.')),
  ],
  ['program', /no such file/i, (box) => rmSync(box.path('.config/keysign/launcher'))],
  ['program', /is not keysign/, (box) => box.config({ 'gpg.ssh.program': 'ssh-keygen' })],
  ['program', /git runs ssh-keygen/, (box) => box.config({ 'gpg.ssh.program': [] })],
  ['key', /others can read/, (box) => chmodSync(box.path('key'), 0o644)],
  ['trust', /allowedSignersFile is not set/, (box) => box.config({ 'gpg.ssh.allowedSignersFile': [] })],
  ['trust', /cannot read .*allowed_signers/, (box) => rmSync(box.path('.config/keysign/allowed_signers'))],
  ['trust', /untrusted/, (box) => box.write('.config/keysign/allowed_signers', '')],
  ['trust', /wrong-identity/, (box) => box.config({ 'user.email': 'new@example.com' })],
  ['agent', /not a number/, (box) => box.config({ 'keysign.cacheSeconds': 'long' })],
  [
    'agent',
    /others can enter/,
    (box) => {
      mkdirSync(box.path('keysign'));
      chmodSync(box.path('keysign'), 0o755);
      return box.config({ 'keysign.cacheSeconds': '60' });
    },
  ],
])('%s: %s', async (step, message, spoil) => {
  const box = await working(plainKey, { withFront: ['program', 'agent'].includes(step) });
  await spoil(box);
  await cure(box, step, message);
});

test('a key that the ssh-agent does not hold', async () => {
  const box = await working();
  Object.assign(box.env, (await startSshAgent(box)).env);
  await box.config({ 'user.signingKey': box.path('key.pub') });
  renameSync(box.path('key'), box.path('away'));
  const { command } = await diagnose(box, 'key', /ssh-agent does not hold/);
  renameSync(box.path('away'), box.path('key'));
  await box.ok('sh', ['-c', command]);
  rmSync(box.path('key'));
  await expectWorks(box);
});

test('an address that the key does not carry, and a key that expires soon', async () => {
  const box = await working(gpgKey);
  await box.config({ 'user.email': 'new@example.com' });
  await cure(box, 'identity', /the key is for dev@example.com/);
  await gpg(box, ['--quick-set-expire', await box.git('config', 'user.signingKey'), '10d']);
  await cure(box, 'expiry', /expires on/);
});

test('certificates that expire within 30 days', async () => {
  const box = await working(
    async (box) => (await issue(box, 'leaf', { to: '20900101' })) && bundle(box, 'leaf.key', 'leaf'),
  );
  const at = (day) => ({ now: () => Date.parse(day) / 1000 });
  expect((await doctor(box, at('2089-11-30'))).faults).toEqual([]);
  await diagnose(box, 'expiry', /expires on 2090-01-01/, at('2089-12-10'));
  await Promise.all(['key', 'authority'].map((name) => sshKey(box, name)));
  await box.ok('ssh-keygen', ['-s', 'authority', '-I', 'dev', '-n', EMAIL, '-V', '+1d', 'key.pub']);
  await box.call(['setup', 'key-cert.pub']);
  await diagnose(box, 'expiry', /expires on/);
});

test('no way to prompt', async () => {
  const box = await working();
  await box.ok('ssh-keygen', ['-p', '-a', '1', '-N', 'secret', '-f', 'key']);
  expect((await diagnose(box, 'prompt', /no way to ask/)).hints[0]).toContain('KEYSIGN_PASSPHRASE_FILE');
  box.env.KEYSIGN_PASSPHRASE_FILE = box.write('passphrase', 'secret');
  await expectWorks(box);
});

test('a token: no try is spent unasked, a PIN in the URI is found and not shown, and so is its absence', async () => {
  const box = await working(async (box) => {
    await useTokens(box, 'work');
    await pkcs11Tool(box, 'work', '--keypairgen', '--key-type', 'EC:prime256v1', '--label', 'key', '--id', '01');
    box.env.KEYSIGN_PASSPHRASE = PIN;
    return 'pkcs11:token=work;object=key';
  });
  takeLogins(box);
  expect((await doctor(box)).findings).toContainEqual(expect.objectContaining({ step: 'trial', status: 'skipped' }));
  await diagnose(box, 'prompt', /no way to ask/, { env: { KEYSIGN_PASSPHRASE: '' } });
  await box.config({ 'user.signingKey': 'pkcs11:token=work;object=key?pin-value=908172' });
  expect((await doctor(box)).stdout).not.toContain('908172');
  expect(takeLogins(box)).toHaveLength(0);
  await cure(box, 'settings', /holds a PIN/);
  expect((await doctor(box, { args: ['--sign'] })).findings.at(-1)).toMatchObject({ step: 'trust', status: 'ok' });
  await box.config({ 'user.signingKey': 'pkcs11:token=unplugged;object=key' });
  await diagnose(box, expect.stringMatching(/key|device/), /token/);
});

test('a TPM: no try is spent unasked, and one out of reach is named', async () => {
  const box = await working(async (box) => {
    await startTpm(box);
    box.env.KEYSIGN_PASSPHRASE = 'secret';
    await box.call(['key', 'generate', '--tpm', 'key']);
    return 'key';
  });
  expect((await doctor(box, { env: { KEYSIGN_PASSPHRASE: 'wrong' } })).faults).toEqual([]);
  expect(await tpmFailures(box)).toBe(0);
  await diagnose(box, 'device', /TPM/, { env: tpmAt(box.path('nowhere')) });
  await expectWorks(box);
});

test('a bare repository', async () => {
  const box = await working();
  await expectWorks(box);
  await box.git('init', '--quiet', '--bare', 'server');
  const cwd = 'server';
  const hook = 'server/hooks/pre-receive';
  const cureServer = async (step, message, env) => {
    await box.ok('sh', ['-c', (await diagnose(box, step, message, { cwd, env })).command], { cwd });
    expect((await doctor(box, { cwd })).faults).toEqual([]);
  };
  await cureServer('hook', /no hook runs keysign/);
  chmodSync(box.path(hook), 0o644);
  await cureServer('hook', /not executable/);
  box.write(hook, box.read(hook).replace(/^(keysign_(script|script_file|versions)=)[/'].*/gm, '$1/moved'));
  await cureServer('hook', /keysign that is gone/, { PATH: await barePath(box) });
  await box.config({ 'keysign.requirePushCert': 'true' }, cwd);
  await cureServer('rules', /certNonceSeed/);
  expect((await doctor(box, { cwd })).stdout).not.toContain(
    await box.git('-C', cwd, 'config', 'receive.certNonceSeed'),
  );
  await box.git('push', '--signed', 'server', 'main');
  expect((await doctor(box, { cwd })).stdout).not.toContain('none of the branches');
  await box.config({ 'keysign.protect': 'refs/head/*' }, cwd);
  expect((await doctor(box, { cwd })).stdout).toContain('none of the branches');
  await box.config({ 'keysign.protect': 'main', 'gpg.ssh.allowedSignersFile': box.write('nobody', '') }, cwd);
  expect((await doctor(box, { cwd })).faults.map(({ step }) => step)).toEqual(['rules', 'trust']);
});

test.each([
  [{ 'user.signingKey': [] }, 'key', /not set/],
  [{ 'gpg.format': 'SSH' }, 'settings', /lower case/],
  [{ 'tag.gpgSign': 'maybe' }, 'settings', /maybe/],
  [{ 'gpg.minTrustLevel': 'most' }, 'settings', /most/],
  [{ 'gpg.minTrustLevel': 'ultimate' }, 'trust', /untrusted/],
])('what git itself stops at: %o', async (settings, step, message) => {
  const box = await working();
  await box.config(settings);
  await diagnose(box, step, message);
  expect(
    (
      await box.run('sh', [
        '-c',
        'git init && git commit --allow-empty -m Work && git tag -m v1 v1 && git verify-tag v1',
      ])
    ).status,
  ).not.toBe(0);
});
