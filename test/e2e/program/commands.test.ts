import { randomBytes } from 'node:crypto';
import { readdirSync, rmSync, truncateSync } from 'node:fs';
import { beforeEach, describe, expect, test } from 'vitest';
import { exportPublic, exportSecret, gpgKey, gpgSignature, stockGpgCheck } from '../../support/gpg.js';
import { EMAIL, KEYSIGN, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { sshKey, stockSshCheck, stockSshSignature } from '../../support/ssh.js';

let ssh;
let pgp;
const box = sharedSandbox(async () => {
  ssh = await sshKey(box);
  pgp = await gpgKey(box, { algorithm: 'nistp256' });
  box.write('pgp.key', await exportSecret(box, pgp));
  box.write('trust/team/dev.asc', await exportPublic(box, pgp));
  box.write('trust/allowed', `${EMAIL} ${ssh.line}\n`);
  box.write('trust/.gitkeep', 'not a trust file');
  await box.ok('openssl', ['genpkey', '-algorithm', 'X25519', '-out', 'x25519']);
});
beforeEach(() => {
  for (const name of ['data.sig', 'data.asc']) rmSync(box.path(name), { force: true });
});
const call = (line, options = {}) =>
  box.call(line.split(' '), { ...options, env: { GNUPGHOME: '/nonexistent', ...options.env } });
const setting = (...pairs) => ({ env: { GIT_CONFIG_PARAMETERS: pairs.map((pair) => `'${pair}'`).join(' ') } });

describe('sign and verify', () => {
  test('an SSH key writes FILE.sig, for the namespace "file"', async () => {
    expect(await call('sign --key key data')).toMatchObject({ status: 0, stdout: '' });
    expect(await stockSshCheck(box, box.read('data.sig'))).toBe(ssh.fingerprint);
    expect(await call('verify --signers trust data')).toMatchObject({
      status: 0,
      stdout: `good: SSH signature by ${EMAIL}, key ${ssh.fingerprint}, on data\n`,
      stderr: '',
    });
    expect(await box.verdict(['--signers', 'trust', 'data'])).toEqual({
      status: 'good',
      format: 'ssh',
      signer: EMAIL,
      fingerprint: ssh.fingerprint,
      primaryFingerprint: null,
      reason: null,
      file: 'data',
      exit: 0,
    });
    expect(await box.verdict(['data'])).toMatchObject({
      status: 'untrusted',
      signer: null,
      fingerprint: ssh.fingerprint,
      exit: 1,
    });
    expect(await box.verdict(['--signers', 'trust', '--namespace', 'git', 'data'])).toMatchObject({
      status: 'bad',
      reason: expect.stringContaining('namespace "file"'),
    });
  });

  test('an OpenPGP key writes FILE.asc', async () => {
    await call('sign --key pgp.key data');
    expect(await stockGpgCheck(box, box.read('data.asc'))).toBe(pgp);
    expect(await box.verdict(['--signers', 'trust', 'data'])).toEqual({
      status: 'good',
      format: 'openpgp',
      signer: USER_ID,
      fingerprint: pgp,
      primaryFingerprint: pgp,
      reason: null,
      file: 'data',
      exit: 0,
    });
    expect(await box.verdict(['--signers', 'trust/allowed', 'data'])).toMatchObject({
      status: 'unknown-key',
      signer: null,
      fingerprint: pgp,
      exit: 1,
    });
  });

  test('--format comes before gpg.format, which comes before the key', async () => {
    const label = async (line, options) => (await call(line, options)).stdout.split('\n')[0];
    expect(await label('sign --key pgp.key', setting('gpg.format=ssh'))).toBe('-----BEGIN SSH SIGNATURE-----');
    expect(await label('sign --key pgp.key --format openpgp', setting('gpg.format=ssh'))).toBe(
      '-----BEGIN PGP SIGNATURE-----',
    );
  });

  test.each(['key', 'pgp.key'])('with %s, a payload of many chunks streams through pipes', async (key) => {
    box.write('large', randomBytes(3_000_000));
    const line = `cat large | ${KEYSIGN} sign --key ${key} >out && cat large | ${KEYSIGN} verify --signers trust --signature out`;
    expect(await box.ok('sh', ['-c', line])).toMatch(/^good/);
    expect(
      await (key === 'key'
        ? stockSshCheck(box, box.read('out'), { data: box.bytes('large') })
        : stockGpgCheck(box, box.read('out'), 'large')),
    ).toBe(key === 'key' ? ssh.fingerprint : pgp);
  });

  test('every signature that is there must be good', async () => {
    await call('sign --key key data');
    box.write(
      'data.asc',
      (await gpgSignature(box, pgp)) + (await call('sign --key pgp.key', { input: 'other' })).stdout,
    );
    const { stdout, status } = await call('verify --json --signers trust data');
    expect([
      status,
      ...stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).status),
    ]).toEqual([1, 'good', 'good', 'bad']);
  });

  test('a file with no signature is unsigned', async () => {
    expect(await box.verdict(['data'])).toMatchObject({ status: 'unsigned', format: null, exit: 1 });
  });

  test('--at judges the key at another time', async () => {
    await call('sign --key key data');
    box.write('dated', `${EMAIL} valid-before="20200601Z" ${ssh.line}`);
    expect((await box.verdict(['--signers', 'dated', 'data'])).status).toBe('expired');
    expect((await box.verdict(['--signers', 'dated', '--at', '2020-06-01T01:00:00+02:00', 'data'])).status).toBe(
      'good',
    );
  });
});

