import { createDecipheriv, createPrivateKey, randomBytes, X509Certificate } from 'node:crypto';
import { mkdirSync, readdirSync, statSync, truncateSync } from 'node:fs';
import { generateKey } from 'openpgp';
import { describe, expect, test } from 'vitest';
import { unpadOaep, unpadPkcs1 } from '../../../src/envelope/rsa-padding.js';
import {
  CONTENT,
  cbcEnvelope,
  DATA,
  flipped,
  gcmEnvelope,
  OAEP,
  oid,
  openssl,
  pkcs1Block,
  rawRsa,
  recipient,
  recipientFor,
  sequence,
  tlv,
  transport,
  unopenable,
} from '../../support/envelopes.js';
import { useGnupg } from '../../support/gpg.js';
import { untilGpgsmImports } from '../../support/pkcs12-import.js';
import { KEYSIGN, sharedSandbox, until } from '../../support/sandbox.js';
import { sshKey, startSshAgent } from '../../support/ssh.js';
import { answerRequest, bundle, issue, trustInGpgsm } from '../../support/x509.js';

const TYPES = { rsa: 'rsa:2048', p256: 'P-256', p384: 'P-384', p521: 'P-521', brainpool: 'brainpoolP256r1' };
const NAMES = Object.keys(TYPES);
/** Several chunks, and not a whole number of blocks or of lines. */
const LARGE = randomBytes(600_001);
const KEY = randomBytes(32);
const box = sharedSandbox(async () => {
  for (const [name, type] of Object.entries({ ...TYPES, other: 'rsa:2048', other256: 'P-256' }))
    await recipient(box, name, type);
  box.write('large', LARGE);
});
const call = (line, options) => box.call(line.split(' '), options);
const decrypt = (input, more = '--key rsa.key', env = {}) => call(`decrypt ${more}`, { input, env });
const encrypt = async (options, input = CONTENT) => (await call(`encrypt ${options}`, { input })).bytes;
const own = () => recipientFor(box.read('rsa'), KEY);
const OPENED = { status: 0, stdout: CONTENT.toString() };
const failure = (pattern) => ({ status: 2, stdout: '', stderr: expect.stringMatching(pattern) });
const UNAUTHENTICATED =
  'keysign: warning: stdin is not authenticated, so anyone could have changed its content unnoticed\n';

async function byOpenssl(line, data = 'data') {
  const [command, ...options] = line.split(' ');
  await openssl(box, `${command} -encrypt -binary -in ${data} -out made ${options.join(' ')}`);
  return box.bytes('made');
}

