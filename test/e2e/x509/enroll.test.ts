// `key enroll` against OpenSSL's CMP server, which checks each request, and hands out the certificate that it is given.
import { X509Certificate } from 'node:crypto';
import { expect, test } from 'vitest';
import { BODIES, byMac, SECRET, startMock, startOpenssl, WITH_SECRET } from '../../support/cmp.js';
import { PIN, startTpm, useTokens } from '../../support/devices.js';
import { commit } from '../../support/git.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { answerRequest, bundle, CA, issue, opensslAcceptsHead, RSA } from '../../support/x509.js';

const box = sharedSandbox(async () => {
  await issue(box, 'root', { extensions: CA });
  await issue(box, 'issuer', { by: 'root', extensions: CA });
  await issue(box, 'server', { by: 'issuer', extensions: ['extendedKeyUsage = cmcRA'] });
  await issue(box, 'dev', { by: 'issuer', type: RSA });
  box.script('askpass', `echo >> asked; env > seen; echo '${PIN}'`);
});

const SHARING = ['-srv_ref', 'ca', '-srv_secret', `pass:${SECRET}`];
const SIGNING = ['-srv_cert', 'server', '-srv_key', 'server.key', '-srv_trusted', 'root', '-srv_untrusted', 'issuer'];
const giving = (name) => ['-rsp_cert', name, '-rsp_extracerts', 'issuer'];
const chainOf = (...names) => names.map((name) => box.read(name)).join('');
const present = (...names) => ({
  GIT_CONFIG_COUNT: '1',
  GIT_CONFIG_KEY_0: 'keysign.certificate',
  GIT_CONFIG_VALUE_0: bundle(box, ...names),
});

async function certify(key, name, env) {
  box.write('request.pem', (await box.call(['key', 'csr', key], { env })).stdout);
  await answerRequest(box, 'issuer', name);
}

test('an RSA key in a file is renewed after polling, and one that OpenSSL does not trust is refused', async () => {
  await issue(box, 'renewed', { by: 'issuer', key: 'dev' });
  const enroll = await startOpenssl(box, [...SIGNING, ...giving('renewed'), '-poll_count', '2', '-check_after', '1']);
  expect(await enroll(['--ca', 'root', 'dev.key'], present('dev', 'issuer'))).toMatchObject({
    status: 0,
    stdout: chainOf('renewed', 'issuer', 'root'),
    stderr: 'keysign: waiting for 127.0.0.1:8080, for up to 600 s\n',
  });
  await issue(box, 'own', { key: 'dev' });
  expect(await enroll(['--ca', 'root', 'dev.key'], present('own'))).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringMatching(/^keysign: error: 127.0.0.1:8080 has refused: .*\n$/),
  });
});

test('under a secret, the chain is unverified without --ca; a wrong secret or key fails', async () => {
  const enroll = await startOpenssl(box, [...SHARING, ...giving('dev')]);
  expect(await enroll([...WITH_SECRET, 'dev.key'])).toMatchObject({
    status: 0,
    stdout: chainOf('dev', 'issuer'),
    stderr: expect.stringMatching(/^keysign: warning: the chain is unverified.*\n$/),
  });
  expect(await enroll([...WITH_SECRET, 'dev.key'], { CODE: 'wrong' })).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringMatching(
      /its MAC does not match the secret; unverified, it is a refusal: .*\n.*check that --ref/,
    ),
  });
  expect(await enroll([...WITH_SECRET, 'server.key'])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringMatching(/is for another key\n.*the authority has been told so/),
  });
});

test('--decrypt shapes the request, so a key that cannot decrypt sends none', async () => {
  await issue(box, 'signing-only', { type: ['-algorithm', 'ed25519'] });
  const enroll = await startOpenssl(box, [...SHARING, ...giving('dev')]);
  expect((await enroll([...WITH_SECRET, '--decrypt', 'signing-only.key'])).stderr).toContain('the key cannot decrypt');
});