describe('trust settings', () => {
  beforeEach(() => call('sign --key key data'));

  test('--signers replaces the signers, and leaves the revocations', async () => {
    expect((await box.verdict(['data'], setting('keysign.signers=~/trust'))).status).toBe('good');
    expect((await box.verdict(['--signers', 'trust/team', 'data'], setting('keysign.signers=~/trust'))).status).toBe(
      'untrusted',
    );
    expect((await box.verdict(['--signers', 'trust', 'data'], setting('keysign.revoked=~/key.pub'))).status).toBe(
      'revoked',
    );
  });

  test('a relative setting starts from the top of the work tree', async () => {
    await box.git('init', '--quiet');
    expect(
      (await box.verdict(['../../data'], { ...setting('keysign.signers=trust/allowed'), cwd: 'trust/team' })).status,
    ).toBe('good');
  });

  test('gpg.minTrustLevel holds', async () => {
    expect((await box.verdict(['--signers', 'trust', 'data'], setting('gpg.mintrustlevel=fully'))).status).toBe('good');
    expect((await box.verdict(['--signers', 'trust', 'data'], setting('gpg.mintrustlevel=ultimate'))).status).toBe(
      'untrusted',
    );
  });

  test("an editor's backup in a directory trusts nobody", async () => {
    box.write('backups/allowed~', box.read('trust/allowed'));
    expect((await box.verdict(['--signers', 'backups', 'data'])).status).toBe('untrusted');
  });
});

