// The signers commands change what was typed, no more and no less, and say what that was.
import { describe, expect, test } from 'vitest';
import { gpg } from '../../support/gpg.js';
import { bindSubkey, certificate, onUserId, pgpKey, revokeKey, signature, userId } from '../../support/openpgp.js';
import { certify, NOW, party, signData } from '../../support/pki.js';
import { EMAIL, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { sshKey, stockSshSignature } from '../../support/ssh.js';

let laptop, desktop;
const box = sharedSandbox(async () => {
  [laptop, desktop] = [await sshKey(box, 'laptop'), await sshKey(box, 'desktop')];
});
const [key, subkey, other] = [pgpKey(), pgpKey(), pgpKey()];
const pgpFile = (name, ...packets) => box.write(name, Buffer.concat(packets.flat()));
const PAST = ['--date', '2024-01-01'];

/** Starts from these trusted lines and no revocations. */
function startWith(text = '') {
  box.write('revoked', '');
  box.write('signers', text);
}
const FILES = ['--signers', 'signers', '--revoked', 'revoked'];
const signers = (...args) => box.call(['signers', ...args, ...FILES]);
const said = async (...args) =>
  (await signers(...args)).stderr.replaceAll(`${box.dir}/`, '').replace(/^keysign: /gm, '');
const statusOf = async (content) =>
  (await box.verdict([...FILES, '--signature', box.write('sig', content), 'data'])).status;
const byOpenPgp = (by) => statusOf(signature(by, 0, [box.bytes('data')], { at: NOW }));

describe('a file of several keys', () => {
  test.each([
    ['lines', async () => `# ours\r\n${laptop.line}\r\n${desktop.line} a comment\r\n`],
    ['RFC 4716 blocks', async () => box.ok('sh', ['-c', 'for k in laptop desktop; do ssh-keygen -e -f $k.pub; done'])],
    ['base64', async () => Buffer.from(`${laptop.line}\n${desktop.line}\n`).toString('base64')],
  ])('as %s is added and removed whole', async (_, content) => {
    startWith();
    const file = box.write('keys', await content());
    const each = (what) =>
      [laptop, desktop].map(({ fingerprint }) => `${EMAIL}, key ${fingerprint}, ${what}\n`).join('');
    expect(await said('add', EMAIL, file)).toBe(each('is now in signers'));
    expect(await said('add', EMAIL, file)).toBe(each('was already in signers'));
    expect(await said('remove', ...PAST, file)).toBe(each('counts until 2024-01-01 00:00:00 UTC in signers'));
    expect(await said('remove', ...PAST, file)).toBe(each('was already retired on 2024-01-01 00:00:00 UTC'));
    expect(await said('remove', '--compromised', file)).toBe(each('is revoked in revoked'));
    expect(await said('remove', '--compromised', file)).toBe(each('was already revoked in revoked'));
  });

  test('in one word is added whole too', async () => {
    startWith();
    await signers('add', EMAIL, `${laptop.line}\n${desktop.line}`);
    expect(box.read('signers')).toBe(`${EMAIL} ${laptop.line}\n${EMAIL} ${desktop.line}\n`);
  });

  test.each([() => desktop.line.slice(0, -9), () => `no-pty ${desktop.line}`, () => 'laptop'])(
    'with a line that cannot be read changes nothing (%#)',
    async (line) => {
      startWith();
      expect(await said('add', EMAIL, box.write('keys', `${laptop.line}\n${line()}\n`))).toMatch(
        /^error: keys: line 2/,
      );
      expect(box.read('signers')).toBe('');
    },
  );

  test('is revoked whole where only some are listed', async () => {
    startWith(`${EMAIL} ${laptop.line}\n`);
    await signers('remove', '--compromised', box.write('keys', `${laptop.line}\n${desktop.line}\n`));
    expect(box.read('revoked')).toBe(`# ${EMAIL}\n${laptop.line}\n${desktop.line}\n`);
  });

  test('has its unusable certificate named, when it is added and when it is listed', async () => {
    startWith();
    const ring = pgpFile('ring', certificate(key, [USER_ID]), other.asPrimary, userId('Other'));
    const warning = `certificate ${other.fingerprint} cannot be used: it has no self-signature`;
    expect(await said('add', ring)).toContain(warning);
    expect((await box.call(['signers', 'list', '--signers', ring])).stderr).toContain(warning);
  });
});

describe('a name that fits more than one certificate', () => {
  const adopting = [...certificate(other, [USER_ID]), key.asSubkey, bindSubkey(other, key, { signsBack: false })];

  test('as a whole fingerprint means its own, never one that merely claims the key', async () => {
    startWith();
    expect(await said('add', `${pgpFile('ring', adopting)}#${key.fingerprint}`)).toContain(
      'is only claimed as a subkey',
    );
    await signers('add', EMAIL, `${pgpFile('ring', adopting, certificate(key, [USER_ID]))}#${key.fingerprint}`);
    expect([await byOpenPgp(key), await byOpenPgp(other)]).toEqual(['good', 'unknown-key']);
  });

  test('as an address is refused', async () => {
    await gpg(box, [
      '--import',
      pgpFile('ring', ...[key, other].map((one) => certificate(one, ['Twin <twin@example.com>']))),
    ]);
    expect(await said('add', 'twin@example.com')).toMatch(/fits 2 certificates\n.*whole fingerprint/);
  });
});

describe('removing an address', () => {
  test("splits an SSH key's line in a way that ssh-keygen reads alike", async () => {
    startWith(`former@example.com,${EMAIL},*@team.example ${laptop.line}\n`);
    expect(await said('remove', ...PAST, 'Former@example.com')).toContain(`still trusted for ${EMAIL}, *@team.example`);
    await signers('remove', ...PAST, 'gone@team.example');
    const sig = box.write('sig', await stockSshSignature(box, laptop.path));
    const admits = async (address) =>
      (
        await box.run('ssh-keygen', ['-Y', 'verify', '-n', 'file', '-f', 'signers', '-I', address, '-s', sig], {
          input: box.bytes('data'),
        })
      ).status === 0;
    const addresses = ['former@example.com', EMAIL, 'gone@team.example', 'new@team.example'];
    expect(await Promise.all(addresses.map(admits))).toEqual([false, true, false, true]);
  });

  test.each([
    ['Sam@team.example', true],
    ['sam@team.example', false],
  ])('as %s reaches a principal in capitals', async (typed, isSeenByStock) => {
    await box.ok('ssh-keygen', ['-q', '-s', 'desktop', '-I', 'id', '-n', 'Sam@team.example', 'laptop.pub']);
    box.write('certified', box.read('laptop'));
    box.write('certified-cert.pub', box.read('laptop-cert.pub'));
    await box.ok('rm', ['laptop-cert.pub']);
    const made = await stockSshSignature(box, box.path('certified-cert.pub'));
    startWith(`*@team.example cert-authority ${desktop.line}\n`);
    expect(await statusOf(made)).toBe('good');
    await signers('remove', ...PAST, typed);
    expect(await statusOf(made)).not.toBe('good');
    const args = ['-Y', 'verify', '-n', 'file', '-f', 'signers', '-I', 'Sam@team.example', '-s', 'sig'];
    expect((await box.run('ssh-keygen', args, { input: box.bytes('data') })).status !== 0).toBe(isSeenByStock);
  });

  test("leaves a certificate its other address, which is then the signer's name", async () => {
    startWith();
    await signers('add', pgpFile('key', certificate(key, ['Former name <former@example.com>', USER_ID])));
    await signers('remove', ...PAST, 'former@example.com');
    box.write('data.sig', signature(key, 0, [box.bytes('data')], { at: NOW }));
    expect(await box.verdict([...FILES, 'data'])).toMatchObject({ status: 'good', signer: USER_ID });
    expect((await signers('list')).stdout).toMatch(
      /^valid .* Dev <dev@example.com>\nexpired .* former@example.com {2}until 2024/,
    );
  });

  test('reaches an authority, for that address alone, until the person is listed', async () => {
    const [firm, dev] = [party('Firm'), party('Dev')];
    const [own, colleagues] = [EMAIL, 'pat@example.com'].map((address) =>
      certify(dev, firm, { names: [`email:${address}`] }),
    );
    const statuses = async () => [
      await statusOf(signData(box.bytes('data'), own, [own])),
      await statusOf(signData(box.bytes('data'), colleagues, [colleagues])),
    ];
    startWith(certify(firm, firm, { ca: true }).pem);
    expect(await said('remove', '--compromised', EMAIL)).toMatch(/^error: .*authority \w+, is not revoked/s);
    await signers('remove', ...PAST, EMAIL);
    expect(await statuses()).toEqual(['expired', 'good']);
    await signers('add', box.write('own.pem', own.pem));
    expect(await statuses()).toEqual(['good', 'good']);
  });
});

test.each([
  [PAST, 'expired'],
  [['--compromised'], 'revoked'],
])('remove %s takes one subkey alone, which adding the certificate does not undo', async (how, status) => {
  startWith();
  const file = pgpFile('key', certificate(key, [USER_ID], [subkey, other]));
  await signers('add', file);
  expect(await said('remove', ...how, subkey.fingerprint)).toContain(subkey.fingerprint);
  expect(await said('add', file)).toContain(`stays withdrawn: subkey ${subkey.fingerprint}`);
  expect([await byOpenPgp(subkey), await byOpenPgp(other), await byOpenPgp(key)]).toEqual([status, 'good', 'good']);
});

describe('an update that withdraws something', () => {
  test('keeps the revocation of a listed user id, though another address is named', async () => {
    startWith();
    const former = 'Former <former@example.com>';
    const first = certificate(key, [USER_ID, former]);
    await signers('add', pgpFile('key', first));
    await signers('add', EMAIL, pgpFile('key', first, onUserId(key, former, 0x30, { at: key.created + 1 })));
    expect(JSON.parse((await signers('list', '--json')).stdout).addresses).toEqual([EMAIL]);
  });

  test('says whose key it revokes', async () => {
    startWith();
    await signers('add', pgpFile('key', certificate(key, [USER_ID])));
    const update = pgpFile('update', certificate(other, ['Other <other@example.com>']), revokeKey(key));
    expect(await said('add', update)).toContain(`what was added revokes ${USER_ID}, key ${key.fingerprint}`);
    expect(await byOpenPgp(key)).toBe('revoked');
  });
});

test('adding a signer to the policy does not bring back a retired maintainer', async () => {
  await box.git('init', '--quiet', 'policy');
  await box.config({ 'keysign.policyRef': 'main' }, 'policy');
  const inClone = (...args) => box.call(['signers', ...args], { cwd: 'policy' });
  const file = pgpFile('key', certificate(key, [USER_ID]));
  await inClone('add', '--signers', '.keysign/maintainers/', file);
  await inClone('remove', ...PAST, EMAIL);
  expect((await inClone('add', file)).stderr).toContain('ended on 2024-01-01');
  expect(box.read(`policy/.keysign/maintainers/${EMAIL}.asc`)).toContain('valid-before');
});

describe('a line that limits a certificate', () => {
  const withLine = async (line) => {
    startWith();
    await signers('add', pgpFile('key', certificate(key, [USER_ID])));
    box.write('signers', `${box.read('signers')}${line}\n`);
  };

  test.each([
    `0x${key.fingerprint}`,
    key.fingerprint.toLowerCase().replace(/..(?!$)/g, '$&:'),
    key.fingerprint.replace(/..../g, '$& '),
  ])('may spell the fingerprint as other tools do (%#)', async (name) => {
    await withLine(`${name} valid-before="20240101Z"`);
    expect(await byOpenPgp(key)).toBe('expired');
  });

  test.each([
    `${key.fingerprint} valid_before="20240101Z"`,
    `${key.fingerprint} valid-before=20240101Z`,
    `${key.fingerprint.slice(-16)} valid-before="20240101Z"`,
    `${key.fingerprint} valid-for="${EMAIL}"`,
  ])('is an error where it would be passed over (%#)', async (line) => {
    await withLine(line);
    expect(await signers('list')).toMatchObject({ status: 2, stdout: '' });
  });
});
