// A GnuPG home beside a listed copy of the same certificate, and other places where keysign must agree with gpg.
import { expect, test } from 'vitest';
import { gpg, gpgKey, gpgSignature } from '../../support/gpg.js';
import {
  CREATED,
  certificate,
  flags,
  onUserId,
  pgpKey,
  revokeKey,
  signature,
  subpacket,
  userId,
} from '../../support/openpgp.js';
import { sandbox, USER_ID } from '../../support/sandbox.js';

const [key, subkey] = [pgpKey(), pgpKey()];
const BOSS = 'Boss <boss@example.com>';

async function withListed(packets, by = key) {
  const box = sandbox();
  await box.config({ 'keysign.signers': box.write('listed', Buffer.concat(packets)) });
  box.write('data.sig', signature(by, 0, [box.bytes('data')], { at: CREATED + 100 }));
  return box;
}
const importing = (box, ...packets) => gpg(box, ['--import'], { input: Buffer.concat(packets.flat()) });
const revokeUserId = (text) => onUserId(key, text, 0x30, { at: CREATED + 1 });

test.each([
  ['the subkey that signed', [certificate(key, [USER_ID]).toSpliced(1, 0, revokeKey(key))]],
  ['any valid user id', [key.asPrimary, revokeKey(key), ...certificate(key, [BOSS]).slice(1), revokeUserId(BOSS)]],
])("the home's revocation counts although its copy lacks %s", async (_, packets) => {
  const box = await withListed(certificate(key, [USER_ID], [subkey]), subkey);
  expect((await box.verdict(['data'])).status).toBe('good');
  await importing(box, ...packets);
  expect((await box.verdict(['data'])).status).toBe('revoked');
});

test('a user id that only the home has gains no trust from the listed copy', async () => {
  const box = await withListed(certificate(key, [USER_ID]));
  const marked = onUserId(key, BOSS, 0x13, { subpackets: [flags(3), subpacket(25, [1])] });
  await importing(box, certificate(key, [USER_ID]), userId(BOSS), marked);
  expect(await box.verdict(['data'])).toMatchObject({ status: 'good', signer: USER_ID });
  const { stdout, stderr } = await box.call(['--status-fd=1', '--verify', 'data.sig', 'data']);
  expect(stdout).toMatch(`GOODSIG ${key.fingerprint.slice(-16)} ${USER_ID}\n`);
  expect(stderr).toContain(`aka "${BOSS}" [unknown]`);

  await importing(box, certificate(key, [USER_ID]), revokeUserId(USER_ID));
  expect((await box.verdict(['data'])).status).toBe('untrusted');
});

test("a user id that only the listed copy has does not get the home's level", async () => {
  const box = await withListed(certificate(key, [`The ${BOSS}`]));
  await importing(box, certificate(key, [USER_ID]));
  await gpg(box, ['--import-ownertrust'], { input: `${key.fingerprint}:6:\n` });
  const { stderr } = await box.call(['--verify', 'data.sig', 'data']);
  expect(stderr).toContain(`"${USER_ID}" [ultimate]`);
  expect(stderr).toContain(`"The ${BOSS}" [full]`);
});

test.each(['gpg.conf', 'gpg.conf-2', 'gpg.conf-MINOR', 'gpg.conf-WHOLE'])(
  'weak-digest in %s covers bindings too',
  async (name) => {
    const box = await withListed(certificate(key, [USER_ID], [], { hash: 'sha1' }));
    const [whole, minor] = /(\d+\.\d+)\.\d+/.exec(await gpg(box, ['--version']));
    box.write('.gnupg/gpg.conf-2.1', 'weak-digest SHA1\n');
    expect((await box.verdict(['data'])).status).toBe('good');
    // As Notepad would save it.
    box.write(`.gnupg/${name.replace('MINOR', minor).replace('WHOLE', whole)}`, 'weak-digest SHA1\r\n');
    expect((await box.verdict(['data'])).status).toBe('unknown-key');
  },
);

test.each(['sha1', 'SHA-1', 'H2'])('weak-digest may be spelled %s', async (name) => {
  const box = await withListed(certificate(key, [USER_ID], [], { hash: 'sha1' }));
  box.write('.gnupg/gpg.conf', `weak-digest ${name}\n`);
  expect((await box.verdict(['data'])).status).toBe('unknown-key');
});

test.each(['', 'no-auto-check-trustdb'])(
  'an own key that has expired since is good, stale cache or not (%s)',
  async (option) => {
    const box = sandbox();
    const own = await gpgKey(box, { at: '20220101', expires: '1y' });
    box.write('data.asc', await gpgSignature(box, own, { at: '20220601' }));
    await gpg(box, ['--check-trustdb'], { at: '20220601' });
    box.write('.gnupg/gpg.conf', `${option}\n`);
    expect([(await box.verdict(['data'])).status, (await box.verdict(['data'])).status]).toEqual(['good', 'good']);
  },
);

test('of user ids that were signed in the same second, the one that gpg names is named', async () => {
  const names = ['B <b@example.com>', 'Cc <c@example.com>', 'Dd <d@example.com>', 'A <a@example.com>'];
  const box = await withListed(certificate(key, names));
  const status = await box.ok('gpgv', ['--status-fd=1', '--keyring', box.path('listed'), 'data.sig', 'data']);
  expect((await box.verdict(['data'])).signer).toBe(/GOODSIG \w+ (.*)/.exec(status)[1]);
});

test('a local certification is neither exported nor added', async () => {
  const box = sandbox();
  await gpgKey(box, { userId: 'Me <me@example.com>' });
  await importing(box, certificate(key, [USER_ID]));
  await gpg(box, ['--quick-lsign-key', key.fingerprint]);
  const local = async (input) => (await gpg(box, ['--list-packets'], { input })).includes('not exportable');
  await box.call(['signers', 'add', '--signers', 'added', key.fingerprint]);
  expect(
    await local(await gpg(box, ['-a', '--export-options', 'export-local-sigs', '--export', key.fingerprint])),
  ).toBe(true);
  expect([
    await local((await box.call(['key', 'export', key.fingerprint])).stdout),
    await local(box.read('added')),
  ]).toEqual([false, false]);
});

test.each([
  ['1y', /^\d{10}$/],
  ['never', /^$/],
])('an expiry in a direct-key signature is renewed to %s', async (span, expected) => {
  const box = sandbox();
  const dates = ['--creation-time', '20220101', '--expires', '20230101'];
  await box.ok('sq', ['key', 'generate', '--userid', USER_ID, ...dates, '--export', 'key.pgp']);
  const { stdout } = await box.call(['key', 'cert', '--format', 'openpgp', '--expires', span, 'key.pgp']);
  const [, validity, , , , , expires] = (await gpg(box, ['--with-colons', '--show-keys'], { input: stdout })).split(
    ':',
  );
  expect([validity, expires]).toEqual(['-', expect.stringMatching(expected)]);
});
