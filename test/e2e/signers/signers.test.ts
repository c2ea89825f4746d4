import { statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { signatureOf, THROUGH_KEYSIGN } from '../../support/git.js';
import { exportPublic, gpg, gpgKey } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { EMAIL, sharedSandbox, USER_ID } from '../../support/sandbox.js';

let pgp;
const box = sharedSandbox(async () => {
  await Project.prepare(box);
  pgp = await gpgKey(box, { at: '20200101' });
  box.write('pgp.asc', await exportPublic(box, pgp));
});
const listed = async (p, ...args) =>
  (await p.keysign(['signers', 'list', '--json', ...args])).stdout.split('\n').filter(Boolean).map(JSON.parse);

test.each([
  ['an SSH key', () => ({ add: [EMAIL, box.path('dev.pub')], key: 'dev', signer: EMAIL })],
  ['an OpenPGP key', () => ({ add: [box.path('pgp.asc')], key: { 'user.signingKey': pgp }, signer: USER_ID })],
])('%s is added, retired with its past intact, added again, and revoked', async (_, describeKey) => {
  const { add, key, signer } = describeKey();
  const p = await Project.create(box, { hook: null });
  const signers = async (...args) => expect((await p.keysign(['signers', ...args])).stderr).not.toContain('error');
  const mark = async () => (await signatureOf(box, THROUGH_KEYSIGN, { cwd: p.work })).mark;
  await signers('add', ...add);
  expect((await p.keysign(['signers', 'add', ...add])).stderr).toContain('was already');
  expect(await listed(p)).toMatchObject([{ signer, state: 'valid', validUntil: null }]);
  await p.commit({ key });

  await signers('remove', EMAIL);
  expect([await mark(), await p.statuses(['check', 'main']), (await listed(p))[0].state]).toEqual([
    'G',
    ['expired'],
    'expired',
  ]);
  await p.commit({ key });
  expect(await p.statuses(['log'])).toEqual(['expired', 'good']);
  expect(await mark()).not.toBe('G');

  await signers('add', ...add);
  expect(await p.statuses(['check', 'main'])).toEqual(['good', 'good']);
  await signers('remove', '--compromised', add.at(-1));
  expect([await p.statuses(['log']), (await listed(p))[0].state]).toEqual([['revoked', 'revoked'], 'revoked']);
  expect(await mark()).not.toBe('G');
});

test('an edit keeps comments, options, line ends and the mode, and stock ssh-keygen reads the result', async () => {
  const p = await Project.create(box, { hook: null });
  const { dev, pat, eve } = box.keys;
  const file = box.write(
    'edited',
    `# the team\r\n"Pat P,pat@example.com" namespaces="git",valid-after="20200101Z" ${pat.line} laptop\r\n${EMAIL} ${dev.line}`,
    0o640,
  );
  await p.keysign(['signers', 'remove', '--signers', file, '--date', '2024-06-01T00:00Z', pat.fingerprint]);
  await p.keysign(['signers', 'add', '--signers', file, '--cert-authority', '*@example.com', box.path('eve')]);
  expect([box.read(file).split('\r\n'), statSync(file).mode & 0o777]).toEqual([
    [
      '# the team',
      `"Pat P,pat@example.com" namespaces="git",valid-after="20200101000000Z",valid-before="20240601000000Z" ${pat.line} laptop`,
      `${EMAIL} ${dev.line}`,
      `*@example.com cert-authority ${eve.line}`,
      '',
    ],
    0o640,
  ]);
  expect(await box.run('ssh-keygen', ['-Y', 'match-principals', '-f', file, '-I', 'pat@example.com'])).toMatchObject({
    stdout: 'Pat P,pat@example.com\n*@example.com\n',
    stderr: '',
  });
});

test('bad input changes nothing', async () => {
  const p = await Project.create(box, { hook: null });
  const file = box.write('kept', box.read('team'));
  box.write('.locked.lock', '');
  for (const [message, ...args] of [
    [/does not say whose/, 'add', box.path('eve.pub')],
    [/not an email/, 'add', `x\n* ${box.keys.eve.line}`, box.path('eve.pub')],
    [/no user id for eve/, 'add', 'eve@example.com', box.path('pgp.asc')],
    [/no trusted signer/, 'remove', 'nobody@example.com'],
    [/for all time/, 'remove', '--compromised', '--date', 'now', EMAIL],
  ]) {
    expect(await p.keysign(['signers', ...args, '--signers', file])).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    });
  }
  expect(
    (await p.keysign(['signers', 'add', '--signers', box.path('locked'), EMAIL, box.path('eve.pub')])).stderr,
  ).toContain('being changed by another');
  expect([box.read(file), box.has('locked')]).toEqual([box.read('team'), false]);
});

test('a removal reaches every entry for the key, in binary files and under patterns too', async () => {
  const p = await Project.create(box, { hook: null });
  const other = await gpgKey(box, { userId: 'Other <other@example.com>' });
  await gpg(box, ['--output', box.write('all/binary', ''), '--export', pgp, other]);
  box.write('all/lines', `${EMAIL} ${box.keys.dev.line}\n*@example.com ${box.keys.dev.line}\n`);
  const args = ['--signers', box.path('all'), '--revoked', box.write('withdrawn', '')];
  const states = async () => (await listed(p, ...args)).map(({ state }) => state);
  await p.keysign(['signers', 'remove', ...args, '--date', '2024-01-01', EMAIL]);
  expect(await states()).toEqual(['expired', 'valid', 'expired', 'valid', 'expired']);
  expect(box.read('all/lines')).toContain(`*@example.com,!${EMAIL} ${box.keys.dev.line}\n`);
  await p.keysign(['signers', 'remove', ...args, '--compromised', box.path('all/binary')]);
  expect(await states()).toEqual(['revoked', 'revoked', 'expired', 'valid', 'expired']);
  await p.keysign([
    'signers',
    'remove',
    '--signers',
    box.write(`${p.work}/.keysign/signers/dev`, box.read('team')),
    '--compromised',
    EMAIL,
  ]);
  expect(box.read(`${p.work}/.keysign/revoked/${EMAIL}`)).toContain(box.keys.dev.line);
});

test('with an address, only that user id of a certificate is trusted', async () => {
  const p = await Project.create(box, { hook: null });
  const key = await gpgKey(box, { userId: 'Intern <intern@example.com>' });
  await gpg(box, ['--quick-add-uid', key, 'Boss <boss@example.com>']);
  await p.keysign(['signers', 'add', 'intern@example.com', box.write('intern.asc', await exportPublic(box, key))]);
  for (const email of ['intern@example.com', 'boss@example.com'])
    await p.commit({ key: { 'user.signingKey': key }, email });
  expect(await p.statuses(['check', 'main'])).toEqual(['wrong-identity', 'good']);
});
