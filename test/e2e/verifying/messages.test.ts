// Signatures that hold their data. gpg, sq and OpenSSL make and judge them.
import { randomBytes } from 'node:crypto';
import { readdirSync, rmSync } from 'node:fs';
import { deflateRawSync } from 'node:zlib';
import * as openpgp from 'openpgp';
import { describe, expect, test } from 'vitest';
import { encodePacket, parsePackets } from '../../../src/encoding/packets.js';
import { formOf } from '../../../src/formats/enclosed/forms.js';
import { drain, readWith } from '../../../src/formats/enclosed/input.js';
import { PIN, useTokens } from '../../support/devices.js';
import { exportPublic, exportSecret, gpg, gpgKey } from '../../support/gpg.js';
import { forAll, mutated, resultOrTypedError, SCALED, scenarios } from '../../support/property.js';
import { KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import { CA, issue } from '../../support/x509.js';

const TEXT = '- a dash\n-----BEGIN PGP SIGNATURE-----\nblanks \t\nFrom here\r\n--\n\ncafé\n';
const TRIMMED = TEXT.replace(' \t\n', '\n');
const BINARY = randomBytes(600_000);
/** By the command line that made each. */
const made = new Map();

const box = sharedSandbox(async () => {
  const [dev, ops] = [await gpgKey(box), await gpgKey(box, { userId: 'Ops <ops@example.com>' })];
  box.write('dev.key', await exportSecret(box, dev));
  box.write('trust/dev.asc', await exportPublic(box, dev));
  box.write('trust/ops.asc', await exportPublic(box, ops));
  await gpg(box, ['-o', 'ring.gpg', '--export']);
  await issue(box, 'ca', { extensions: CA });
  await issue(box, 'leaf', { by: 'ca' });
  box.write('trust/ca.pem', box.read('ca'));
  box.write('text', TEXT);
  box.write('binary', BINARY);
});

const CMS = 'openssl cms -sign -signer leaf -inkey leaf.key';
const SMIME = 'openssl smime -sign -signer leaf -inkey leaf.key';
const CLEAR = 'gpg --clearsign <text';
const BZIP2 = 'gpg --sign --compress-algo bzip2 <text';

async function stock(line) {
  if (!made.has(line)) {
    await box.ok('sh', ['-c', `${line} >made`]);
    made.set(line, box.bytes('made'));
  }
  return made.get(line);
}

/** The verdicts on a message, and what `--output` has written; null if nothing. */
async function open(message, ...args) {
  box.write('message', message);
  rmSync(box.path('out'), { force: true });
  const { stdout, status } = await box.call(['verify', '--signers', 'trust', '--output', 'out', ...args, 'message']);
  return { status, stdout, content: box.has('out') ? box.bytes('out') : null };
}

async function expectContent(message, content) {
  const opened = await open(message);
  expect(opened).toMatchObject({ status: 0, stdout: expect.stringMatching(/^good: .*, on message/) });
  expect(opened.content.equals(Buffer.from(content))).toBe(true);
}

async function expectRefusal(message, verdict) {
  expect(await open(message)).toEqual({ status: 1, stdout: expect.stringMatching(verdict), content: null });
}

const gpgv = (input) => box.run('gpgv', ['--keyring', './ring.gpg', '--output', '-'], { input });
const edited = (message, from, to) => Buffer.from(message.toString('latin1').replace(from, to), 'latin1');

describe('OpenPGP', () => {
  test.each([
    CLEAR,
    'gpg --clearsign </dev/null',
    'printf last | gpg --clearsign',
    'gpg --clearsign -u dev@ -u ops@ <text',
    `${CLEAR} | sed 's/\\r*$/\\r/'`,
    'gpg --sign <binary',
    'gpg --sign --armor <binary',
    'gpg --sign -z 0 -o - binary',
    'gpg --sign --compress-algo zlib -u dev@ -u ops@ <text',
    BZIP2,
    'gpg --sign --compress-algo bzip2 --bzip2-compress-level 1 <binary',
    '(seq 30000; head -c 3000000 /dev/zero; printf aaaa) | gpg --sign --armor --compress-algo bzip2',
    'gpg --sign --textmode <text',
    'sq sign --signer-key dev.key --cleartext-signature <text',
    'sq sign --signer-key dev.key <binary',
    '(gpg --detach-sign <text; gpg --store -z 0 <text)',
  ])('%s gives what gpgv gives', async (line) => {
    const message = await stock(line);
    const { status, bytes } = await gpgv(message);
    expect(status).toBe(0);
    await expectContent(message, bytes);
  });

  test.each([
    ['a changed line', 'a dash', 'a dish', /^bad/],
    ['an added line', 'café', 'more\ncafé', /^bad/],
    ['text before it', /^/, 'Urgent\n', /^malformed: message: text that is not signed stands before/],
    ['text after it', /$/, 'P.S.\n', /^malformed.*not signed follows/],
    ['a second message', /^.*$/s, '$&$&', /^malformed.*second message/],
    ['a forged header', 'Hash:', 'Comment: pay now\nHash:', /^malformed.*header/],
    ['text in the Hash header', /Hash: \w+/, '$&, pay now', /^malformed.*header/],
    ['text behind a carriage return', /Hash: \w+/, '$&\rpay now', /^malformed.*control character/],
    ['another hash in the header', /Hash: \w+/, 'Hash: SHA1', /^malformed.*does not name/],
    ['armor that is not escaped', '- - a', '-----BEGIN PGP SIGNATURE----\n$&', /^malformed.*not escaped/],
    ['text in the armor', /\n-----BEGIN PGP SIGNATURE-----\n/, '$&pay now\n', /^malformed.*no header/],
    ['no end', /-----END.*\n/, '', /^malformed.*END line/],
    ['a line past the limit', 'blanks', 'x'.repeat(2 ** 20), /^malformed.*limit for a line/],
  ])('clear-signed text with %s is refused, and nothing is written', async (_, from, to, verdict) => {
    const pattern = typeof from === 'string' ? Buffer.from(from).toString('latin1') : from;
    await expectRefusal(edited(await stock(CLEAR), pattern, to), verdict);
  });

  test('blank lines around it and a comment in its armor are harmless', async () => {
    const message = edited(await stock(CLEAR), /\n-----BEGIN PGP SIGNATURE-----\n/, '$&Comment: hello\n');
    await expectContent(`\n${message}\r\n \n`, TRIMMED);
  });

  test('a message must be one, and compressed at most once', async () => {
    const plain = await stock('gpg --sign -z 0 -o - text');
    const [onePass, literal, signature] = parsePackets(plain).map(encodePacket);
    const join = (...parts) => Buffer.concat(parts);
    const zip = (data, more = '') =>
      encodePacket({ tag: 8, body: join(Buffer.of(1), deflateRawSync(data), Buffer.from(more)) });
    await expectContent(zip(plain), TEXT);
    await expectContent(join(onePass, zip(literal), signature), TEXT);
    for (const [message, verdict] of [
      [join(plain, plain), /second message/],
      [join(plain, literal), /second message/],
      [join(zip(plain), literal), /second message/],
      [join(onePass, literal, literal, signature), /more data follows/],
      [join(onePass, literal), /cut short/],
      [zip(literal), /no signature/],
      [zip(plain, 'more'), /not signed follows/],
      [zip(plain, 'more'.repeat(200_000)), /not signed follows/],
      [zip(plain, 'more').subarray(0, -4), /cut short/],
      [zip(zip(plain)), /compressed twice/],
      [zip(plain).subarray(0, -9), /cut short/],
      [edited(plain, 'a dash', 'a dish'), /^bad/],
      [encodePacket({ tag: 8, body: join(Buffer.of(4), plain) }), /^unsupported.*algorithm 4/],
      [join(await stock(BZIP2), Buffer.of(0)), /not signed follows/],
      [(await stock(BZIP2)).subarray(0, -3), /cut short/],
      [edited(await stock(BZIP2), '1AY&SY', '1AY&SY\0'), /damaged/],
      [await stock('gpg --detach-sign <text'), /^unsigned/],
    ])
      await expectRefusal(message, verdict);
  });

  test('whatever edited text is called good has the content that gpgv extracts', SCALED, async () => {
    const lines = (await stock(CLEAR)).toString().split(/(?<=\n)/);
    const pieces = ['- ', '-', ' ', '\t', '\r', '\n', '\0', '\f', 'x', 'Hash: SHA512\n', ...lines];
    const seen = { good: 0, refused: 0 };
    await scenarios(120, async ({ below, pick, chance }) => {
      const changed = [...lines];
      for (let count = 1 + below(2); count > 0; count--) {
        const at = below(changed.length);
        const piece = pick(chance(70) ? pieces.slice(0, 5) : pieces);
        changed[at] = pick([
          piece + changed[at],
          changed[at].replace(/\n$/, `${piece}\n`),
          chance(20) ? '' : changed[at],
        ]);
      }
      const { status, content } = await open(changed.join(''));
      seen[status === 0 ? 'good' : 'refused']++;
      if (status !== 0) return expect(content).toBeNull();
      expect(content.toString().replaceAll('\r\n', '\n')).toBe(TRIMMED.replaceAll('\r\n', '\n'));
      expect(content.toString(), changed.join('')).toBe((await gpgv(changed.join(''))).stdout);
    });
    expect(Math.min(seen.good, seen.refused)).toBeGreaterThan(20);
  });
});

describe('X.509', () => {
  test.each([
    [`${CMS} -nodetach -binary -outform DER -in binary`, '-inform DER'],
    [`${CMS} -nodetach -binary -stream -outform DER -in binary`, '-inform DER'],
    [`${CMS} -nodetach -binary -noattr -outform PEM -in text`, '-inform PEM'],
    [`${SMIME} -nodetach -outform PEM -in text`, '-inform PEM'],
    [`${CMS} -nodetach -in text`, ''],
    [`${CMS} -in text`, ''],
    [`${CMS} -binary -in text`, '-binary'],
    [`${SMIME} -text -crlfeol -in text`, ''],
    [`${SMIME} -nodetach -binary -stream -in binary`, ''],
  ])('%s gives what OpenSSL gives', async (line, options) => {
    const message = await stock(line);
    const args = `cms -verify -CAfile ca ${options}`.trim().split(' ');
    const { status, bytes } = await box.run('openssl', args, { input: message });
    expect(status).toBe(0);
    await expectContent(message, bytes);
  });

  test.each([
    ['changed text', 'a dash', 'a dish', /^bad/],
    ['a preamble of its own', 'signed message\n', '$&Pay now\n', /^malformed.*before the signed part/],
    ['an epilogue', /$/, 'Pay now\n', /^malformed.*not signed follows/],
    ['a third part', /(------\w+)--\n/, '$1\n\nPay now\n$&', /^malformed.*does not end/],
    ['a part before the signature', /(------\w+)\nContent-Type: app/, '$1\n\nPay now\n$&', /^malformed.*second part/],
    ['two types', '\n\n', '\nContent-Type: text/plain\n\n', /^malformed.*two Content-Type/],
    ['two boundaries', '; micalg', '; boundary=x$&', /^malformed.*boundary twice/],
  ])('S/MIME with %s is refused', async (_, from, to, verdict) => {
    await expectRefusal(edited(await stock(`${CMS} -in text`), from, to), verdict);
  });

  test("the verdict says that a mail's headers are not signed", async () => {
    const { status, stdout, content } = await open(await stock(`${SMIME} -from a@example.com -subject Pay -in text`));
    expect([status, content.includes('Pay')]).toEqual([0, false]);
    expect(stdout).toContain("the mail's headers (From, Subject) are not signed");
  });

  test('a mail may start with the line that a mailbox gives it', async () => {
    const { status, stdout } = await open(`From - Sat Jan 31 09:00:00 2026\n${await stock(`${CMS} -in text`)}`);
    expect([status, stdout]).toEqual([0, expect.stringContaining("the mail's headers (From) are not signed")]);
  });

  test('attached CMS must be whole, alone and unchanged', async () => {
    const message = await stock(`${CMS} -nodetach -binary -outform DER -in text`);
    await expectContent(message, TEXT);
    await expectRefusal(Buffer.concat([message, message]), /^malformed.*second message/);
    await expectRefusal(message.subarray(0, -1), /^malformed.*cut short/);
    await expectRefusal(edited(message, 'a dash', 'a dish'), /^bad/);
    await expectRefusal(await stock(`${CMS} -binary -outform DER -in text`), /^unsigned/);
  });
});

describe('any form', () => {
  const LINES = [
    CLEAR,
    'gpg --sign <text',
    'gpg --sign --armor -z 0 <text',
    `${CMS} -nodetach -binary -stream -outform DER -in text`,
    `${CMS} -nodetach -in text`,
    `${CMS} -in text`,
    BZIP2,
  ];

  /** Through one buffer that is written over, as a file is read. */
  async function contentIn(message, size) {
    async function* chunks() {
      const buffer = Buffer.alloc(size);
      for (let at = 0; at < message.length; at += size) yield buffer.subarray(0, message.copy(buffer.fill(0), 0, at));
    }
    const [form, parts] = [formOf(message), []];
    if (form) await drain(readWith(chunks(), form.readers[0]), (chunk) => parts.push(Buffer.from(chunk)));
    return Buffer.concat(parts).toString();
  }

  test('is read alike wherever its chunks end, and damage gives only typed errors', async () => {
    const messages = [];
    for (const line of LINES) messages.push(await stock(line));
    for (const message of messages) {
      const whole = await contentIn(message, message.length);
      expect(whole).toContain('a dash');
      for (const size of [1, 7, 64]) expect(await contentIn(message, size)).toBe(whole);
    }
    await forAll([mutated(...messages)], (message) => resultOrTypedError(() => contentIn(message, 100)), 600);
  });

  test('says what it holds that is not signed', async () => {
    const reasonFor = async (message) => {
      const { status, stdout } = await open(message, '--json');
      return [status, JSON.parse(stdout).reason];
    };
    const padding = encodePacket({ tag: 21, body: Buffer.from('pay now') });
    const inArmor = "the armor's headers (Comment) are not signed";
    for (const [message, reason] of [
      [await stock(CLEAR), null],
      [await stock('gpg --clearsign --comment pay --comment now <text'), inArmor],
      [await stock('gpg --sign --armor --comment pay <text'), inArmor],
      [Buffer.concat([await stock('gpg --sign -z 0 -o - text'), padding]), "the message's padding is not signed"],
      [
        edited(await stock(`${CMS} -in text`), 'Content-Disposition', 'Note: pay now\n$&'),
        "the signature part's headers (Note) are not signed",
      ],
    ])
      expect(await reasonFor(message)).toEqual([0, reason]);
  });

  test('in the place of a script or an archive is good only for its content', async () => {
    const verdictOn = async (...args) => (await box.verdict(['--signers', 'trust', ...args])).status;
    for (const name of ['install.sh', 'app.ZIP', 'app-1.2.tar.gz', 'app.tar.gz.gpg', 'InRelease', 'app_1.dsc'])
      box.write(name, await stock("gpg --clearsign --comment '$(date)' <text"));
    for (const name of ['install.sh', 'app.ZIP']) expect(await verdictOn(name)).toBe('unsigned');
    for (const name of ['app.tar.gz.gpg', 'InRelease', 'app_1.dsc']) expect(await verdictOn(name)).toBe('good');
    expect([await verdictOn('--output', 'inner', 'app-1.2.tar.gz'), box.read('inner')]).toEqual(['good', TRIMMED]);
  });

  test('that an editor has saved anew is refused for that', async () => {
    for (const line of [CLEAR, LINES[2], LINES[5]]) {
      const text = `\ufeff${await stock(line)}`;
      await expectRefusal(text, /^malformed.*byte-order mark/);
      await expectRefusal(Buffer.from(text, 'utf16le'), /^malformed.*UTF-16/);
    }
  });

  test('is no signature for another file, to verify or to git', async () => {
    for (const line of LINES) {
      box.write('message', await stock(line));
      expect(await box.verdict(['--signers', 'trust', 'message', 'text'])).toMatchObject({ status: 'malformed' });
      expect((await box.call(['--status-fd=1', '--verify', 'message', 'text'])).stdout).not.toContain('GOODSIG');
    }
  });

  test('goes from stdin to stdout only once it is good, and leaves no file behind', async () => {
    const pipe = (input) => box.call(['verify', '--signers', 'trust', '--output', '-'], { input });
    const message = await stock(CLEAR);
    expect(await pipe(message)).toMatchObject({ status: 0, stdout: TRIMMED, stderr: expect.stringMatching(/^good/) });
    expect(await pipe(edited(message, 'blanks', 'blinks'))).toMatchObject({ status: 1, stdout: '' });
    expect(await pipe(TEXT)).toMatchObject({ status: 2, stdout: '' });
    expect(readdirSync(box.dir).filter((name) => name.endsWith('.tmp'))).toEqual([]);
  });

  test('--output replaces a file only with good content, and never the message or a key', async () => {
    const to = async (output, signers = 'trust') =>
      (await box.call(['verify', '--signers', signers, '--output', output, 'message'])).status;
    box.write('message', await stock(CLEAR));
    box.write('old', 'old');
    expect([await to('old', 'ca'), box.read('old')]).toEqual([1, 'old']);
    expect([await to('message'), await to('dev.key'), await to('trust')]).toEqual([2, 2, 2]);
    expect([await to('old'), box.read('old')]).toEqual([0, TRIMMED]);
  });

  test.each([
    ['verify --signers trust --output /dev/stdout message', TRIMMED],
    ['verify --signers trust --output /dev/fd/3 message 3>&1 >/dev/null', TRIMMED],
    [
      'sign --key dev.key --output /dev/stderr text 2>&1',
      '-----BEGIN PGP SIGNATURE-----[^]+-----END PGP SIGNATURE-----\n.*\n',
    ],
  ])('%s loses nothing else that goes to its file', async (line, added) => {
    box.write('message', await stock(CLEAR));
    await box.ok('sh', ['-c', `{ echo earlier; "$0" ${line}; echo later; } >log`, KEYSIGN]);
    expect(box.read('log')).toMatch(new RegExp(`^earlier\n${added}later\n$`));
  });
});

describe('clear-signing', () => {
  test.each([
    [TEXT, TRIMMED],
    ['', '\n'],
    ['no end ', 'no end\n'],
    ['one\r\ntwo\r\n\r\n', 'one\r\ntwo\r\n\r\n'],
    [`-${'x'.repeat(19_991)}\n`, `-${'x'.repeat(19_991)}\n`],
  ])('gpgv, sq and keysign accept text %#', async (input, content) => {
    const { bytes } = await box.call(['sign', '--clear', '--key', 'dev.key'], { input });
    expect(await gpgv(bytes)).toMatchObject({ status: 0, stdout: content });
    expect((await box.run('sq', ['verify', '--signer-cert', 'trust/dev.asc'], { input: bytes })).status).toBe(0);
    await expectContent(bytes, content);
  });

  test.each([
    ['--key dev.key', 'a\0\n', 'zero byte'],
    ['--key dev.key', `${'x'.repeat(19_993)}\n`, 'line 1 is longer'],
    ['--key dev.key --format ssh', TEXT, 'only OpenPGP'],
    ['--key leaf.key', TEXT, 'needs a certificate'],
  ])('refuses %s with text %#', async (options, input, message) => {
    const result = await box.call(['sign', '--clear', ...options.split(' ')], { input });
    expect(result).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(message) });
  });

  test('a version 6 key signs for OpenPGP.js, and the other way round', async () => {
    const { privateKey, publicKey } = await openpgp.generateKey({
      type: 'curve25519',
      userIDs: { email: 'six@example.com' },
      format: 'object',
      config: { v6Keys: true },
    });
    box.write('six.key', privateKey.armor());
    box.write('trust/six.asc', publicKey.armor());
    const { stdout } = await box.call(['sign', '--clear', '--key', 'six.key'], { input: TEXT });
    const message = await openpgp.readCleartextMessage({ cleartextMessage: stdout });
    expect((await openpgp.verify({ message, verificationKeys: publicKey, expectSigned: true })).data).toContain(
      '- a dash',
    );
    const sign = async (given) => openpgp.sign({ message: await given, signingKeys: privateKey });
    await expectContent(await sign(openpgp.createCleartextMessage({ text: '- six' })), '- six\n');
    await expectContent(await sign(openpgp.createMessage({ binary: BINARY })), BINARY);
  });

  test('--clearsign writes FILE.asc, again and again, with the status of gpg', async () => {
    for (const option of ['--clearsign', '--clear-sign']) {
      const { stdout } = await box.call(['--status-fd=1', '-u', './dev.key', option, 'text']);
      expect(stdout).toMatch(/SIG_CREATED C 22 10 01 /);
    }
    expect(await gpgv(box.bytes('text.asc'))).toMatchObject({ status: 0, stdout: TRIMMED });
    expect((await box.call(['-u', './dev.key', '--textmode', '-b', 'text'])).status).toBe(2);
  });

  test('debsign signs with a key on a token', async () => {
    await useTokens(box, 'work');
    const env = { KEYSIGN_PASSPHRASE: PIN };
    const key = 'pkcs11:token=work;object=debian';
    await box.ok(KEYSIGN, ['key', 'generate', key], { env });
    box.write('token.asc', await box.ok(KEYSIGN, ['key', 'cert', '--format', 'openpgp', key], { env }));
    await gpg(box, ['-o', 'token.gpg', '--dearmor', 'token.asc']);
    await box.config({ 'keysign.certificate': box.path('token.asc'), 'gpg.format': 'ssh' });
    const source = 'Format: 3.0 (native)\nSource: app\nVersion: 1\nMaintainer: Dev <dev@example.com>\n';
    box.write('app_1.dsc', source);
    await box.ok('debsign', ['--no-conf', `-p${KEYSIGN}`, `-k${key}`, 'app_1.dsc'], { env });
    expect(await box.ok('gpgv', ['--keyring', './token.gpg', '--output', '-', 'app_1.dsc'])).toBe(source.trim());
  });
});