describe('with the stock tools', () => {
  test.each(['der', 'pem', 'smime'])(
    'OpenSSL opens %s for each recipient, from a file or from a pipe',
    async (form) => {
      const to = `--form ${form} ${NAMES.map((name) => `--to ${name}`).join(' ')}`;
      expect(await call(`encrypt ${to} --output from-file large`)).toMatchObject({ status: 0, stdout: '', stderr: '' });
      box.write('from-pipe', await encrypt(to, LARGE));
      for (const [index, name] of NAMES.entries()) {
        const file = index % 2 ? 'from-pipe' : 'from-file';
        await openssl(box, `cms -decrypt -inform ${form} -in ${file} -recip ${name} -inkey ${name}.key -out out`);
        expect(box.bytes('out').equals(LARGE), name).toBe(true);
        const { bytes, stderr } = await call(`decrypt --key ${name}.key ${file}`);
        expect([bytes.equals(LARGE), stderr], name).toEqual([true, '']);
      }
    },
  );

  test.each([0, 1, 127, 128, 65_536])('%i bytes give the DER that OpenSSL would write', async (size) => {
    box.write('sized', LARGE.subarray(0, size));
    await call('encrypt --to p256 --to rsa --output sized.p7m sized');
    const text = await openssl(box, 'cms -cmsout -inform DER -in sized.p7m -outform PEM');
    expect(box.bytes('sized.p7m').toString('base64')).toBe(text.replace(/-----.*|\n/g, ''));
    expect(await call('decrypt --key p256.key sized.p7m')).toMatchObject({ status: 0, bytes: box.bytes('sized') });
  });

  test('it writes AES-256-GCM, with OAEP and ECDH', async () => {
    await call('encrypt --to rsa --to p384 --output shown data');
    expect(await openssl(box, 'asn1parse -inform DER -in shown')).toMatch(
      /authEnvelopedData.*rsaesOaep.*stdDH-sha384kdf.*aes256-wrap.*aes-256-gcm/s,
    );
  });

  test.each(NAMES)("it opens OpenSSL's default, streamed and authenticated envelopes for %s", async (name) => {
    const key = `--key ${name}.key --certificate ${name}`;
    expect(await decrypt(await byOpenssl(`cms other other256 ${name}`), key)).toMatchObject({
      ...OPENED,
      stderr: UNAUTHENTICATED,
    });
    expect(await decrypt(await byOpenssl(`cms -aes-128-gcm -keyid -outform PEM ${name}`), key)).toMatchObject({
      ...OPENED,
      stderr: '',
    });
    const streamed = await byOpenssl(`cms -aes-256-gcm -stream -outform DER other other256 ${name}`, 'large');
    expect((await decrypt(streamed, `--key ${name}.key`)).bytes.equals(LARGE)).toBe(true);
  });

  test.each([
    ['rsa', 'smime rsa'],
    ['rsa', 'smime -stream -aes192 -outform PEM rsa'],
    ['rsa', 'smime -crlfeol -aes128 -subject Hello -to dev@example.com rsa'],
    ['rsa', 'cms -stream -aes256 -pwri_password sesame rsa'],
    ['rsa', 'cms -aes-192-gcm -recip rsa -keyopt rsa_padding_mode:oaep'],
    ['rsa', 'cms -recip rsa -keyopt rsa_padding_mode:oaep -keyopt rsa_oaep_md:sha256'],
    [
      'rsa',
      'cms -recip rsa -keyopt rsa_padding_mode:oaep -keyopt rsa_oaep_md:sha512 -keyopt rsa_mgf1_md:sha1 -keyopt rsa_oaep_label:0102',
    ],
    ['p256', 'cms -aes192 -recip p256 -keyopt ecdh_kdf_md:sha224'],
    ['p256', 'cms -aes256 -recip p256 -keyopt ecdh_kdf_md:sha256 -keyopt ecdh_cofactor_mode:1'],
  ])('with the key %s, it opens: openssl %s', async (name, line) => {
    expect(await decrypt(await byOpenssl(line), `--key ${name}.key`)).toMatchObject(OPENED);
  });

  test("it opens gpgsm's envelopes, and says that a key in gpg-agent only signs", async () => {
    useGnupg(box);
    await trustInGpgsm(box, 'rsa');
    const gpgsm = (line, options) => box.ok('gpgsm', ['--batch', '--disable-crl-checks', ...line.split(' ')], options);
    for (const options of ['', ' --armor', ' --base64', ' --cipher-algo 3DES']) {
      await gpgsm(`--yes --output by-gpgsm --recipient /CN=rsa${options} --encrypt large`);
      expect((await call('decrypt --key rsa.key by-gpgsm')).bytes.equals(LARGE), options).toBe(true);
    }
    await untilGpgsmImports(async () => {
      await openssl(box, 'pkcs12 -export -legacy -inkey rsa.key -in rsa -passout pass: -out gpgsm.p12');
      await gpgsm('--pinentry-mode loopback --passphrase-fd 0 --import gpgsm.p12', { input: '\n' });
    });
    expect(await call('decrypt --key rsa by-gpgsm')).toMatchObject(
      failure(/only signs\n.*a file, a PKCS#11 token or a TPM/),
    );
  });
});

describe('a failure', () => {
  test('looks the same for damaged content, bad padding, a content key of another length and a wrong key', async () => {
    const [damaged, ...others] = unopenable(box.read('rsa'), box.read('other'));
    const expected = await decrypt(damaged);
    expect(expected).toMatchObject(failure(/it is damaged, or is not for this key/));
    for (const envelope of [...others, await encrypt('--to p256')]) expect(await decrypt(envelope)).toEqual(expected);
    expect(await decrypt(await encrypt('--to other256'), '--key p256.key')).toEqual(expected);
    expect(await decrypt(flipped(cbcEnvelope([own()], KEY), -17))).toEqual(expected);
    expect(await decrypt(gcmEnvelope([own()], KEY))).toMatchObject(OPENED);
  });

  test('does not come from bad RSA padding itself, so CBC content may seem to open, and does so each time', async () => {
    const bad = transport(rawRsa(box.read('rsa'), flipped(pkcs1Block(KEY), 1)));
    // The key that takes the place of the badly padded one, found as only the holder of the block can.
    const substitute = unpadPkcs1(flipped(pkcs1Block(KEY), 1), 32);
    const lucky = cbcEnvelope([bad], substitute);
    const expected = await decrypt(cbcEnvelope([own()], KEY));
    expect(expected).toMatchObject({
      ...OPENED,
      stderr: expect.stringMatching(/not authenticated.*\n.*may give garbage/),
    });
    for (let again = 0; again < 2; again++) expect(await decrypt(lucky)).toEqual(expected);
  });

  test('gives a block another substitute under each padding, so that comparing two shows nothing', async () => {
    const block = flipped(pkcs1Block(KEY), 1);
    const [encrypted, substitute] = [rawRsa(box.read('rsa'), block), unpadPkcs1(block, 32)];
    expect(await decrypt(gcmEnvelope([transport(encrypted)], substitute))).toMatchObject(OPENED);
    expect(await decrypt(gcmEnvelope([transport(encrypted, OAEP)], substitute))).toMatchObject(failure(/is damaged/));
    const usual = { hash: 'sha1', maskHash: 'sha1', label: Buffer.alloc(0) };
    const changes = [{}, { hash: 'sha256' }, { maskHash: 'sha256' }, { label: Buffer.of(0) }];
    expect(new Set(changes.map((change) => unpadOaep(block, 32, { ...usual, ...change }).toString('hex'))).size).toBe(
      4,
    );
  });

  test("does not depend on whether another recipient's padding is right", async () => {
    const guesses = [pkcs1Block(randomBytes(32)), flipped(pkcs1Block(KEY), 1)];
    for (const guess of guesses.map((block) => transport(rawRsa(box.read('rsa'), block))))
      for (const recipients of [
        [guess, own()],
        [own(), guess, own()],
      ])
        expect(await decrypt(gcmEnvelope(recipients, KEY))).toMatchObject(OPENED);
  });

  test('comes where two recipients both give CBC content with good padding', async () => {
    const iv = randomBytes(16);
    const ciphertext = cbcEnvelope([], KEY, { iv }).subarray(-32);
    const padsWell = (key) =>
      createDecipheriv('aes-256-cbc', key, iv).setAutoPadding(false).update(ciphertext)[31] === 1;
    let rival = randomBytes(32);
    while (!padsWell(rival)) rival = randomBytes(32);
    const envelope = cbcEnvelope([recipientFor(box.read('rsa'), rival), own()], KEY, { iv });
    expect(await decrypt(envelope)).toMatchObject(failure(/cannot tell which recipient.*\n.*--certificate/));
  });

  test('releases nothing, and leaves files as they were', async () => {
    mkdirSync(box.path('place'));
    box.write('place/old', 'old', 0o644);
    const envelope = await encrypt('--to p256', LARGE);
    for (const damaged of [flipped(envelope, -1), flipped(envelope, -100), envelope.subarray(0, -1)])
      for (const output of ['-', 'place/old', 'place/new'])
        expect(await decrypt(damaged, `--key p256.key --output ${output}`)).toMatchObject(failure(/damaged|cut short/));
    expect([readdirSync(box.path('place')), box.read('place/old')]).toEqual([['old'], 'old']);
    expect(await decrypt(envelope, '--key p256.key --output place/old')).toMatchObject({ status: 0, stdout: '' });
    expect([box.bytes('place/old').equals(LARGE), statSync(box.path('place/old')).mode & 0o777]).toEqual([true, 0o600]);
  });

  test('by a kill while it reads, or by Ctrl-C while it writes, leaves no file', async () => {
    mkdirSync(box.path('killed'));
    const reading = box.start(KEYSIGN, 'decrypt --key p256.key --output killed/out'.split(' '));
    const envelope = await encrypt('--to p256', LARGE);
    await new Promise((sent) => reading.child.stdin.write(envelope.subarray(0, -1), sent));
    reading.child.kill('SIGKILL');
    await reading.done;
    expect(readdirSync(box.path('killed'))).toEqual([]);

    truncateSync(box.write('sparse', ''), 2 ** 31);
    for (const signal of ['SIGINT', 'SIGQUIT']) {
      const line = 'ulimit -c 0; exec "$0" encrypt --to p256 --output killed/out sparse';
      const writing = box.start('sh', ['-c', line, KEYSIGN]);
      await until(() => readdirSync(box.path('killed')).length > 0, 'the unfinished file');
      writing.child.kill(signal);
      expect([(await writing.done).signal, readdirSync(box.path('killed'))]).toEqual([signal, []]);
    }
  });
});

describe('odd envelopes', () => {
  const attribute = (type) => sequence(oid('2a864886f70d010903'), tlv(0x31, type));
  const SIGNED = oid('2a864886f70d010702');
  const nested = (depth) => (depth === 0 ? tlv(4) : tlv(0x24, nested(depth - 1)));

  test.each([
    ['authenticated attributes', { attributes: attribute(DATA) }],
    ['unauthenticated attributes', { after: tlv(0xa2, attribute(SIGNED)) }],
    ['a tag of the default length', { tagBytes: 12, stated: '' }],
    ['a full tag whose length is not stated', { stated: '' }],
  ])('one with %s opens', async (_, options) => {
    expect(await decrypt(gcmEnvelope([own()], KEY, options))).toMatchObject({ ...OPENED, stderr: '' });
  });

  test.each([
    ['attributes that the tag does not cover', { attributes: attribute(DATA), covered: null }, /it is damaged/],
    ['its attributes taken away', { covered: attribute(DATA) }, /it is damaged/],
    ['attributes that give another type', { attributes: attribute(SIGNED) }, /another kind of content/],
    ['another type', { type: SIGNED }, /another kind of content/],
    ['a short tag', { tagBytes: 11 }, /tag has 11 bytes, which is too few/],
    ['no tag', { tagBytes: 0 }, /tag has 0 bytes/],
    ['a shorter tag than it states', { tagBytes: 12, stated: '020110' }, /tag has 12 bytes/],
    ['a short nonce', { nonce: randomBytes(4) }, /nonce is not 12 to 64/],
    ['CBC in place of GCM', { cipherOid: '60864801650304012a' }, /its cipher is not AES-GCM/],
    ['no content', { content: '' }, /holds no content/],
    ['pieces nested too deep', { content: tlv(0xa0, nested(8)) }, /more than 8 deep/],
    ['crumbs', { content: tlv(0xa0, '0400'.repeat(10_001)) }, /more than 10000 ASN.1 values/],
    ['large attributes', { after: tlv(0xa2, Buffer.alloc(2 ** 20 + 1)) }, /larger than 1 MiB/],
  ])('one with %s is refused', async (_, options, pattern) => {
    expect(await decrypt(gcmEnvelope([own()], KEY, options))).toMatchObject(failure(pattern));
  });

  test('so are GCM without a tag, broken blocks, too many recipients, and what is no envelope', async () => {
    const pem = await encrypt('--to rsa --form pem');
    for (const [envelope, pattern] of [
      [cbcEnvelope([own()], KEY, { cipherOid: '60864801650304012e' }), /has no tag/],
      [cbcEnvelope([own()], KEY, { cut: 1 }), /whole blocks/],
      [gcmEnvelope(Array(33).fill(own()), KEY), /tries at most 32\n.*--certificate/],
      [gcmEnvelope(Array(1001).fill(transport('01')), KEY), /1001 recipients, and the limit is 1000/],
      [Buffer.concat([gcmEnvelope([own()], KEY), Buffer.of(0)]), /more data follows/],
      [Buffer.concat([pem, pem]), /a second envelope/],
      [pem.subarray(0, -10), /END line is missing/],
      [await byOpenssl('cms -pwri_password sesame'), /for no RSA or elliptic curve certificate/],
      [await openssl(box, 'cms -sign -nodetach -in data -signer p256 -inkey p256.key'), /signed, and not encrypted/],
      ['-----BEGIN PGP MESSAGE-----\n', /OpenPGP message\n.*gpg --decrypt/],
      [pem.toString().replaceAll('\n', '\r'), /carriage return alone/],
      [CONTENT, /stdin: it is not a CMS envelope/],
      ['', /stdin: it is empty/],
    ])
      expect(await decrypt(envelope)).toMatchObject(failure(pattern));
    expect(await decrypt(gcmEnvelope(Array(32).fill(own()), KEY))).toMatchObject(OPENED);
  });

  test("a sender's point that is not on the curve never reaches the key", async () => {
    const envelope = await encrypt('--to p256');
    const point = envelope.indexOf(Buffer.from('03420004', 'hex'));
    expect(await decrypt(flipped(envelope, point + 10), '--key p256.key')).toMatchObject(
      failure(/point.*not on P-256/),
    );
  });

  test.each(['pem', 'smime'])('%s opens however it was saved', async (form) => {
    const text = (await encrypt(`--to p256 --form ${form}`)).toString();
    const utf16 = Buffer.from(`\ufeff${text}`, 'utf16le');
    const quoted = form === 'pem' ? [`Here it is:\n\n${text}-- \nDev\n`] : [];
    for (const saved of [
      text.replaceAll('\n', '\r\n'),
      `\ufeff${text}`,
      utf16,
      Buffer.from(utf16).swap16(),
      `\n${text}\n\n`,
      text.trimEnd(),
      ...quoted,
    ])
      expect(await decrypt(saved, '--key p256.key')).toMatchObject(OPENED);
  });
});

describe('a mail', () => {
  const TYPE = 'Content-Type: application/pkcs7-mime';
  const mail = (headers, body) => Buffer.concat([Buffer.from(`${headers}\r\n\r\n`), Buffer.from(body)]);

  test.each([
    ['Content-Type: application/octet-stream; name=smime.p7m', 'base64'],
    [`${TYPE}; name="a\\"b.p7m" (a comment)`, 'base64'],
    [`From dev Sat Jan 2\r\nSubject : \x1b$B$3\x1b(B\r\n${TYPE}`, 'base64'],
    [`${TYPE}\r\nContent-Transfer-Encoding: binary`, null],
  ])('opens under the headers %j', async (headers, encoding) => {
    const envelope = gcmEnvelope([own()], KEY);
    expect(await decrypt(mail(headers, encoding ? envelope.toString(encoding) : envelope))).toMatchObject(OPENED);
  });

  test('is refused if the envelope is not its whole body', async () => {
    const body = gcmEnvelope([own()], KEY).toString('base64');
    expect(await decrypt(mail(TYPE, `${body}\n-- \nDev\n`))).toMatchObject(failure(/text follows it/));
    expect(
      await decrypt(mail('Content-Type: multipart/mixed; boundary=b', `--b\n${TYPE}\n\n${body}\n--b--\n`)),
    ).toMatchObject(failure(/not a CMS envelope/));
  });
});

describe('keys and certificates', () => {
  test('an output that names a descriptor keeps what its file has', async () => {
    box.write('logged.p7m', await encrypt('--to rsa', 'later\n'));
    box.write('log', 'earlier\n');
    await box.ok('sh', ['-c', '"$0" decrypt --key rsa.key --output /proc/self/fd/1 logged.p7m >>log', KEYSIGN]);
    expect(box.read('log')).toBe('earlier\nlater\n');
  });

  test('the output replaces no private key in a binary form either, but may replace a certificate', async () => {
    const key = createPrivateKey(box.read('p256.key'));
    await openssl(box, 'pkcs12 -export -inkey p256.key -in p256 -passout pass:x -out locked.p12');
    const input = gcmEnvelope([own()], KEY);
    const pair = await generateKey({ userIDs: [{ email: 'dev@example.com' }], format: 'binary' });
    for (const bytes of [
      pair.privateKey,
      box.bytes('locked.p12'),
      key.export({ format: 'der', type: 'sec1' }),
      key.export({ format: 'der', type: 'pkcs8' }),
      key.export({ format: 'der', type: 'pkcs8', cipher: 'aes-128-cbc', passphrase: 'x' }),
    ]) {
      box.write('binary', bytes);
      expect(await decrypt(input, '--key rsa.key --output binary')).toMatchObject(failure(/replace a private key/));
    }
    for (const bytes of [new X509Certificate(box.read('p256')).raw, pair.publicKey, input]) {
      box.write('binary', bytes);
      expect((await decrypt(input, '--key rsa.key --output binary')).status).toBe(0);
    }
    expect(await call('encrypt --to locked.p12 data')).toMatchObject(
      failure(/locked.p12 is locked.*\n.*certificate alone/),
    );
  });

  test.each([
    ['expired on 2021', { to: '20210101', extensions: ['keyUsage = keyAgreement'] }],
    ['is not valid until 2080', { from: '20800101', extensions: ['keyUsage = keyAgreement'] }],
    ['is not for encryption', {}],
    ['is not for encryption', { extensions: ['keyUsage = keyEncipherment'] }],
    ['is not for encryption', { key: 'rsa', extensions: ['keyUsage = keyAgreement'] }],
    ['is not for encryption', { extensions: ['extendedKeyUsage = serverAuth'] }],
    ['has a critical extension', { extensions: ['1.2.3.4 = critical, ASN1:NULL'] }],
    ['has a weak key: RSA-1024', { key: undefined, type: ['-algorithm', 'RSA', '-pkeyopt', 'bits:1024'] }],
    ['has a key that keysign cannot encrypt to: Ed25519', { key: undefined, type: ['-algorithm', 'ed25519'] }],
  ])('encrypt refuses a certificate that %s (%j)', async (text, options) => {
    await issue(box, 'unfit', { key: 'p256', ...options });
    expect(await call('encrypt --to rsa --to unfit --output none data')).toMatchObject(
      failure(`CN=unfit[^"]*" ${text}`),
    );
    expect(box.has('none')).toBe(false);
  });

  test('encrypt takes a chain, but no file of several people, no bare key and no output over its input', async () => {
    await issue(box, 'leaf', { by: 'p384', key: 'p256', extensions: ['keyUsage = keyAgreement'] });
    const envelope = await encrypt(`--to ${bundle(box, 'p384', 'leaf')}`);
    expect(await decrypt(envelope, '--key p256.key --certificate leaf')).toMatchObject(OPENED);
    expect(await decrypt(envelope, '--key p256.key --certificate p256')).toMatchObject(
      failure(/not for the certificate/),
    );
    expect(await decrypt(envelope, '--key p384.key')).toMatchObject(failure(/not for this key/));
    for (const [options, pattern] of [
      [`--to ${bundle(box, 'rsa', 'p256')}`, /several certificates/],
      ['--to rsa.key', /no X.509 certificate in rsa.key/],
      ['--to missing', /no certificate file at .*missing\n.*--to/],
      ['--to rsa --output data', /would replace the input/],
      ['--to rsa --output rsa.key', /would replace a private key/],
      ['--to rsa --output missing/out', /cannot write .*no such file/],
    ])
      expect(await call(`encrypt ${options} data`)).toMatchObject(failure(pattern));
    truncateSync(box.write('huge', ''), 2 ** 36);
    expect(await call('encrypt --to rsa huge')).toMatchObject(failure(/larger than 65535 MiB/));
  });

  test('key cert and key csr give a certificate for encryption only with --decrypt', async () => {
    await call('key generate --decrypt --no-passphrase new');
    for (const key of ['new', 'rsa.key']) {
      box.write('plain', (await call(`key cert --format x509 ${key}`)).stdout);
      expect(await call('encrypt --to plain')).toMatchObject(failure(/not for encryption\n.*key csr --decrypt/));
      box.write('own', (await call(`key cert --format x509 --decrypt ${key}`)).stdout);
      box.write('request.pem', (await call(`key csr --decrypt ${key}`)).stdout);
      await answerRequest(box, 'p384', 'answer');
      for (const certificate of ['own', 'answer'])
        expect(await decrypt(await encrypt(`--to ${certificate}`), `--key ${key}`)).toMatchObject(OPENED);
      expect((await call(`sign --key ${key} --certificate own`)).status).toBe(0);
    }
    await sshKey(box, 'edwards');
    for (const line of [
      'key csr --decrypt edwards',
      'key generate --decrypt --type ed25519 none',
      'decrypt --key edwards',
    ])
      expect(await call(line, { input: await encrypt('--to rsa') })).toMatchObject(failure(/cannot decrypt/));
  });

  test("the key comes from the settings, and an ssh-agent's copy does not hide it", async () => {
    const envelope = await encrypt('--to p521');
    expect(await call('decrypt', { input: envelope })).toMatchObject(failure(/no key is named/));
    const { env } = await startSshAgent(box);
    await box.ok('ssh-add', ['p521.key'], { env });
    expect(await decrypt(envelope, '--key p521', env)).toMatchObject(failure(/only with a key in a file/));
    const locked = { type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase: 'sesame' };
    box.write('locked', createPrivateKey(box.read('p521.key')).export(locked));
    box.write('locked.pub', await box.ok('ssh-add', ['-L'], { env }));
    const settings = `'user.signingKey=${box.path('p521')}' 'keysign.key=${box.path('locked')}'`;
    const all = { ...env, KEYSIGN_PASSPHRASE: 'sesame', GIT_CONFIG_PARAMETERS: settings };
    expect(await call('decrypt', { input: envelope, env: all })).toMatchObject(OPENED);
    const SSH_ASKPASS = box.script('askpass', 'echo sesame');
    expect(
      await decrypt(envelope, '--key locked', { ...env, SSH_ASKPASS, SSH_ASKPASS_REQUIRE: 'force' }),
    ).toMatchObject(OPENED);
  });
});