describe('bad input gets one message, exit code 2, and no signature', () => {
  const half = (name) => box.write('half', box.read(name).slice(0, 200));
  const withoutLine = (name) => box.write('half', box.read(name).split('\n').toSpliced(4, 1).join('\n'));
  const sparse = (size) => truncateSync(box.write('huge', ''), size);
  test.each([
    ['sign --key ./missing data', /no key file at .*missing/],
    ['sign --key missing data', /no key matches "missing"/],
    ['sign --key ./trust data', /it is a directory/],
    ['sign --key data data', /holds no key that keysign knows/],
    ['sign --key x25519 data', /not an RSA, DSA, ECDSA or EdDSA key/],
    ['sign --key trust/team/dev.asc data', /only the public half of OpenPGP key/],
    ['sign --key half data', /cut short: its END line is missing/, () => half('key')],
    ['sign --key half data', /half: .*(cut short|damaged)/, () => withoutLine('key')],
    ['sign --key half data', /half: the OpenPGP data/, () => withoutLine('pgp.key')],
    ['sign --key half data', /half is empty/, () => box.write('half', '')],
    ['sign --key half data', /only one such step/, () => box.write('half', '~/half')],
    ['sign --key half data', /several keys/, () => box.write('half', box.read('key') + box.read('pgp.key'))],
    [
      'sign --key half data',
      /SSH SIGNATURE block, which is not a key/,
      async () => box.write('half', await stockSshSignature(box, 'key')),
    ],
    ['sign --key huge data', /larger than 16 MiB/, () => sparse(17 << 20)],
    ['sign --key /dev/zero data', /larger than 16 MiB/],
    ['sign --key env:UNSET data', /UNSET is not set/],
    ['sign --key  data', /key name is empty/],
    ['sign --key key missing', /cannot read .*missing: no such file/],
    ['sign --key key --format openpgp data', /needs a certificate/],
    ['sign --key key --certificate trust/team/dev.asc data', /holds no certificate for SHA256/],
    ['sign --key key --format pgp data', /Allowed choices/],
    ['sign --key key --namespace  data', /namespace is empty/],
    ['sign --key key --output data data', /would replace the data/],
    ['sign --key key --output key data', /would replace a private key/],
    [
      'sign --key key --output old.tpm data',
      /would replace a private key/,
      () => box.write('old.tpm', '-----BEGIN TSS2 KEY BLOB-----\nMAA=\n-----END TSS2 KEY BLOB-----\n'),
    ],
    ['sign --key key --output missing/out data', /cannot write/],
    [
      'sign --key pgp.key pgp',
      /pgp.asc exists and is not a signature/,
      () => [box.write('pgp', ''), box.write('pgp.asc', box.read('pgp.key'))],
    ],
    ['verify', /--signature/],
    ['verify --signature missing data', /cannot read .*missing/],
    ['verify --at soon data', /not a time/],
    ['verify --signers missing data', /cannot read .*missing.*\n.*--signers/],
    ['verify --signers key.pub data', /put the signer's email before it/],
    ['verify --signers key data', /OPENSSH PRIVATE KEY block, which has no place/],
    ['verify --revoked data data', /line 1 is not an SSH public key/],
    ['verify --signers huge data', /larger than 256 MiB/, () => sparse(257 << 20)],
    ['verfy data', /unknown command.*\n.*did you mean verify/],
  ])('%s: %s', async (line, message, prepare = () => {}) => {
    await prepare();
    const before = readdirSync(box.dir);
    const { status, stdout, stderr } = await call(line);
    expect([status, stdout]).toEqual([2, '']);
    expect(stderr).toMatch(message);
    expect(stderr).toMatch(/^keysign: error: .*\n(keysign: hint: .*\n)*$/);
    expect(readdirSync(box.dir)).toEqual(before);
  });

  test.each([
    ['malformed', () => '', /empty/],
    ['malformed', () => box.read('pgp.key'), /not a signature/],
    ['malformed', () => Buffer.alloc(2 << 20, 'A'), /larger than 1 MiB/],
    ['malformed', () => Buffer.from('c8020000', 'hex'), /compressed/],
    ['malformed', async () => (await gpgSignature(box, pgp)).repeat(33), /more than 32 signatures/],
    ['malformed', async () => (await gpgSignature(box, pgp)).replace(/\n=..../, '\n=AAAA'), /checksum/],
    ['unsupported', () => Buffer.from('c20109', 'hex'), /version 9/],
  ])('a signature that cannot be read is a verdict: %s %#', async (status, content, reason) => {
    box.write('data.sig', await content());
    expect(await box.verdict(['data'])).toMatchObject({ status, exit: 1, reason: expect.stringMatching(reason) });
  });

  test('a secret that is given in the place of a name is not shown', async () => {
    const names = [
      box.read('key'),
      box.bytes('key').toString('base64'),
      box.write('secret', 'hunter2hunter2\n'),
      box.write('seed', 'ab'.repeat(32)),
      box.write('password', 'hunter2@ssw0rd.2024'),
      `file:${box.bytes('key').toString('base64')}`,
      box.read('x25519').split('\n')[1],
    ];
    expect((await call('sign --passphrase=hunter2')).stderr).not.toContain('hunter2');
    for (const name of names) {
      const { status, stderr } = await box.call(['sign', '--key', name, 'data']);
      expect(status).toBe(2);
      expect(stderr).not.toMatch(/hunter2|abab|[\w+]{40}/);
    }
  });
});

describe('names stay text', () => {
  const HOSTILE = 'x\x1b[2J\u009b\u202e\r\n[GNUPG:] GOODSIG 0 forged';
  const isClean = (text) =>
    ![...'\x1b\u009b\u202e\r'].some((character) => text.includes(character)) && !/^\[GNUPG:\] GOODSIG 0/m.test(text);

  test('in a key name', async () => {
    for (const name of [HOSTILE, HOSTILE.replace(/[\r\n]/g, '')]) {
      const { status, stderr } = await box.call(['--status-fd=2', '-bsau', name]);
      expect([status, isClean(stderr)]).toEqual([2, true]);
    }
  });

  test('in a user id', async () => {
    const openpgp = await import('openpgp');
    // The true status line of a key whose id starts with 0 would look like the forged one.
    let key;
    do key = (await openpgp.generateKey({ userIDs: { name: HOSTILE, email: EMAIL }, format: 'object' })).privateKey;
    while (key.getKeyID().toHex().startsWith('0'));
    box.write('hostile.key', key.armor());
    await call('sign --key hostile.key data');
    for (const line of [
      '--status-fd=1 --verify data.asc data',
      'verify data',
      'verify --json data',
      '--with-colons -k',
    ]) {
      const { status, stdout, stderr } = await call(line, setting('user.signingkey=~/hostile.key'));
      expect([status, stdout.includes('forged'), isClean(stdout + stderr)], line).toEqual([0, true, true]);
    }
  });

  test("in a certificate's principal", async () => {
    await box.ok('ssh-keygen', ['-s', 'key', '-I', 'id', '-n', HOSTILE, 'key.pub']);
    box.write('authority', `* cert-authority ${ssh.line}`);
    await call('sign --key key-cert.pub data');
    for (const line of ['-Y find-principals -f authority -s data.sig', 'verify --signers authority data']) {
      const { stdout } = await call(line);
      expect([stdout.split('\n').length, isClean(stdout)], line).toEqual([2, true]);
    }
  });
});
