import * as openpgp from 'openpgp';
import { describe, expect, test } from 'vitest';
import { asOptions, bothViews, commit, STOCK, signatureOf, THROUGH_KEYSIGN } from '../../support/git.js';
import {
  exportPublic,
  exportSecret,
  gpg,
  gpgKey,
  gpgSubkey,
  revokeKey,
  revokeSubkey,
  stockGpgCheck,
} from '../../support/gpg.js';
import { mlDsaKey, primaryPackets } from '../../support/openpgp-ml-dsa.js';
import { EMAIL, sandbox, sharedSandbox, USER_ID } from '../../support/sandbox.js';

/** keysign is given a GnuPG home with nothing in it, so that only the files named can account for what it does. */
const NO_HOME = { env: { GNUPGHOME: '/nonexistent' } };

async function expectGood(box, fingerprint, primary = fingerprint) {
  const stock = await signatureOf(box, STOCK);
  expect(stock).toEqual({ mark: 'G', signer: USER_ID, key: fingerprint.slice(-16), fingerprint, primary });
  const signers = box.write('signers.asc', await exportPublic(box, primary));
  expect(await signatureOf(box, { ...THROUGH_KEYSIGN, 'keysign.signers': signers }, NO_HOME)).toEqual(stock);
}

async function signedBy(box, key, args = [], env = {}) {
  const { stdout, stderr, status } = await box.keysign(['sign', '--key', key, '--output', '-', ...args, 'data'], {
    env: { ...NO_HOME.env, ...env },
  });
  return status === 0 ? stockGpgCheck(box, stdout) : stderr;
}

describe.each(['ed25519', 'rsa2048', 'nistp256', 'nistp384', 'nistp521', 'brainpoolP256r1', 'secp256k1', 'dsa2048'])(
  'an OpenPGP %s key',
  (algorithm) => {
    let key;
    const box = sharedSandbox(async () => {
      key = await gpgKey(box, { algorithm, passphrase: 'sésame' });
      box.write('key.asc', await exportSecret(box, key, { passphrase: 'sésame' }));
    });

    test('signs from its encrypted file', async () => {
      await commit(box, { 'user.signingKey': '~/key.asc' }, { env: { ...NO_HOME.env, KEYSIGN_PASSPHRASE: 'sésame' } });
      await expectGood(box, key);
    });

    test('is verified when gpg signed', async () => {
      const wrapper = box.script('gpg-wrapper', 'exec gpg --batch --pinentry-mode loopback --passphrase sésame "$@"');
      await commit(box, { 'user.signingKey': key, 'gpg.program': wrapper });
      await expectGood(box, key);
    });
  },
);

test('an ML-DSA key, which gpg does not read, signs a commit that keysign verifies', async () => {
  const [box, key] = [sandbox(), mlDsaKey('mldsa65-ed25519')];
  await commit(box, { 'user.signingKey': box.write('key', primaryPackets(key, 5)) });
  const settings = { ...THROUGH_KEYSIGN, 'keysign.signers': box.write('signers', primaryPackets(key)) };
  expect(await signatureOf(box, settings)).toMatchObject({ mark: 'G', signer: USER_ID, fingerprint: key.fingerprint });
});

