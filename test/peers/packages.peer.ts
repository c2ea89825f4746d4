// dpkg-buildpackage and rpmsign, with keysign as their gpg.
import { describe, expect, test } from 'vitest';
import { exportPublic, exportSecret, gpg, gpgKey } from '../support/gpg.js';
import { USER_ID } from '../support/sandbox.js';
import { userWith } from './user.js';

const KINDS = ['an OpenPGP key file', "gpg's key"];

describe('dpkg-buildpackage', () => {
  function build({ box, program }, ...options) {
    const trailer = ` -- ${USER_ID}  Thu, 01 Jan 2026 00:00:00 +0000`;
    box.write('app/debian/changelog', `app (1) unstable; urgency=low\n\n  * First.\n\n${trailer}\n`);
    box.write('app/debian/control', `Source: app\nMaintainer: ${USER_ID}\n\nPackage: app\nArchitecture: all\n`);
    box.write('app/debian/source/format', '3.0 (native)\n');
    box.write('app/debian/rules', '#!/usr/bin/make -f\nclean:\n', 0o755);
    const args = ['--build=source', '--no-check-builddeps', '--no-pre-clean', `--sign-command=${program}`, ...options];
    return box.runTool('dpkg-buildpackage', args, { cwd: 'app' });
  }

  async function expectSignedBy(box, fingerprint) {
    for (const file of ['app_1.dsc', 'app_1_source.changes']) {
      expect(await gpg(box, ['--status-fd=1', '--verify', file])).toContain(`VALIDSIG ${fingerprint}`);
      expect(box.read(file)).toContain('Hash: SHA512\n');
      expect((await box.keysign(['--status-fd=1', '--verify', file])).stdout).toContain(`VALIDSIG ${fingerprint}`);
    }
  }

  test.each(KINDS)('signs with %s, also while git signs as SSH', async (kind) => {
    const user = await userWith(kind);
    await user.box.config({ 'gpg.format': 'ssh' });
    const { status, stderr } = await build(user, `--sign-key=${user.name}`);
    expect(status, stderr).toBe(0);
    await expectSignedBy(user.box, user.fingerprint);
  });

  test('signs with the key in --sign-keyfile, and not with user.signingKey', async () => {
    const user = await userWith('an OpenPGP key file');
    const { box } = user;
    const release = await gpgKey(box, { userId: 'Release <release@example.com>' });
    const file = box.write('release.asc', await exportSecret(box, release));
    const { status, stderr } = await build(user, '--sign-backend=gpg', `--sign-keyfile=${file}`);
    expect(status, stderr).toBe(0);
    await expectSignedBy(box, release);
  });

  test("fails for a key with no certificate, where gpg's default key could sign", async () => {
    const user = await userWith('an SSH key file');
    await gpgKey(user.box);
    const { status, stderr } = await build(user, `--sign-key=${user.name}`);
    expect([status > 0, stderr]).toEqual([true, expect.stringContaining('needs an OpenPGP certificate')]);
    expect(user.box.read('app_1.dsc')).not.toContain('SIGNATURE');
  });
});

test.each([
  ['an OpenPGP key file', 'rsa2048'],
  ['an OpenPGP key file', 'ed25519'],
  ["gpg's key", 'rsa2048'],
])('rpmsign signs with %s (%s), also while git signs as SSH', async (kind, algorithm) => {
  const { box, name, fingerprint, program } = await userWith(kind, { algorithm });
  await box.config({ 'gpg.format': 'ssh' });
  const macros = {
    _topdir: box.path('rpm'),
    _dbpath: box.path('db'),
    _tmppath: box.dir,
    __gpg: program,
    _gpg_name: name,
  };
  const defines = Object.entries(macros).map((macro) => `--define=${macro.join(' ')}`);
  const fields = 'Name: app\nVersion: 1\nRelease: 1\nSummary: An app\nLicense: MIT\nBuildArch: noarch\n';
  await box.ok('rpmbuild', [...defines, '-bb', box.write('app.spec', `${fields}%description\nAn app\n%files\n`)]);
  const file = 'rpm/RPMS/noarch/app-1-1.noarch.rpm';

  await box.ok('rpmsign', [...defines, '--addsign', file]);
  const check = () => box.runTool('rpm', [...defines, '-K', file]);
  expect(await check()).toMatchObject({ status: 1, stdout: expect.stringContaining('SIGNATURES NOT OK') });
  await box.ok('rpm', [...defines, '--import', box.write('public.asc', await exportPublic(box, fingerprint))]);
  expect(await check()).toMatchObject({ status: 0, stdout: expect.stringContaining('digests signatures OK') });
});
