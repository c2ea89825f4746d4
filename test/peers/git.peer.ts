// A current git, in place of the system's.
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { asOptions, STOCK, signatureOf } from '../support/git.js';
import { exportPublic } from '../support/gpg.js';
import { EMAIL, KEYSIGN } from '../support/sandbox.js';
import { peer } from './programs.js';
import { userWith } from './user.js';

async function userOfCurrentGit(kind) {
  const user = await userWith(kind, { path: dirname(peer('git')) });
  const { box } = user;
  expect(await box.git('version')).toBe(await box.ok(peer('git'), ['version']));
  const git = (...args) => box.git('-C', 'work', ...args);
  return { ...user, git, commit: (...options) => git(...options, 'commit', '--allow-empty', '-m', 'Work') };
}

async function expectGoodToBoth({ box, fingerprint }) {
  const stock = await signatureOf(box, STOCK, { cwd: 'work' });
  expect(stock).toMatchObject({ mark: 'G', fingerprint });
  expect(await signatureOf(box, {}, { cwd: 'work' })).toMatchObject({ mark: 'G', fingerprint });
  expect(await box.keysign(['check', 'HEAD'], { cwd: 'work' })).toMatchObject({ status: 0 });
}

/** The guard takes no key from the GnuPG home, so that must be listed. */
async function publicKeyOf({ box, fingerprint }, kind) {
  if (kind.includes('SSH')) return box.path('key.pub');
  if (/X\.509|gpgsm/.test(kind)) return box.path('dev');
  return box.write('public.asc', await exportPublic(box, fingerprint));
}

test.each(['an SSH key file', 'an OpenPGP key file', "gpg's key", 'an X.509 key file', "gpgsm's key"])(
  'commits, tags and signed pushes with %s pass the stock tools and the hook, under reftable',
  async (kind) => {
    const user = await userOfCurrentGit(kind);
    const { box, git, commit, fingerprint } = user;
    await box.git('init', '--quiet', '--ref-format=reftable', 'work');
    await box.git('init', '--quiet', '--ref-format=reftable', '--bare', 'server');
    const onServer = (...args) => box.ok(KEYSIGN, args, { cwd: 'server' });
    await box.config({ 'receive.certNonceSeed': 'seed', 'keysign.requirePushCert': 'true', ...STOCK }, 'server');
    await onServer('signers', 'add', EMAIL, await publicKeyOf(user, kind));
    await onServer('hook', 'install');
    box.script('server/hooks/post-receive', 'echo "$GIT_PUSH_CERT_STATUS" > ~/certificate');

    await commit();
    const stock = await signatureOf(box, STOCK, { cwd: 'work' });
    expect(stock).toMatchObject({ mark: 'G', fingerprint });
    expect(await signatureOf(box, {}, { cwd: 'work' })).toMatchObject({ mark: 'G', fingerprint });
    await git('tag', '-m', 'Release', 'v1');
    for (const programs of [STOCK, {}]) await git(...asOptions(programs), 'verify-tag', 'v1');

    await expect(git('push', '../server', 'main')).rejects.toThrow(/keysign: .*refused/);
    await git('push', '--signed', '../server', 'main', 'v1');
    expect(box.read('certificate')).toBe('G\n');

    // gpg and gpgsm cannot sign with a key file.
    if (kind.includes('SSH') || !kind.endsWith('file')) {
      await commit(...asOptions(STOCK));
      expect(await signatureOf(box, {}, { cwd: 'work' })).toMatchObject({ mark: 'G', fingerprint });
      await git(...asOptions(STOCK), 'push', '--signed', '../server', 'main');
    }
    await commit('-c', 'commit.gpgSign=false');
    await expect(git('push', '--signed', '../server', 'main')).rejects.toThrow('unsigned');
  },
);

test.each([
  ['an SSH key file', 'sha1', 'sha256'],
  ['an OpenPGP key file', 'sha256', 'sha1'],
])('with %s, a %s repository that keeps %s names too is signed for both', async (kind, format, compat) => {
  const user = await userOfCurrentGit(kind);
  const { box, git, commit } = user;
  await box.git('init', '--quiet', `--object-format=${format}`, 'work');
  await box.config({ 'core.repositoryFormatVersion': '1', 'extensions.compatObjectFormat': compat }, 'work');
  await box.ok(KEYSIGN, ['signers', 'add', EMAIL, await publicKeyOf(user, kind)], { cwd: 'work' });

  await commit();
  expect((await git('cat-file', 'commit', 'HEAD')).match(/^gpgsig\S*/gm).sort()).toEqual(['gpgsig', 'gpgsig-sha256']);
  await expectGoodToBoth(user);
  await git('tag', '-m', 'Release', 'v1');
  for (const programs of [STOCK, {}]) await git(...asOptions(programs), 'verify-tag', 'v1');
  expect(await box.keysign(['log', 'v1'], { cwd: 'work' })).toMatchObject({ status: 0 });
});