test("a refusal has OpenSSL's words and failure bits", async () => {
  const refusing = ['-pkistatus', '2', '-failure', '23', '-statusstring', 'not \x1b[1myou'];
  const enroll = await startOpenssl(box, [...SHARING, ...giving('dev'), ...refusing]);
  expect((await enroll([...WITH_SECRET, 'dev.key'])).stderr).toBe(
    'keysign: error: 127.0.0.1:8080 has refused: not \\x1b[1myou (notAuthorized)\n',
  );
});

async function issueUnder(type) {
  await issue(box, type, { extensions: CA, type: ['-algorithm', type] });
  await issue(box, 'edwards', { by: type, key: 'dev' });
  return [...WITH_SECRET, '--ca', type, 'dev.key'];
}

test('a certificate from an Ed25519 authority is confirmed by the right hash', async () => {
  const args = await issueUnder('ed25519');
  const enroll = await startOpenssl(box, [...SHARING, '-rsp_cert', 'edwards']);
  expect(await enroll(args)).toMatchObject({ status: 0, stderr: '' });
});

// OpenSSL 3.0's server wants 256 bits of SHAKE256, and RFC 9481 section 3.3 says 512.
test('and one from an Ed448 authority, by the hash that the standard gives', async () => {
  const [args, mock] = [await issueUnder('ed448'), await startMock(box)];
  const der = new X509Certificate(box.read('edwards')).raw;
  mock.answers = [BODIES.cp({ certificate: { der } }), BODIES.pkiConf()].map((body) => ({ body, by: byMac() }));
  expect((await box.call(['key', 'enroll', '--server', mock.url, ...args], { env: { CODE: SECRET } })).status).toBe(0);
  expect(await box.ok('openssl', ['dgst', '-shake256', '-xoflen', '64', '-r'], { input: der })).toBe(
    `${mock.requests[1].hash} *stdin`,
  );
});

const ASKING = () => ({ SSH_ASKPASS: box.path('askpass'), SSH_ASKPASS_REQUIRE: 'force' });

test('a key on a token is renewed with one question for its PIN', async () => {
  await useTokens(box, 'work');
  const [key, env] = ['pkcs11:token=work;object=dev', { KEYSIGN_PASSPHRASE: PIN }];
  await box.call(['key', 'generate', '--type', 'p384', key], { env });
  for (const name of ['old', 'new']) await certify(key, name, env);
  const enroll = await startOpenssl(box, [...SIGNING, ...giving('new')]);
  box.write('asked', '');
  expect(await enroll(['--ca', 'root', key], { ...present('old'), ...ASKING() })).toMatchObject({
    stdout: chainOf('new', 'issuer', 'root'),
    stderr: '',
  });
  expect(box.read('asked')).toBe('\n');
});

test('a key in the TPM gets a first certificate, with which setup and git work', async () => {
  await startTpm(box);
  const env = { KEYSIGN_PASSPHRASE: PIN };
  await box.call(['key', 'generate', '--tpm', 'tpm.key'], { env });
  await certify('tpm.key', 'first', env);
  const enroll = await startOpenssl(box, [...SHARING, ...giving('first'), '-poll_count', '1', '-check_after', '0']);
  box.write('asked', '');
  const { stdout, stderr } = await enroll([...WITH_SECRET, '--ca', 'root', 'tpm.key'], ASKING());
  expect([stdout, stderr]).toEqual([chainOf('first', 'issuer', 'root'), '']);
  expect(box.read('asked')).toBe('\n');
  expect(box.read('seen')).toContain('SSH_ASKPASS=');
  expect(box.read('seen')).not.toContain(SECRET);

  await box.config({ 'keysign.certificate': box.write('enrolled.pem', stdout) });
  expect(await box.call(['setup', '--format', 'x509', 'tpm.key'], { env })).toMatchObject({ status: 0 });
  await commit(box, {}, { env });
  expect(await opensslAcceptsHead(box, 'root')).toBe(true);
});
