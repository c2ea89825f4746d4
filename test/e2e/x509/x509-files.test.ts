// X.509 keys and certificates in the forms in which authorities hand them out.
import { describe, expect, test } from 'vitest';
import { der, derChildren, derSequence, parseDerSequence } from '../../../src/encoding/der.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { bundle, CA, fingerprintOf, issue, LEAF, opensslAccepts, opensslSignature } from '../../support/x509.js';

const box = sharedSandbox(async () => {
  await issue(box, 'root', { extensions: CA });
  await issue(box, 'sub', { by: 'root', extensions: CA });
  await issue(box, 'leaf', { by: 'sub' });
  await opensslSignature(box, 'leaf', { chain: ['sub'] });
});
const openssl = (line) => box.ok('openssl', line.split(' '));
const verdictWith = (signers, signature = 'leaf.p7s') =>
  box.verdict(['--signers', signers, '--signature', signature, 'data']);
const sign = (line, options) =>
  box.call(['sign', '--format', 'x509', ...line.split(' ')], { input: box.bytes('data'), ...options });
async function signature(line, options) {
  const { stdout, stderr, status } = await sign(line, options);
  expect(status, stderr).toBe(0);
  return box.write('own.p7s', stdout);
}

describe('a PKCS#7 file', () => {
  test.each([
    ['DER', (data) => data],
    ['PEM', (data) => data],
    ['PEM', (data) => data.toString().replaceAll('PKCS7', 'CERTIFICATE')],
  ])('in %s is a chain, a trust file and something to add (%#)', async (form, rewrite) => {
    for (const [name, certificates] of [
      ['chain.p7b', '-certfile sub -certfile leaf -certfile root'],
      ['root.p7b', '-certfile root'],
    ]) {
      await openssl(`crl2pkcs7 -nocrl ${certificates} -outform ${form} -out ${name}`);
      box.write(name, rewrite(box.bytes(name)));
    }
    expect(await opensslAccepts(box, await signature('--key leaf.key --certificate chain.p7b'), 'root')).toBe(true);
    expect((await verdictWith('root.p7b')).status).toBe('good');
    const { stderr } = await box.call(['signers', 'add', '--signers', box.write('added', ''), 'chain.p7b']);
    expect(stderr).toMatch(/CN=root.* only completes the chain/);
    expect(box.read('added').match(/BEGIN/g)).toHaveLength(1);
  });

  test('that is a signature trusts nobody', async () => {
    const { status, stderr } = await box.call(['verify', '--signers', 'leaf.p7s', '--signature', 'leaf.p7s', 'data']);
    expect([status, stderr]).toEqual([2, expect.stringContaining('it is a signature')]);
  });
});

test.each([
  ['-trustout', 'good'],
  ['-addtrust emailProtection', 'good'],
  ['-addtrust serverAuth', 'untrusted'],
  ['-addreject emailProtection', 'untrusted'],
  ['-addreject serverAuth -addtrust anyExtendedKeyUsage', 'good'],
])('a TRUSTED CERTIFICATE made with %s is %s, listed or added', async (options, status) => {
  await openssl(`x509 -in root ${options} -out trusted`);
  expect(await opensslAccepts(box, 'leaf.p7s', 'trusted')).toBe(status === 'good');
  await box.call(['signers', 'add', '--signers', box.write('added', ''), './trusted']);
  expect([(await verdictWith('trusted')).status, (await verdictWith('added')).status]).toEqual([status, status]);
});

test.each([
  ['/CN=Old', 'good'],
  ['/CN=Dev/emailAddress=dev@example.com', 'untrusted'],
])('a self-signed version 1 certificate for %s makes what it issues %s', async (subject, status) => {
  await openssl(`req -new -key root.key -subj ${subject} -out old.csr`);
  await openssl('x509 -req -in old.csr -signkey root.key -out old');
  box.write('old.key', box.read('root.key'));
  await issue(box, 'young', { by: 'old' });
  expect((await verdictWith('old', await opensslSignature(box, 'young'))).status).toBe(status);
});

describe('a key for RSA-PSS', () => {
  const limited = ['rsa_pss_keygen_md:sha384', 'rsa_pss_keygen_mgf1_md:sha384', 'rsa_pss_keygen_saltlen:60'];

  test.each([[[]], [limited.flatMap((option) => ['-pkeyopt', option])]])(
    'signs that way, and no other (%#)',
    async (options) => {
      await issue(box, 'pss', { by: 'root', type: ['-algorithm', 'RSA-PSS', ...options] });
      const own = await signature('--key pss.key --certificate pss');
      expect([await opensslAccepts(box, own, 'root'), (await verdictWith('root', own)).status]).toEqual([true, 'good']);
      expect((await box.call(['sign', '--format', 'ssh', '--key', 'pss.key'])).stderr).toContain('RSA-PSS only');
    },
  );

  test('does not make a PKCS#1 v1.5 signature good', async () => {
    await issue(box, 'pss', { by: 'root', type: ['-algorithm', 'RSA-PSS'] });
    box.write('plain.key', (await openssl('rsa -in pss.key -traditional')).replaceAll('RSA-PSS', 'RSA'));
    const serial = (await openssl('x509 -in pss -noout -serial')).replace('serial=', '0x');
    await openssl(`req -x509 -key plain.key -subj /O=Example/CN=root -set_serial ${serial} -out plain`);
    const plain = await opensslSignature(box, 'plain', { chain: ['pss'], args: ['-nocerts'] });
    expect(await verdictWith('root', plain)).toMatchObject({
      status: 'bad',
      reason: expect.stringContaining('RSA-PSS only'),
    });
  });
});

