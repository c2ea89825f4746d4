// `key enroll` against a mock, for the answers that OpenSSL will not give.

import { createHash, randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { parseCertificate } from '../../../src/crypto/x509/certificate.js';
import { Anchors } from '../../../src/enroll/anchors.js';
import { macProtection } from '../../../src/enroll/mac.js';
import { parseResponse } from '../../../src/enroll/responses.js';
import { signatureProtection } from '../../../src/enroll/signature.js';
import { importKey } from '../../../src/index.js';
import { BODIES, byMac, bySignature, encodeResponse, SECRET, startMock, WITH_SECRET } from '../../support/cmp.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { certify, DAY, NOW, party, revocationList } from '../../support/pki.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';
import { EMAIL, KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import { der, sequence } from '../../support/sigstore/der.js';

const { cp, error, pollRep, pkiConf } = BODIES;
const [ROOT, ISSUER, SERVER, DEV, STRANGER] = ['root', 'issuer', 'server', 'dev', 'stranger'].map((name) =>
  party(name),
);
const CMC_RA = ['551d25', '300a06082b0601050507031c'];
const NO_SIGNING = ['551d0f', '03020204'];
const root = certify(ROOT, ROOT, { ca: true });
const issuer = certify(ISSUER, ROOT, { ca: true });
const stranger = certify(STRANGER, STRANGER, { ca: true });
const server = certify(SERVER, ISSUER, { more: [CMC_RA] });
const colleague = certify(SERVER, ISSUER);
const forDev = (options, by = ISSUER) => certify(DEV, by, { names: [`email:${EMAIL}`], ...options });
const [old, certificate] = [forDev(), forDev()];
const pems = (...certificates) => certificates.map(({ pem }) => pem).join('');

let mock;
const box = sharedSandbox(async () => {
  mock = await startMock(box);
  box.write('key', DEV.privateKey.export({ type: 'pkcs8', format: 'pem' }));
  box.write('both', box.read('key') + old.pem);
  box.write('chained', box.read('both') + issuer.pem);
  box.write('lapsed', box.read('key') + forDev({ to: NOW - DAY }).pem);
  box.write('root', root.pem);
  box.write('secret', `${SECRET}\r\n`);
});

const FIRST = { args: [...WITH_SECRET, '--ca', 'root', 'key'], by: byMac(), extraCerts: [issuer] };
const UNANCHORED = { ...FIRST, args: [...WITH_SECRET, 'key'] };
const RENEWAL = { args: ['--ca', 'root', 'both'], by: bySignature(SERVER), extraCerts: [server, issuer] };

/** Each answer changes a good one: a certificate for the first request, and a confirmation for any other. */
async function enroll({ args, env, ...usual }, ...answers) {
  mock.requests.length = 0;
  mock.answers = [0, 1, 2, 3, 4, 5].map((index) => (requests) => {
    const body = requests[index].type === 'certConf' ? pkiConf() : cp({ certificate });
    const changes = typeof answers[index] === 'function' ? answers[index](requests) : answers[index];
    return { ...usual, body, ...changes };
  });
  const options = { env: { CODE: SECRET, KEYSIGN_TIMEOUT: '', ...env } };
  const result = await box.call(
    ['key', 'enroll', '--server', mock.url, '--user-id', `Dev <${EMAIL}>`, ...args],
    options,
  );
  expect(result.stderr).not.toContain(SECRET);
  expect(mock.requests.filter(({ data }) => data.includes(SECRET))).toEqual([]);
  return { ...result, sent: mock.requests.map(({ type }) => type).join(' ') };
}

const naming = (path) => ({ GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'keysign.certificate', GIT_CONFIG_VALUE_0: path });
const GOOD = { status: 0, stdout: pems(certificate, issuer, root), stderr: '' };
const failure = (text, sent) => ({ status: 2, stdout: '', stderr: expect.stringContaining(text), sent });

test.each([
  ['a first request', FIRST],
  [
    'one with the secret in a file',
    { ...FIRST, args: ['--ref', 'dev', '--secret', 'file:secret', '--ca', 'root', 'key'] },
  ],
  ['one that is answered under a signature', { ...RENEWAL, args: FIRST.args }],
  ['one whose keysign.certificate the shell has just emptied', { ...FIRST, env: naming('/dev/null') }],
  ['one whose keysign.certificate is not there yet', { ...FIRST, env: naming('/nowhere/dev.pem') }],
  ['a renewal', RENEWAL],
  [
    'one that needs the issuer from the present chain',
    { ...RENEWAL, args: ['--ca', 'root', 'chained'], extraCerts: [server] },
  ],
  ['one that this issuer answers', { args: ['--ca', 'root', 'chained'], by: bySignature(ISSUER) }],
  ['one that a CA answers', { ...RENEWAL, by: bySignature(ISSUER) }],
  ['one that the root answers', { ...RENEWAL, by: bySignature(ROOT), extraCerts: [{ der: sequence() }, issuer] }],
])('%s is confirmed', async (_, kind) => {
  const nonce = randomBytes(16);
  expect(await enroll(kind, { nonce }, { extraCerts: [] })).toMatchObject({ ...GOOD, sent: 'p10cr certConf' });
  const [request, confirmation] = mock.requests;
  const hash = createHash('sha256').update(certificate.der).digest('hex');
  expect(confirmation).toMatchObject({ transaction: request.transaction, repeats: nonce, hash, id: -1, status: 0 });
  expect(confirmation.nonce).not.toEqual(request.nonce);
});

describe('an answer is not believed', () => {
  test.each([
    ['it is not protected', { by: null }],
    ['it is not protected; unverified, it is a refusal: a\\x0ab', { by: null, body: error('a\nb') }],
    ['unverified, it is a refusal: no', { by: null, body: cp({ status: 2, text: 'no' }) }],
    ['it is not protected\n', { by: null, body: error('wait', 3) }],
    ['its MAC does not match', { by: byMac({ secret: 'other' }) }],
    ['its MAC does not match', { by: byMac({ length: 0 }) }],
    ['its MAC has 99 iterations', { by: byMac({ iterations: 99 }) }],
    ['its MAC has 100001 iterations', { by: byMac({ claimed: 100_001 }) }],
    ['another transaction', { transaction: randomBytes(16) }],
    ['another transaction; unverified', { transaction: null, body: error('no') }],
    ["does not repeat the request's nonce", { repeats: randomBytes(16) }],
    ["does not repeat the request's nonce", { repeats: null }],
    ['its own nonce is missing or too short', { nonce: randomBytes(15) }],
    ['that of another request', { body: cp({ certificate, id: 1 }) }],
    ['it is a pkiConf message, where cp is due', { body: pkiConf() }],
    ['it answers a poll', { body: pollRep(0) }],
    ['its body is of type 4', (requests) => ({ raw: requests[0].data })],
    ['holds no certificate', { body: cp({}) }],
    ['its status 4', { body: cp({ certificate, status: 4 }) }],
    ['is encrypted', { body: cp({ pair: sequence(der(0xa1, sequence())) }) }],
    ['holds a private key', { body: cp({ pair: sequence(der(0xa0, certificate.der), der(0xa0, sequence())) }) }],
    ['structure of a CMP message', { body: cp({ certificate, count: 2 }) }],
    ['structure of a CMP message', { more: der(0xa4, der(4, 'again')) }],
    ['CMP version 1', { version: 1 }],
    ['more than 32 certificates', { extraCerts: Array(33).fill(issuer) }],
    ['larger than 256 KiB', { raw: Buffer.alloc(256 * 1024 + 1) }],
    ['content type is not', { headers: { 'content-type': 'text/html' } }],
    ['HTTP status 404', { status: 404, headers: {} }],
  ])('under a secret: %s', async (text, answer) => {
    expect(await enroll(FIRST, answer)).toMatchObject(failure(text, 'p10cr'));
  });

  test('under a signature, unless --ca is given', async () => {
    const answer = { extraCerts: [server, issuer, root], body: cp({ certificate, caPubs: [root] }) };
    expect(await enroll({ ...RENEWAL, args: UNANCHORED.args }, answer)).toMatchObject(
      failure('password-based MAC\nkeysign: hint: if the authority signs its answers, name its root in --ca', 'p10cr'),
    );
  });

  test('under a secret with a stray blank, which is pointed out', async () => {
    const stray = { ...FIRST, env: { CODE: `${SECRET} ` } };
    expect(await enroll(stray)).toMatchObject(failure('hint: the secret ends in a blank; check', 'p10cr'));
  });

  test('in a renewal, under a MAC', async () => {
    expect(await enroll(RENEWAL, { by: byMac() })).toMatchObject(failure('not protected by a signature', 'p10cr'));
  });

  const signedUnder = (signer) => ({ extraCerts: [signer, issuer, stranger] });
  test.each([
    ['it is not protected', { by: null }],
    ['too weak', { by: bySignature(SERVER, 'sha1') }],
    ['its signature does not match', { by: bySignature({ ...STRANGER, name: 'server' }) }],
    ['neither in it nor in --ca', { by: bySignature({ ...SERVER, name: 'other' }) }],
    ['is not among the trusted', signedUnder(certify(SERVER, STRANGER, { more: [CMC_RA] }))],
    [
      'is not among the trusted',
      { by: bySignature(STRANGER), extraCerts: [stranger], body: cp({ certificate, caPubs: [stranger] }) },
    ],
    ['expired on', signedUnder(certify(SERVER, ISSUER, { more: [CMC_RA], to: NOW - DAY }))],
    ['does not allow signatures', signedUnder(certify(SERVER, ISSUER, { more: [CMC_RA, NO_SIGNING] }))],
    ['which is not a CA', signedUnder(colleague)],
  ])('under a signature: %s', async (text, answer) => {
    for (const { args } of [RENEWAL, FIRST])
      expect(await enroll({ ...RENEWAL, args }, answer)).toMatchObject(failure(text, 'p10cr'));
  });

  test('but --ca can list a server, and revoke one', async () => {
    const under = (text) => ({ ...RENEWAL, args: ['--ca', box.write('more', root.pem + text), 'both'] });
    expect(await enroll(under(colleague.pem), signedUnder(colleague), signedUnder(colleague))).toMatchObject(GOOD);
    expect(await enroll(under(revocationList(ISSUER, { revoked: [server] })))).toMatchObject(
      failure('revoked', 'p10cr'),
    );
  });
});

test('a refusal is shown as text of a bounded length, and is not sent again whatever its HTTP status', async () => {
  const { stderr, sent } = await enroll(RENEWAL, { status: 500, body: error(`\x1b]0;${'x'.repeat(5000)}`) });
  expect(stderr).toMatch(/^keysign: error: \S+ has refused: \\x1b\]0;x{996}…\n$/);
  expect(sent).toBe('p10cr');
});

describe('the certificate', () => {
  test.each([
    ['is for another key', certify(STRANGER, ISSUER), 2],
    ['expired on', forDev({ to: NOW - DAY }), 2],
    ['is not among the trusted', forDev({}, STRANGER), 2],
    ['expected structure', { der: sequence() }, undefined],
  ])('is rejected: %s', async (text, wrong, status) => {
    const body = cp({ certificate: wrong, caPubs: [stranger] });
    expect(await enroll(FIRST, { body })).toMatchObject(failure(text, 'p10cr certConf'));
    expect(mock.requests[1].status).toBe(status);
  });

  test('must be revoked by hand if the rejection does not arrive', async () => {
    const { stderr } = await enroll(FIRST, { body: cp({ certificate: colleague }) }, { by: null });
    expect(stderr).toMatch(/is for another key\n.*ask the authority to revoke it/);
  });

  test.each([
    ['it is not protected', { by: null }],
    ["does not repeat the request's nonce", (requests) => ({ repeats: requests[0].nonce })],
    ['where pkiConf is due', { body: cp({ certificate }) }],
    ['has refused: too late', { body: error('too late') }],
    ['HTTP status 404', { status: 404, headers: {} }],
  ])('goes only to stderr if its confirmation fails: %s', async (text, answer) => {
    const result = await enroll(FIRST, {}, answer);
    expect(result).toMatchObject(failure(text, 'p10cr certConf'));
    expect(result.stderr).toContain(`${GOOD.stdout}keysign: error: the certificate above was issued`);
  });

  test('goes to stderr if stdout cannot be written', async () => {
    mock.requests.length = 0;
    mock.answers = [cp({ certificate }), pkiConf()].map((body) => ({ ...FIRST, body }));
    const args = [KEYSIGN, 'key', 'enroll', '--server', mock.url, ...FIRST.args];
    const { status, stderr } = await box.run('sh', ['-c', '"$@" > /dev/full', 'sh', ...args], {
      env: { CODE: SECRET },
    });
    expect([status, stderr]).toEqual([2, expect.stringContaining(`${GOOD.stdout}keysign: error: cannot write`)]);
  });

  test('draws warnings if it is not what was asked for', async () => {
    const odd = forDev({ names: ['email:other@example.com'], from: NOW + DAY });
    const { stdout, stderr } = await enroll(FIRST, { body: cp({ certificate: odd, status: 1, text: 'renamed' }) });
    expect(stdout).toBe(pems(odd, issuer, root));
    expect(stderr).toMatch(/asked for: renamed\n.*does not name dev@example.com\n.*is not valid until/);
  });

  test('draws a warning if its key cannot sign as X.509', async () => {
    const holder = party('dev', newKeyPair('ed25519'));
    const key = box.write('ed25519', holder.privateKey.export({ type: 'pkcs8', format: 'pem' }));
    const body = cp({ certificate: certify(holder, ISSUER, { names: [`email:${EMAIL}`] }) });
    expect(await enroll({ ...FIRST, args: [...WITH_SECRET, '--ca', 'root', key] }, { body })).toMatchObject({
      status: 0,
      stderr: 'keysign: warning: keysign signs as X.509 only with an RSA or ECDSA key\n',
    });
  });

  test('gets from caPubs only the root that it leads to, and none from extraCerts', async () => {
    const extraCerts = [
      stranger,
      root,
      certify({ ...STRANGER, name: 'issuer' }, ROOT, { ca: true, keyIds: false }),
      issuer,
    ];
    const offering = (...caPubs) => enroll(UNANCHORED, { extraCerts, body: cp({ certificate, caPubs }) });
    expect(await offering(stranger, root)).toMatchObject(GOOD);
    for (const caPubs of [[], [stranger]])
      expect(await offering(...caPubs)).toMatchObject({
        stdout: pems(certificate, issuer),
        stderr: expect.stringContaining('the chain is unverified'),
      });
  });
});

describe('polling', () => {
  const WAITING = { body: cp({ status: 3, id: 0 }) };

  test('follows an error that says to wait, and takes a final answer with the first nonce', async () => {
    const late = (requests) => ({ repeats: requests[0].nonce, body: cp({ certificate, id: 0 }) });
    expect(await enroll(FIRST, { body: error('', 3) }, late)).toMatchObject({
      ...GOOD,
      sent: 'p10cr pollReq certConf',
    });
    expect(mock.requests.map(({ id }) => id)).toEqual([undefined, -1, 0]);
  });

  test('says once that it waits, though the confirmation is put off too', async () => {
    const answers = [
      WAITING,
      { body: pollRep(0) },
      {},
      { body: error('', 3) },
      { body: pollRep(0) },
      { body: pkiConf() },
    ];
    const stderr = expect.stringMatching(/^keysign: waiting for .*\n$/);
    expect(await enroll(FIRST, ...answers)).toMatchObject({ ...GOOD, stderr });
  });

  test('ends at once if the server asks for more time than there is', async () => {
    const result = await enroll(FIRST, WAITING, { body: pollRep(3600, 'at lunch') });
    expect(result).toMatchObject(
      failure('3600 s more, which is past the limit of 600 s in all: at lunch', 'p10cr pollReq'),
    );
  });

  test('pauses even if the server asks for no pause, and so ends', async () => {
    const hurried = { ...FIRST, env: { KEYSIGN_TIMEOUT: '2' } };
    const { stderr, sent } = await enroll(hurried, WAITING, ...Array(3).fill({ body: pollRep(0) }));
    expect(stderr).toContain('past the limit of 2 s');
    expect(sent).toMatch(/^p10cr( pollReq){1,2}$/);
  });

  test.each([
    ['it is not protected', { by: null, body: pollRep(0) }],
    ['that of another request', { body: pollRep(0, '', 5) }],
    ["does not repeat the request's nonce", (requests) => ({ body: pollRep(0), repeats: requests[0].nonce })],
  ])('checks each answer: %s', async (text, answer) => {
    expect(await enroll(FIRST, WAITING, answer)).toMatchObject(failure(text, 'p10cr pollReq'));
  });
});

test.each([
  ['never the secret itself', ['--ref', 'dev', '--secret', SECRET, 'key']],
  ['never the secret itself', ['--ref', 'dev', '--secret', `env:${SECRET}`, 'key']],
  ['the file that --secret names', ['--ref', 'dev', '--secret', `file:${SECRET}`, 'key']],
  ['the same descriptor', ['--ref', 'dev', '--secret', 'file:/dev/stdin', '--passphrase-fd', '0', 'key']],
  ['the same descriptor', ['--ref', 'dev', '--secret', 'file:/dev/fd/99', '--passphrase-fd', '99', 'key']],
  ['empty or not set', ['--ref', 'dev', '--secret', 'env:UNSET', 'key']],
  ['go together', ['--ref', 'dev', '--ca', 'root', 'both']],
  ['go together', ['--secret', 'env:CODE', '--ca', 'root', 'both']],
  ['a renewal needs --ca', ['both']],
  ['no certificate to renew: X.509 needs', ['--ca', 'root', 'key']],
  ['no certificate to renew: "/CN=dev" expired', ['--ca', 'root', 'lapsed']],
  ['holds no X.509 certificate', [...WITH_SECRET, '--ca', '/dev/null', 'key']],
  ['it is not a URL', [...WITH_SECRET, '--server', 'ca', 'key']],
])('nothing is sent: %s', async (text, args) => {
  expect(await enroll({ args })).toMatchObject(failure(text, ''));
});

describe('generated responses', () => {
  const request = { transaction: Buffer.alloc(16, 1), nonce: Buffer.alloc(16, 2) };
  const bodies = [cp({ certificate, caPubs: [root], text: 'here' }), error('no'), pollRep(5, 'soon'), pkiConf()];
  const meaningOf = ({ sender, transactionId, senderNonce, recipientNonce, body }) =>
    JSON.stringify([sender.raw, transactionId, senderNonce, recipientNonce, body]);

  test('random bytes give a typed error', async () => {
    await forAll([bytes({ maxLength: 200 })], (data) => resultOrTypedError(() => parseResponse(sequence(data))));
  });

  test.each([
    ['a secret', FIRST, async () => macProtection({ reference: 'dev', secret: Buffer.from(SECRET) }, null)],
    [
      'a signature',
      RENEWAL,
      async () => {
        const anchors = new Anchors(
          { now: () => NOW, utcOffset: () => 0 },
          [{ label: 'root', data: box.bytes('root') }],
          [],
        );
        return signatureProtection(await importKey(box.read('key')), [parseCertificate(old.der)], anchors);
      },
    ],
  ])('a damaged one that verifies under %s still says the same', async (_, { by, extraCerts }, make) => {
    const protection = await make();
    const samples = bodies.map((body) => encodeResponse(request, { body, by, extraCerts, nonce: request.nonce }));
    const believed = (data) =>
      resultOrTypedError(() => {
        const response = parseResponse(data);
        if (!response.protection) return undefined;
        protection.verify(response);
        return meaningOf(response);
      });
    const meanings = await Promise.all(samples.map(believed));
    expect(meanings).not.toContain(undefined);
    await forAll([mutated(...samples)], async (data) =>
      expect([...meanings, undefined]).toContain(await believed(data)),
    );
  });
});
