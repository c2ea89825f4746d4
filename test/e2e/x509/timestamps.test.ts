// RFC 3161 tokens in X.509 signatures, with `openssl ts` as the authority and as a judge.
import { describe, expect, onTestFinished, test } from 'vitest';
import { encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { parseSignedData, parseSignerInfo } from '../../../src/formats/x509/cms.js';
import { tokensOf } from '../../../src/formats/x509/timestamp.js';
import { createTrust, verify } from '../../../src/index.js';
import { agentStatus, compileFront, startAgent } from '../../support/agent.js';
import { KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import { STAMPING, startAuthority, timestampReply } from '../../support/timestamps.js';
import { CA, crl, issue, opensslAccepts } from '../../support/x509.js';

const DAY = 86_400;
const NOW = Math.floor(Date.now() / 1000);
const LATER = NOW + 60 * DAY;
const day = (time) => new Date(time * 1000).toISOString().slice(0, 10).replaceAll('-', '');
let authority;

const box = sharedSandbox(async () => {
  await issue(box, 'ca', { extensions: CA });
  await issue(box, 'stamps', { extensions: CA });
  await issue(box, 'tsa', { by: 'stamps', extensions: STAMPING, to: day(NOW + 30 * DAY) });
  await issue(box, 'dev', { by: 'ca', to: day(NOW + 30 * DAY) });
  await issue(box, 'lapsed', { by: 'ca', to: '20210101' });
  for (const name of ['dev', 'lapsed']) box.write(`${name}.pem`, box.read(`${name}.key`) + box.read(name));
  authority = await startAuthority(box);
  await box.call(['sign', '--key', 'dev.pem', '--timestamp', authority.url, 'data']);
});

const settings = (values) => ({
  GIT_CONFIG_PARAMETERS: Object.entries(values)
    .map(([name, value]) => `'${name}=${value}'`)
    .join(' '),
});
const ROOTS = { 'keysign.timestampRoots': '~/stamps' };
const binaryOf = (name) => parseArmor(box.read(name)).blocks[0].data;
const signerOf = (name) => parseSignerInfo(parseSignedData(binaryOf(name)).signers[0]);
const withBitFlipped = (data, at) => Buffer.from(data).fill(data.at(at) ^ 1, data.length + at, data.length + at + 1);

async function judged(line, values = ROOTS, now = LATER) {
  const args = ['--signers', 'ca', ...line.split(' ')];
  const { status, reason } = await box.verdict(args, { env: settings(values), now: () => now });
  return `${status}: ${reason}`;
}

function answerWith(answer) {
  authority.answer = answer;
  onTestFinished(() => {
    authority.answer = null;
  });
}

describe('signing', () => {
  test('OpenSSL accepts the signature, and the token in it', async () => {
    const signer = signerOf('data.p7s');
    box.write('token', tokensOf(signer)[0]);
    box.write('value', signer.signature);
    expect(await box.ok('openssl', 'ts -verify -token_in -in token -data value -CAfile stamps'.split(' '))).toContain(
      'OK',
    );
    expect(await opensslAccepts(box, 'data.p7s', 'ca')).toBe(true);
  });

  const reply = (query, options) => timestampReply(box, query, options);
  test.each([
    ['an error', () => 404, 'HTTP status 404'],
    ['a page', () => Buffer.from('<html>'), 'ASN.1'],
    ['a refusal', (query) => reply(query, { settings: 'digests = sha512' }), 'does not take the hash'],
    ['another nonce', (query) => reply(withBitFlipped(query, -4)), 'nonce differs'],
    ['another imprint', (query) => reply(withBitFlipped(query, -30)), 'for another signature'],
    ['a damaged signature', async (query) => withBitFlipped(await reply(query), -1), 'does not match the token'],
    ['SHA-1', (query) => reply(query, { settings: 'signer_digest = sha1' }), 'too weak'],
  ])('nothing is written if the authority answers with %s', async (_, answer, message) => {
    answerWith(answer);
    const result = await box.call(['sign', '--key', 'dev.pem', '--timestamp', authority.url, '--sums', 'SUMS', 'data']);
    expect(result).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
    expect([box.has('SUMS'), box.has('SUMS.p7s')]).toEqual([false, false]);
  });

  test('the older certificate id, by SHA-1, is taken too', async () => {
    answerWith((query) => reply(query, { settings: 'ess_cert_id_alg = sha1' }));
    await box.call(['sign', '--key', 'dev.pem', '--timestamp', authority.url, '--output', 'old.p7s', 'data']);
    expect(await judged('old.p7s data')).toMatch(/^good: the time .* is attested/);
  });

  test('other formats pass over the setting, and refuse the option', async () => {
    const before = authority.requests;
    const env = settings({ 'keysign.timestampUrl': authority.url });
    expect((await box.call(['sign', '--key', 'dev.key'], { env })).status).toBe(0);
    expect((await box.call(['sign', '--key', 'dev.key', '--timestamp', authority.url])).stderr).toContain(
      'only an X.509',
    );
    expect((await box.call(['sign', '--key', 'dev.pem', '--timestamp', 'nowhere'])).stderr).toContain('not an http');
    expect(authority.requests).toBe(before);
  });
});

describe('verifying', () => {
  const ATTESTED = /^good: the time .* is attested by ".*CN=tsa[^"]*"$/;
  const NO_TIME = /^good: a timestamp does not hold, and gives no time: /;

  test('a token holds after both certificates have expired, but --at is still obeyed', async () => {
    expect(await judged('data')).toMatch(ATTESTED);
    expect(await judged('--at now data')).toMatch(/^expired/);
  });

  test('it shows up a signature that is dated back', async () => {
    const line = ['sign', '--key', 'lapsed.pem', '--timestamp', authority.url, '--output', 'back.p7s', 'data'];
    // The signer's clock is back in time until the authority is asked.
    const before = authority.requests;
    await box.call(line, { now: () => (authority.requests > before ? NOW + 3600 : Date.parse('2020-06-01') / 1000) });
    expect(await judged('back.p7s data')).toMatch(/^expired: .*attested/);
    expect(await judged('back.p7s data', {})).toMatch(NO_TIME);
  });

  test('the roots are the signers, unless there are some for timestamps, which then serve nothing else', async () => {
    expect(await judged('data', {})).toMatch(/not trusted for timestamps/);
    expect(await judged('--signers stamps data', {})).toMatch(ATTESTED);
    expect(await judged('--signers stamps data', { 'keysign.timestampRoots': '~/ca' })).toMatch(NO_TIME);
    const env = settings({ 'keysign.timestampRoots': '~/ca' });
    expect((await box.verdict(['--signers', 'stamps', 'data'], { env })).status).toBe('untrusted');
    const trust = createTrust({ signers: [box.read('ca')], timestampRoots: [box.read('stamps')] });
    expect((await verify(box.bytes('data'), box.read('data.p7s'), trust)).reason).toContain('attested');
  });

  test('a signer cannot attest the time of its own signatures, and is named when it attests that of others', async () => {
    await issue(box, 'notary', { by: 'ca', extensions: STAMPING });
    await issue(box, 'renewed', { subject: '/O=Example/CN=ca', extensions: CA });
    await issue(box, 'clerk', { by: 'renewed', extensions: STAMPING });
    for (const signer of ['clerk', 'notary']) {
      answerWith((query) => timestampReply(box, query, { signer }));
      await box.call(['sign', '--key', 'dev.pem', '--timestamp', authority.url, '--output', 'own.p7s', 'data']);
      expect(await judged('--signers renewed own.p7s data', {})).toMatch(
        /gives no time: "\/CN=ca[^"]*" is trusted only as a signer/,
      );
    }
    expect(await judged('own.p7s data', { 'keysign.timestampRoots': '~/ca' })).toMatch(
      /attested by "\/CN=notary[^"]*"$/,
    );
    expect(await judged('--signers stamps data', {})).toMatch(
      /attested by "\/CN=stamps[^"]*" through "\/CN=tsa[^"]*"$/,
    );
  });

  test("a root's trust settings must allow timestamps", async () => {
    for (const [purpose, verdict] of [
      ['timeStamping', ATTESTED],
      ['emailProtection', NO_TIME],
    ]) {
      await box.ok('openssl', ['x509', '-in', 'stamps', '-addtrust', purpose, '-out', 'limited']);
      expect(await judged('data', { 'keysign.timestampRoots': '~/limited' })).toMatch(verdict);
    }
  });

  test('a token that is damaged, ahead of the clock or by a revoked authority gives no time', async () => {
    box.write('damaged.p7s', encodeArmor('CMS', withBitFlipped(binaryOf('data.p7s'), -1)));
    expect(await judged('damaged.p7s data')).toMatch(/gives no time: .*does not match the token/);
    expect(await judged('data', ROOTS, NOW - DAY)).toMatch(/gives no time: .*in the future/);
    await crl(box, 'stamps.crl', 'stamps', { revoke: ['tsa'] });
    expect(await judged('--revoked stamps.crl data')).toMatch(/gives no time: .*revoked/);
  });

  test("a revocation of the signer's certificate still counts", async () => {
    expect(await judged('--revoked dev data')).toMatch(/^revoked/);
  });

  test('log and check --history take the time of a commit, and the hooks want the certificate valid now', async () => {
    await box.git('init', '--quiet', 'work');
    const signing = { 'gpg.format': 'x509', 'gpg.x509.program': KEYSIGN, 'user.signingKey': box.path('dev.pem') };
    await box.config(
      { ...signing, ...ROOTS, 'keysign.signers': '~/ca', 'keysign.timestampUrl': authority.url },
      'work',
    );
    await box.git('-C', 'work', 'commit', '--quiet', '--allow-empty', '-S', '-m', 'Work');
    const input = `${'0'.repeat(40)} ${await box.git('-C', 'work', 'rev-parse', 'HEAD')} refs/heads/topic\n`;
    const at = (now, line) => box.call(line.split(' '), { cwd: 'work', input, now: () => now });
    expect((await at(LATER, 'log')).stdout).toMatch(/good .* is attested by/);
    expect(await at(LATER, 'check --history --json HEAD')).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('attested'),
    });
    expect(await at(LATER, 'check --history HEAD')).toMatchObject({
      stdout: '1 commit checked, all good\n',
      stderr: 'keysign: the time of 1 commit is attested by a timestamp\n',
    });
    await box.config({ 'keysign.timestampRoots': '~/ca' }, 'work');
    expect(await at(LATER, 'check --history HEAD')).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/^keysign: warning: \w{7}: a timestamp does not hold, .*not trusted[^\n]*\n$/),
    });
    await box.config(ROOTS, 'work');
    await box.git('-C', 'work', 'update-ref', '-d', 'refs/heads/main');
    expect(await at(LATER, 'hook pre-receive')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('expired'),
    });
    expect((await at(NOW + DAY, 'hook pre-receive')).status).toBe(0);
  });

  test('the agent notices when the roots change between two calls', async () => {
    const front = await compileFront(box, { sanitized: false });
    await startAgent(box);
    const env = settings({ 'keysign.signers': '~/ca', 'keysign.timestampRoots': '~/roots' });
    for (const [root, note] of [
      ['stamps', 'is attested'],
      ['ca', 'does not hold'],
      ['stamps', 'is attested'],
    ]) {
      box.write('roots', box.read(root));
      const { stderr } = await box.run(front, ['--verify', 'data.p7s', '-'], { env, input: box.bytes('data') });
      expect(stderr).toContain(note);
    }
    expect(await agentStatus(box)).toMatchObject({ calls: 3, direct: 0 });
  });
});
