import { describe, expect, test } from 'vitest';
import { parseArmor } from '../../../src/encoding/armor.js';
import { der, derChildren, derSequence, parseDerSequence } from '../../../src/encoding/der.js';
import { createTrust, importKey, sign, verify } from '../../../src/index.js';
import { bothViews, commit } from '../../support/git.js';
import { Project } from '../../support/history.js';
import { untilGpgsmImports } from '../../support/pkcs12-import.js';
import { forAll, mutated, resultOrTypedError } from '../../support/property.js';
import { EMAIL, KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import {
  bundle,
  CA,
  crl,
  fingerprintOf,
  gpgsmAuthority,
  issue,
  opensslAccepts,
  opensslAcceptsHead,
  opensslSignature,
  RSA,
} from '../../support/x509.js';

const NO_HOME = { GNUPGHOME: '/nonexistent' };
const p12 = (name, signer, password, ...args) =>
  box.ok('openssl', [
    'pkcs12',
    '-export',
    '-in',
    signer,
    '-inkey',
    `${signer}.key`,
    '-certfile',
    bundle(box, 'authority', 'sub'),
    '-passout',
    `pass:${password}`,
    '-out',
    name,
    ...args,
  ]);
const box = sharedSandbox(async () => {
  await gpgsmAuthority(box);
  await issue(box, 'sub', { by: 'authority', extensions: CA, type: RSA });
  await issue(box, 'rsa', { by: 'sub', type: RSA });
  await issue(box, 'ec', { by: 'sub' });
  await issue(box, 'old', { by: 'sub', key: 'ec', to: '20210101' });
  await untilGpgsmImports(async () => {
    await p12('gpgsm.p12', 'rsa', 'sesame', '-legacy');
    await box.ok('gpgsm', ['--batch', '--pinentry-mode', 'loopback', '--passphrase-fd', '0', '--import', 'gpgsm.p12'], {
      input: 'sesame\n',
    });
  });
});

async function expectGood(signer) {
  const { stock, ours } = await bothViews(box);
  const fingerprint = fingerprintOf(box, signer);
  expect([stock, ours]).toEqual([
    { mark: 'G', signer: `/CN=${signer}/O=Example`, key: fingerprint, fingerprint, primary: '' },
    stock,
  ]);
  expect(await opensslAcceptsHead(box, 'authority')).toBe(true);
}
const verdictOn = (signature, ...args) =>
  box.verdict(['--signers', 'authority', '--signature', signature, ...args, 'data']);

describe('git signs', () => {
  test.each([
    ['AES and a password beyond ASCII', 'ec', 'sésame 密', []],
    ['RC2 and 3DES, and such a password', 'rsa', 'sésame 密', ['-legacy']],
    ['AES and the empty password', 'rsa', '', []],
    ['RC2 and the empty password', 'ec', '', ['-legacy']],
    ['no MAC', 'ec', 'sesame', ['-nomac']],
    ['no encryption', 'ec', 'sesame', ['-keypbe', 'NONE', '-certpbe', 'NONE', '-macalg', 'sha512']],
  ])('from a PKCS#12 file with %s', async (_, signer, password, args) => {
    await p12('key.p12', signer, password, ...args);
    await commit(
      box,
      { 'gpg.format': 'x509', 'user.signingKey': '~/key.p12' },
      { env: { ...NO_HOME, KEYSIGN_PASSPHRASE: password } },
    );
    await expectGood(signer);
    expect((await box.call(['sign', '--key', 'key.p12'], { env: { KEYSIGN_PASSPHRASE: 'barley' } })).stderr).toMatch(
      password ? /wrong passphrase/ : /^$/,
    );
  });

  test.each([
    [
      'a PEM bundle in any order, with no gpg.format',
      () => ({ 'user.signingKey': bundle(box, 'authority', 'old', 'ec.key', 'ec', 'sub') }),
    ],
    [
      'a key and keysign.certificate',
      () => ({ 'gpg.format': 'x509', 'user.signingKey': '~/ec.key', 'keysign.certificate': bundle(box, 'sub', 'ec') }),
    ],
    [
      'a certificate, with its key in keysign.key',
      () => ({ 'user.signingKey': bundle(box, 'sub', 'ec'), 'keysign.key': '~/ec.key' }),
    ],
    [
      "the committer's address, with a PKCS#12 file in keysign.key",
      async () => ({ 'gpg.format': 'x509', 'keysign.key': (await p12('key.p12', 'ec', 'sesame')) || '~/key.p12' }),
    ],
  ])('from %s', async (_, settings) => {
    await commit(box, await settings(), { env: { ...NO_HOME, KEYSIGN_PASSPHRASE: 'sesame' } });
    await expectGood('ec');
  });

  test("from gpgsm's keybox with gpg-agent, by address or fingerprint", async () => {
    for (const name of [EMAIL, `0x${fingerprintOf(box, 'rsa').slice(-8)}`]) {
      await commit(box, { 'gpg.format': 'x509', 'user.signingKey': name }, { env: { KEYSIGN_PASSPHRASE: 'sesame' } });
      await expectGood('rsa');
    }
  });
});

test.each([
  [() => ['--key', bundle(box, 'ec.key', 'old')], /CN=old.* expired on 2021-01-01/],
  [() => ['--key', bundle(box, 'ec.key', 'rsa')], /CN=rsa.* is for another key/],
  [() => ['--key', 'ec.key', '--certificate', 'rsa'], /holds no certificate for/],
  [() => ['--key', 'ec.key', '--format', 'x509'], /needs a certificate.*keysign key csr/s],
  [() => ['--key', bundle(box, 'sub.key', 'sub')], /is not for signing/],
])('signing is refused, and says why: %#', async (args, message) => {
  expect(await box.call(['sign', ...args()])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringMatching(message),
  });
});

