// A GnuPG home whose key file gpg or gpgsm is replacing, and which has none for that moment.
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { exportPublic, gpgKey, gpgSignature, revokeKey } from '../../support/gpg.js';
import { ROOT, sandbox, sharedSandbox, until } from '../../support/sandbox.js';
import { gpgsmAuthority, issue, opensslSignature } from '../../support/x509.js';

const BRIEFLY = { KEYSIGN_TIMEOUT: '0.05' };

const other = sharedSandbox(async () => {
  await other.ok('gcc', ['-shared', '-fPIC', '-o', 'held.so', resolve(ROOT, 'fixtures/held-rename.c')]);
  other.write('stranger.asc', await exportPublic(other, await gpgKey(other, { userId: 'Other <other@example.com>' })));
});

/** Leaves the program between its two renames. The function that it returns lets it finish. */
async function holdImport(box, program, file) {
  const { done } = box.start(program, ['--batch', '--import', file], { env: { LD_PRELOAD: other.path('held.so') } });
  const release = () => {
    rmSync(box.path('held'), { force: true });
    return done;
  };
  box.onClose(release);
  await until(() => box.has('held'), `${program} to replace its key file`);
  return release;
}

/** What a call gives that begins while the file is away. */
async function during(box, program, file, call) {
  const release = await holdImport(box, program, file);
  const result = call();
  await sleep(200);
  expect((await release()).status).toBe(0);
  return result;
}

describe.each(['pubring.kbx', 'pubring.gpg'])('while gpg replaces %s', (file) => {
  async function homeWithKey() {
    const box = sandbox();
    if (file === 'pubring.gpg') box.write('.gnupg/pubring.gpg', '');
    const key = await gpgKey(box);
    box.write('data.asc', await gpgSignature(box, key));
    box.write('signers', await exportPublic(box, key));
    await box.config({ 'keysign.signers': box.path('signers') });
    mkdirSync(box.path('linked'));
    symlinkSync(box.path(`.gnupg/${file}`), box.path(`linked/${file}`));
    return { box, key };
  }

  test.each([
    ['as it is', '', '.gnupg'],
    ['with lock-never', 'lock-never', '.gnupg'],
    ['through a link in another home', '', 'linked'],
  ])('a revocation in it is waited for, and never passed over: %s', async (_, option, home) => {
    const { box, key } = await homeWithKey();
    expect((await box.verdict(['data'])).status).toBe('good');
    await revokeKey(box, key);
    box.write('.gnupg/gpg.conf', `disable-dirmngr\n${option}\n`);
    const env = { GNUPGHOME: box.path(home) };
    const verdict = await during(box, 'gpg', other.path('stranger.asc'), () => box.verdict(['data'], { env }));
    expect(verdict.status).toBe('revoked');
  });

  test('a key in it signs', async () => {
    const { box, key } = await homeWithKey();
    const sign = () => box.call(['--status-fd=2', '-bsau', key], { input: 'text' });
    expect((await during(box, 'gpg', other.path('stranger.asc'), sign)).stderr).toContain('SIG_CREATED');
  });

  test('a wait that does not end is an error, and a file that was removed is none', async () => {
    const { box } = await homeWithKey();
    const release = await holdImport(box, 'gpg', other.path('stranger.asc'));
    for (const [home, state] of [
      ['.gnupg', 'is still being replaced'],
      ['linked', 'is a link that still leads nowhere'],
    ]) {
      const { status, stdout, stderr } = await box.call(['verify', 'data'], { env: { ...BRIEFLY, GNUPGHOME: home } });
      expect([status, stdout]).toEqual([2, '']);
      expect(stderr).toContain(`${box.path(`${home}/${file}`)} ${state} after 0.05 s`);
    }
    await release();

    rmSync(box.path(`.gnupg/${file}`));
    expect([box.has(`.gnupg/${file}~`), (await box.verdict(['data'], { env: BRIEFLY })).status]).toEqual([
      true,
      'good',
    ]);
  });
});

test('while gpgsm replaces its keybox, the root in it is waited for', async () => {
  const box = sandbox();
  await gpgsmAuthority(box);
  await issue(box, 'leaf', { by: 'authority' });
  const args = ['--signature', await opensslSignature(box, 'leaf'), 'data'];
  expect((await during(box, 'gpgsm', 'leaf', () => box.verdict(args))).status).toBe('good');
});