describe('a key with subkeys', () => {
  const keys = {};
  const box = sharedSandbox(async () => {
    keys.primary = await gpgKey(box, { at: '20200101' });
    keys.old = await gpgSubkey(box, keys.primary, { at: '20200201', algorithm: 'rsa2048' });
    keys.newest = await gpgSubkey(box, keys.primary, { at: '20200301', algorithm: 'nistp256/ecdsa' });
    keys.expired = await gpgSubkey(box, keys.primary, { at: '20200401', expires: '2020-05-01' });
    keys.revoked = await gpgSubkey(box, keys.primary, { at: '20200501' });
    await gpgSubkey(box, keys.primary, { at: '20200601', algorithm: 'cv25519', usage: 'encrypt' });
    await gpgSubkey(box, keys.primary, { at: '20200701', usage: 'auth' });
    await revokeSubkey(box, keys.primary, keys.revoked);
    keys.other = await gpgKey(box, { userId: 'Other <other@example.com>' });
    box.write('key.asc', await exportSecret(box, keys.primary));
    box.write('both.asc', (await exportSecret(box, keys.other)) + box.read('key.asc'));
    box.write('public.asc', await exportPublic(box, keys.primary));
  });

  test('signs with the newest that is usable', async () => {
    await commit(box, { 'user.signingKey': box.path('key.asc'), 'gpg.format': 'openpgp' }, NO_HOME);
    await expectGood(box, keys.newest, keys.primary);
  });

  test('signs from a binary file', async () => {
    await gpg(box, ['--output', 'key.bin', '--export-secret-keys', keys.primary]);
    expect(await signedBy(box, 'key.bin')).toBe(keys.newest);
  });

  test('signs from an export of one subkey, which need not be the newest', async () => {
    box.write('subkey.asc', await gpg(box, ['--armor', '--export-secret-subkeys', `${keys.old}!`]));
    expect(await signedBy(box, 'subkey.asc')).toBe(keys.old);
    expect(await signedBy(box, `subkey.asc#${keys.primary}!`)).toContain(
      `only the public half of OpenPGP key ${keys.primary}`,
    );
  });

  test('#KEYID picks a key or subkey, in any of several blocks', async () => {
    expect(await signedBy(box, 'both.asc')).toBe(keys.other);
    expect(await signedBy(box, `both.asc#${keys.primary}`)).toBe(keys.newest);
    expect(await signedBy(box, `both.asc#0x${keys.primary.slice(-16)}!`)).toBe(keys.primary);
    expect(await signedBy(box, `env:KEY#${keys.old.slice(-8).toLowerCase()}`, [], { KEY: box.read('both.asc') })).toBe(
      keys.old,
    );
    expect(await signedBy(box, 'both.asc#0123456789ABCDEF')).toMatch(
      /holds no key 0123456789ABCDEF\n.*it holds \w+ \(Other/,
    );
  });

  test('refuses an expired or revoked subkey, with the date', async () => {
    box.write('subkey.asc', await gpg(box, ['--armor', '--export-secret-subkeys', `${keys.expired}!`]));
    expect(await signedBy(box, 'subkey.asc')).toContain(`gpg --quick-set-expire ${keys.primary} 1y ${keys.expired}`);
    expect(await signedBy(box, `key.asc#${keys.expired}`)).toContain(`${keys.expired} expired on 2020-05-01`);
    expect(await signedBy(box, `key.asc#${keys.revoked}`)).toMatch(/was revoked on \d{4}-\d\d-\d\d/);
  });

  test('is found in keysign.key by id, address, name, certificate or committer', async () => {
    const settings = { 'keysign.key': box.path('both.asc') };
    for (const name of [
      keys.primary,
      keys.old.slice(-16),
      EMAIL.toUpperCase(),
      `<${EMAIL}>`,
      'dev',
      box.path('public.asc'),
      undefined,
    ]) {
      await commit(box, name ? { ...settings, 'user.signingKey': name } : settings, NO_HOME);
      expect((await signatureOf(box, STOCK)).fingerprint, name).toBe(keys.newest);
    }
  });

  test('is not found by a part of its address, nor replaced by a file of that name in the checkout', async () => {
    box.write('ev@example.com', box.read('both.asc'));
    const args = ['--status-fd=2', '-bsau', 'ev@example.com'];
    const env = { ...NO_HOME.env, GIT_CONFIG_PARAMETERS: `'keysign.key=${box.path('key.asc')}'` };
    expect(await box.keysign(args, { env })).toMatchObject({
      status: 2,
      stdout: '',
      stderr: expect.stringContaining('no key matches'),
    });
  });

  test("verifies against the user's own key file, with ultimate trust", async () => {
    const settings = { ...THROUGH_KEYSIGN, 'user.signingKey': box.path('key.asc') };
    await commit(box, settings, NO_HOME);
    const trust = (more) => box.ok('git', [...asOptions(more), 'log', '-1', '--format=%G? %GT'], NO_HOME);
    expect(await trust(settings)).toBe('G ultimate');
    expect(await trust({ ...THROUGH_KEYSIGN, 'keysign.signers': box.path('public.asc') })).toBe('G fully');
    expect((await signatureOf(box, THROUGH_KEYSIGN, NO_HOME)).mark).toBe('E');
  });

  test("a colleague's certificate in the user's key file is not trusted", async () => {
    await commit(box, { 'user.signingKey': keys.other, ...STOCK });
    const mixed = box.write('mixed.asc', box.read('key.asc') + (await exportPublic(box, keys.other)));
    expect((await signatureOf(box, { ...THROUGH_KEYSIGN, 'user.signingKey': mixed }, NO_HOME)).mark).toBe('E');
  });

  test('tags are signed and verified both ways', async () => {
    await box.git(
      ...asOptions({ ...THROUGH_KEYSIGN, 'user.signingKey': box.path('key.asc') }),
      'tag',
      '-s',
      '-m',
      'Release',
      'ours',
    );
    await box.git('tag', '-u', keys.primary, '-m', 'Release', 'stock');
    const ours = asOptions({ ...THROUGH_KEYSIGN, 'keysign.signers': box.path('public.asc') });
    for (const args of [
      ['verify-tag', 'ours'],
      [...ours, 'verify-tag', 'stock'],
    ]) {
      expect(await box.run('git', args)).toMatchObject({
        status: 0,
        stderr: expect.stringContaining(`Good signature from "${USER_ID}"`),
      });
    }
  });

  test('signs as SSH when gpg.format says so', async () => {
    const line = await gpg(box, ['--export-ssh-key', `${keys.newest}!`]);
    const settings = {
      'gpg.format': 'ssh',
      'user.signingKey': box.path('key.asc'),
      'gpg.ssh.allowedSignersFile': box.write('allowed', `${EMAIL} ${line}`),
    };
    await commit(box, settings);
    const { stock, ours } = await bothViews(box, settings);
    expect([stock.mark, ours]).toEqual(['G', stock]);
  });
});

test('an expired or revoked key does not sign, and the error gives the date', async () => {
  const box = sandbox();
  const expired = await gpgKey(box, { at: '20200101', expires: '2021-02-03' });
  await gpgSubkey(box, expired, { at: '20200102' });
  box.write('expired.asc', await exportSecret(box, expired));
  expect(await signedBy(box, 'expired.asc')).toContain('expired on 2021-02-03');

  const revoked = await gpgKey(box, { userId: 'Other <other@example.com>', at: '20200304' });
  await revokeKey(box, revoked);
  box.write('revoked.asc', await exportSecret(box, revoked));
  expect(await signedBy(box, 'revoked.asc')).toContain('was revoked on 2020-03-04');
});

// Neither gpg 2.2 nor sq 0.27 knows version 6, so OpenPGP.js is the judge of these.
describe.each([
  ['Ed25519', { type: 'curve25519' }, {}],
  ['Ed448', { type: 'curve448' }, {}],
  ['RSA', { type: 'rsa', rsaBits: 2048 }, {}],
  ['P-384, with a signing subkey', { type: 'ecc', curve: 'nistP384', subkeys: [{ sign: true }] }, {}],
  [
    'Ed25519, under Argon2 and AEAD',
    { type: 'curve25519', passphrase: 'sesame' },
    {
      aeadProtect: true,
      s2kType: openpgp.enums.s2k.argon2,
      s2kArgon2Params: { passes: 1, parallelism: 1, memoryExponent: 8 },
    },
  ],
])('a version 6 key: %s', (_, options, config) => {
  test('signs and is verified, both ways', async () => {
    const box = sandbox();
    const generated = await openpgp.generateKey({
      ...options,
      userIDs: { name: 'Dev', email: EMAIL },
      config: { v6Keys: true, ...config },
    });
    const locked = await openpgp.readPrivateKey({ armoredKey: generated.privateKey });
    const key = options.passphrase
      ? await openpgp.decryptKey({ privateKey: locked, passphrase: options.passphrase })
      : locked;
    const fingerprint = (await key.getSigningKey()).getFingerprint().toUpperCase();
    const message = () => openpgp.createMessage({ binary: box.bytes('data') });
    box.write('key.asc', generated.privateKey);
    box.write('public.asc', generated.publicKey);

    const env = { KEYSIGN_PASSPHRASE: 'sesame' };
    await box.keysign(['sign', '--key', 'key.asc', 'data'], { env });
    const signature = await openpgp.readSignature({ armoredSignature: box.read('data.asc') });
    const { signatures } = await openpgp.verify({ message: await message(), signature, verificationKeys: key });
    expect([signature.packets[0].version, await signatures[0].verified]).toEqual([6, true]);

    box.write('data.asc', await openpgp.sign({ message: await message(), signingKeys: key, detached: true }));
    expect(await box.verdict(['--signers', 'public.asc', 'data'])).toMatchObject({
      status: 'good',
      fingerprint,
      signer: USER_ID,
    });

    const settings = { ...THROUGH_KEYSIGN, 'user.signingKey': box.path('key.asc') };
    await commit(box, settings, { env });
    expect(await signatureOf(box, settings)).toMatchObject({ mark: 'G', key: fingerprint.slice(0, 16), fingerprint });
  });
});

test('sq accepts what keysign signs with its key, and the reverse', async () => {
  const box = sandbox();
  await box.ok('sq', ['key', 'generate', '--userid', USER_ID, '--export', 'key.pgp']);
  await box.ok('sq', ['key', 'extract-cert', '--output', 'cert.pgp', 'key.pgp']);
  await box.keysign(['sign', '--key', 'key.pgp', 'data']);
  expect(
    (await box.run('sq', ['verify', '--signer-cert', 'cert.pgp', '--detached', 'data.asc', 'data'])).stderr,
  ).toContain('1 good signature');
  await box.ok('sq', ['sign', '--detached', '--signer-key', 'key.pgp', '--output', 'sq.asc', 'data']);
  expect(await box.verdict(['--signers', 'cert.pgp', '--signature', 'sq.asc', 'data'])).toMatchObject({
    status: 'good',
    signer: USER_ID,
  });
});