test('key cert makes a certificate that vouches for itself alone, and key export prints a chain', async () => {
  box.write('self', (await box.call(['key', 'cert', '--format', 'x509', 'ec.key'])).stdout);
  box.write('self.key', box.read('ec.key'));
  await box.call(['sign', '--key', 'ec.key', '--certificate', 'self', 'data']);
  expect([
    await opensslAccepts(box, 'data.p7s', 'self'),
    await box.verdict(['--signers', 'self', 'data']),
  ]).toMatchObject([true, { status: 'good', format: 'x509', signer: EMAIL }]);
  await issue(box, 'made-up', { by: 'self' });
  expect(
    (await box.verdict(['--signers', 'self', '--signature', await opensslSignature(box, 'made-up'), 'data'])).reason,
  ).toContain('is not a CA');
  expect((await box.call(['key', 'export', bundle(box, 'authority', 'ec.key', 'rsa', 'sub', 'ec')])).stdout).toBe(
    ['ec', 'sub', 'authority'].map((name) => box.read(name)).join(''),
  );
});

describe('keysign verifies', () => {
  test.each([
    ['RSA', 'rsa', []],
    ['RSA-PSS', 'rsa', ['-keyopt', 'rsa_padding_mode:pss']],
    ['ECDSA with SHA-384', 'ec', ['-md', 'sha384']],
    ['no signed attributes', 'ec', ['-noattr']],
    ['a signer named by key id', 'rsa', ['-keyid']],
    ['DER', 'ec', ['-outform', 'DER']],
  ])("OpenSSL's signature with %s", async (_, signer, args) => {
    const signature = await opensslSignature(box, signer, { chain: ['sub'], args });
    expect(await verdictOn(signature)).toMatchObject({
      status: 'good',
      signer: EMAIL,
      fingerprint: fingerprintOf(box, signer),
    });
    expect((await box.verdict(['--signers', 'authority', '--signature', signature], { input: 'other' })).status).toBe(
      'bad',
    );
  });

  test('each armor label, and no signature that carries its own data or lacks its certificate', async () => {
    const text = box.read(await opensslSignature(box, 'ec', { chain: ['sub'] }));
    for (const label of ['PKCS7', 'SIGNED MESSAGE'])
      expect((await verdictOn(box.write('labelled', text.replaceAll('CMS-', `${label}-`)))).status).toBe('good');
    expect((await verdictOn(await opensslSignature(box, 'ec', { chain: ['sub'], args: ['-nodetach'] }))).status).toBe(
      'malformed',
    );
    expect((await verdictOn(await opensslSignature(box, 'ec', { args: ['-nocerts'] }))).status).toBe('unknown-key');
  });

  test('each of several signers, and passes only if all do', async () => {
    const signature = await opensslSignature(box, 'rsa', {
      chain: ['sub'],
      args: ['-signer', 'old', '-inkey', 'old.key'],
    });
    const { stdout, status } = await box.call([
      'verify',
      '--json',
      '--signers',
      'authority',
      '--signature',
      signature,
      'data',
    ]);
    expect([status, ...stdout.match(/(?<="status":")\w+/g).sort()]).toEqual([1, 'expired', 'good']);
  });

  test('no signature whose attributes are passed off as the data', async () => {
    const [type, wrapped] = parseDerSequence(
      parseArmor(box.read(await opensslSignature(box, 'rsa', { chain: ['sub'] }))).blocks[0].data,
    );
    const members = derChildren(derChildren(wrapped, 0xa0)[0]);
    const signer = derChildren(derChildren(members.pop(), 0x31)[0]);
    const [attributes] = signer.splice(3, 1);
    const raw = (values) => values.map((value) => value.raw);
    const stripped = derSequence(
      type.raw,
      der(0xa0, derSequence(...raw(members), der(0x31, derSequence(...raw(signer))))),
    );
    expect(
      (await verify(der(0x31, attributes.content), stripped, createTrust({ signers: [box.read('authority')] }))).status,
    ).toBe('bad');
  });

  test.each([
    [
      "gpgsm's own BER",
      'GOODSIG',
      async () =>
        box.write(
          'by-gpgsm',
          `${await box.ok('gpgsm', ['--batch', '--pinentry-mode', 'loopback', '--passphrase-fd', '0', '-bsau', fingerprintOf(box, 'rsa'), '-o', '-', 'data'], { input: 'sesame\n' })}\n`,
        ),
    ],
    [
      'other data',
      'BADSIG',
      async () => box.write('other', (await box.call(['sign', '--key', bundle(box, 'rsa.key', 'rsa')])).stdout),
    ],
    ['an expired certificate', 'EXPKEYSIG', () => opensslSignature(box, 'old', { chain: ['sub'] })],
    [
      'an unknown issuer',
      'GOODSIG',
      async () =>
        (await issue(box, 'unknown', { extensions: CA })) &&
        (await issue(box, 'stray', { by: 'unknown' })) &&
        opensslSignature(box, 'stray'),
    ],
  ])("with gpgsm's status lines and exit code for %s", async (_, keyword, make) => {
    const args = ['--status-fd=1', '--verify', await make(), 'data'];
    const essentials = ({ stdout, status }) => [
      status,
      ...stdout.match(/^\[GNUPG:\] ((GOOD|BAD|EXPKEY|VALID)SIG|TRUST_).*/gm),
    ];
    const [ours, stock] = [await box.call(args), await box.run('gpgsm', args)];
    expect([essentials(ours), stock.stdout]).toEqual([essentials(stock), expect.stringContaining(keyword)]);
    expect(ours.stderr.match(/(Good signature|aka).*/g)).toEqual(stock.stderr.match(/(Good signature|aka).*/g));
  });
});

test("the hook binds the certificate's address, takes CRLs, and does not take gpgsm's trust list", async () => {
  const p = await Project.create(box, {
    settings: { 'keysign.signers': await issue(box, 'unrelated', { extensions: CA }) },
  });
  const key = {
    'gpg.format': 'x509',
    'user.signingKey': bundle(box, 'ec.key', 'ec', 'sub'),
    'gpg.x509.program': KEYSIGN,
  };
  const push = async (message) => expect((await p.as({ key: null }, 'push', 'origin', 'main')).stderr).toMatch(message);
  await p.commit({ key });
  expect(await p.statuses(['log'])).toEqual(['good']);
  await push(/untrusted/);
  await box.call(['signers', 'add', box.path('authority')], { cwd: p.server });
  await push(/new branch/);
  await p.commit({ key, email: 'pat@example.com' });
  await push(/signed by dev@example.com, committed by pat/);
  await p.do({ key }, 'commit', '--amend', '--allow-empty', '--no-edit');
  await box.ok('openssl', [
    'crl',
    '-in',
    await crl(box, 'list', 'sub', { revoke: ['ec'] }),
    '-outform',
    'DER',
    '-out',
    'list.der',
  ]);
  await p.set({ 'keysign.revoked': box.path('list.der') });
  await push(/revoked/);
  await p.set({ 'keysign.revoked': [] });
  await box.call(['signers', 'remove', '--compromised', box.path('ec')], { cwd: p.server });
  await push(/CN=ec.* is revoked by/);

  const twice = box.script(
    'twice',
    `openssl cms -sign -binary -outform PEM -signer ~/rsa -inkey ~/rsa.key -signer ~/ec -inkey ~/ec.key | sed 's/CMS-/SIGNED MESSAGE-/'; printf '\\n[GNUPG:] SIG_CREATED \\n' >&2`,
  );
  await p.commit({ key: { ...key, 'gpg.x509.program': twice } });
  await push(/exactly one signature/);
});

describe('damaged input', () => {
  const binary = (name) => parseArmor(box.read(name)).blocks[0].data;

  test('a signature gets a verdict, and is never good for other data or another signer', async () => {
    const trust = createTrust({ signers: [box.read('authority')] });
    const samples = [
      binary(await opensslSignature(box, 'ec', { chain: ['sub'] })),
      binary(
        await opensslSignature(box, 'rsa', { chain: ['sub'], args: ['-noattr', '-keyopt', 'rsa_padding_mode:pss'] }),
      ),
    ];
    await forAll(
      [mutated(...samples)],
      async (signature) => {
        const { status, signer } = await verify(box.bytes('data'), signature, trust);
        expect([
          status === 'good' ? signer : EMAIL,
          (await verify('other', signature, trust)).status === 'good',
        ]).toEqual([EMAIL, false]);
      },
      1200,
    );
    expect((await verify('x', Buffer.from('3080'.repeat(100), 'hex'), trust)).reason).toContain('more than 64 deep');
  });

  test('a certificate or CRL gives a verdict or a typed error, and a damaged CRL never clears a revoked signer', async () => {
    const signature = box.read(await opensslSignature(box, 'ec', { chain: ['sub'] }));
    const judge = (contents) => resultOrTypedError(() => verify(box.bytes('data'), signature, createTrust(contents)));
    await forAll([mutated(binary('authority'))], (anchor) => judge({ signers: [anchor] }), 500);
    const list = binary(await crl(box, 'list', 'sub', { revoke: ['ec'] }));
    // Damage to the issuer's name makes it another authority's list.
    const issuer = derChildren(parseDerSequence(list)[0]).filter(({ tag }) => tag === 0x30)[1].raw;
    await forAll(
      [mutated(list).filter((data) => data.includes(issuer))],
      async (data) =>
        expect((await judge({ signers: [box.read('authority')], revoked: [data] }))?.status).not.toBe('good'),
      500,
    );
  });

  test('a PKCS#12 file gives a typed error or a key', async () => {
    await p12('a.p12', 'ec', 'sesame', '-legacy', '-iter', '1', '-nomac');
    await p12('b.p12', 'ec', 'sesame', '-iter', '1');
    await forAll(
      [mutated(box.bytes('a.p12'), box.bytes('b.p12'))],
      (data) => resultOrTypedError(async () => sign('x', await importKey(data, { passphrase: 'sesame' }))),
      500,
    );
  });
});