test('of the keys in a PKCS#12 file, the one that may sign does, and two such are refused', async () => {
  await issue(box, 'mail', { by: 'sub', extensions: ['keyUsage = keyAgreement'] });
  await issue(box, 'second', { by: 'sub' });
  // OpenSSL writes one key to a file, so the parts of several files are joined.
  async function joined(...names) {
    const parts = [];
    for (const name of names)
      await openssl(`pkcs12 -export -inkey ${name}.key -in ${name} -nomac -passout pass:x -out ${name}.p12`);
    const files = names.map((name) => parseDerSequence(box.bytes(`${name}.p12`)));
    for (const [, safe] of files) parts.push(...parseDerSequence(derChildren(derChildren(safe)[1], 0xa0)[0].content));
    const [[version, safe]] = files;
    const content = der(0xa0, der(4, derSequence(...parts.map(({ raw }) => raw))));
    return box.write('joined.p12', derSequence(version.raw, derSequence(derChildren(safe)[0].raw, content)));
  }
  const options = { env: { KEYSIGN_PASSPHRASE: 'x' } };
  const own = await signature(`--key ${await joined('mail', 'leaf')}`, options);
  expect(await verdictWith('sub', own)).toMatchObject({ status: 'good', fingerprint: fingerprintOf(box, 'leaf') });
  // The one that an envelope names decrypts it.
  const decrypt = async (certificate) => {
    const { bytes: input } = await box.call(['encrypt', '--to', certificate, 'data']);
    return box.call(['decrypt', '--key', 'joined.p12'], { ...options, input });
  };
  expect((await decrypt('mail')).stdout).toBe(box.read('data'));
  // If it names an older certificate, the one key that is for encryption is tried.
  await issue(box, 'older', { by: 'sub', key: 'mail', extensions: ['keyUsage = keyAgreement'] });
  expect((await decrypt('older')).stdout).toBe(box.read('data'));
  expect((await sign(`--key ${await joined('second', 'leaf')}`, options)).stderr).toContain(
    'several have a certificate',
  );
  expect((await decrypt('mail')).stderr).toContain('names the certificate of none');
});

describe('of two certificates for one key', () => {
  test('the one that is named signs', async () => {
    await issue(box, 'club', {
      by: 'sub',
      key: 'leaf',
      from: '20210101',
      extensions: ['subjectAltName = email:dev@club.example'],
    });
    const settings = ['key=leaf.key', 'certificate=leaf', 'certificate=club'].map(
      (one) => `'keysign.${one.replace('=', `=${box.dir}/`)}'`,
    );
    const options = { env: { GIT_CONFIG_PARAMETERS: settings.join(' ') } };
    for (const [name, expected] of [
      ['dev@example.com', 'leaf'],
      [fingerprintOf(box, 'leaf'), 'leaf'],
      ['./leaf', 'leaf'],
      ['dev@club.example', 'club'],
    ])
      expect((await verdictWith('sub', await signature(`--key ${name}`, options))).fingerprint, name).toBe(
        fingerprintOf(box, expected),
      );
  });

  test('a lapsed one does not hide its renewal from a signer who is named by key id', async () => {
    await issue(box, 'lapsed', { by: 'sub', key: 'leaf', to: '20210101', extensions: LEAF });
    await box.ok('sh', ['-c', 'cp leaf renewed && cp leaf.key renewed.key']);
    const byKeyId = await opensslSignature(box, 'renewed', { args: ['-keyid', '-nocerts'] });
    expect((await verdictWith(bundle(box, 'sub', 'lapsed'), byKeyId)).status).toBe('expired');
    expect((await verdictWith(bundle(box, 'sub', 'lapsed', 'leaf'), byKeyId)).status).toBe('good');
  });
});

test('keysign.requireCrl holds for verify, and is off by default', async () => {
  const env = { GIT_CONFIG_PARAMETERS: "'keysign.requireCrl=true'" };
  const verdict = await box.verdict(['--signers', 'root', '--signature', 'leaf.p7s', 'data'], { env });
  expect([verdict.status, (await verdictWith('root')).status]).toEqual(['untrusted', 'good']);
});

test('a PKCS#8 key that asks for endless work is refused at once', async () => {
  await openssl('pkcs8 -topk8 -in leaf.key -passout pass:x -outform DER -out slow');
  const slow = box.bytes('slow');
  const options = { env: { KEYSIGN_PASSPHRASE: 'x' } };
  await signature('--key ./slow --certificate leaf', options);
  const [algorithm, content] = parseDerSequence(slow);
  const [scheme, parameters] = derChildren(algorithm);
  const [kdf, cipher] = derChildren(parameters);
  const [salt, , ...rest] = derChildren(derChildren(kdf)[1]);
  const settings = derSequence(salt.raw, der(2, Buffer.from('7fffffff', 'hex')), ...rest.map(({ raw }) => raw));
  const endless = derSequence(scheme.raw, derSequence(derSequence(derChildren(kdf)[0].raw, settings), cipher.raw));
  box.write('slow', derSequence(endless, content.raw));
  expect((await sign('--key ./slow --certificate leaf', options)).stderr).toContain(
    '2147483647 iterations, and the limit is',
  );
});
