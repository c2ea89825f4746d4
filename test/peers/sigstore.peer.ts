// The real gitsign and cosign sign against a mock instance on loopback, and keysign must agree with them. They also
// verify what the mock signs by itself, on which the other tests of Sigstore rest.
import { expect, test } from 'vitest';
import { asOptions } from '../support/git.js';
import { EMAIL, KEYSIGN, sharedSandbox } from '../support/sandbox.js';
import { sha256 } from '../support/sigstore/der.js';
import { Instance, ISSUER } from '../support/sigstore/instance.js';
import { gitsignVariables, publishRoot, serve, tokenFor } from '../support/sigstore/services.js';
import { peer } from './programs.js';

const instance = new Instance();
const ROOT = 'tuf/targets/trusted_root.json';
const expecting = (email, issuer = ISSUER) => ['--certificate-identity', email, '--certificate-oidc-issuer', issuer];

const box = sharedSandbox(async (box) => {
  publishRoot(instance, box.path('tuf'));
  const { url, close } = await serve(box.path('tuf'), instance);
  box.onClose(close);
  box.url = url;
  Object.assign(box.env, gitsignVariables(url, box.path('tuf')), { SIGSTORE_ID_TOKEN: tokenFor(EMAIL, ISSUER) });
  await box.git('init', '--quiet');
  await box.config({
    'gpg.format': 'x509',
    'gpg.x509.program': peer('gitsign'),
    'keysign.sigstoreRoot': box.path(ROOT),
  });
  expect((await box.call(['signers', 'add', EMAIL, `sigstore:${ISSUER}`])).status).toBe(0);
});

/** Not `box.ok`, which would keep this process from serving. */
async function must(program, args, options) {
  const { status, stdout, stderr } = await box.run(program, args, options);
  expect(status, stderr).toBe(0);
  return stdout.trim();
}

const commit = (env) => must('git', ['commit', '--quiet', '--allow-empty', '--gpg-sign', '-m', 'Work'], { env });
const passes = async (program, args) => (await box.run(program, args)).status === 0;
const statusOf = async (name, ...more) =>
  JSON.parse((await box.call(['log', '--json', '--no-walk', ...more, name])).stdout.split('\n')[0]).status;
const gitAccepts = (...args) => passes('git', [...asOptions({ 'gpg.x509.program': KEYSIGN }), ...args]);

test('a commit and a tag from gitsign, with their log entries, are good for both', async () => {
  const env = { GITSIGN_REKOR_MODE: 'offline' };
  await commit(env);
  await must('git', ['tag', '--sign', '-m', 'Release', 'v1'], { env });
  await must(peer('gitsign'), ['verify', ...expecting(EMAIL), 'HEAD']);
  await must(peer('gitsign'), ['verify-tag', ...expecting(EMAIL), 'v1']);
  expect([await statusOf('HEAD'), await statusOf('v1')]).toEqual(['good', 'good']);
  expect([await gitAccepts('verify-commit', 'HEAD'), await gitAccepts('verify-tag', 'v1')]).toEqual([true, true]);
  expect((await box.call(['check', '--history', 'HEAD'])).status).toBe(0);
});

test.for([
  ['another address', tokenFor('eve@example.com', ISSUER)],
  ['the same address from another issuer', tokenFor(EMAIL, 'https://other.example.com')],
])('both refuse %s', async ([, token]) => {
  await commit({ GITSIGN_REKOR_MODE: 'offline', SIGSTORE_ID_TOKEN: token });
  const { stderr } = await box.run(peer('gitsign'), ['verify', ...expecting(EMAIL), 'HEAD']);
  expect(stderr).toContain('none of the expected identities matched');
  expect([await statusOf('HEAD'), await gitAccepts('verify-commit', 'HEAD')]).toEqual(['untrusted', false]);
});

test('both refuse a commit that was changed', async () => {
  await commit({ GITSIGN_REKOR_MODE: 'offline' });
  const input = `${await box.git('cat-file', 'commit', 'HEAD')}!\n`;
  const id = await box.ok('git', ['hash-object', '-t', 'commit', '-w', '--stdin'], { input });
  expect(await passes(peer('gitsign'), ['verify', ...expecting(EMAIL), id])).toBe(false);
  expect(await statusOf(id)).toBe('bad');
});

test("in gitsign's online mode the commit has no log entry, and is unlogged", async () => {
  await commit({ GITSIGN_REKOR_MODE: 'online' });
  expect([await statusOf('HEAD'), await gitAccepts('verify-commit', 'HEAD')]).toEqual(['unlogged', false]);
  expect(await gitAccepts('-c', 'keysign.allowUnlogged=true', 'verify-commit', 'HEAD')).toBe(true);
});

test("gitsign accepts the mock's own signature", async () => {
  const payload = `${await box.git('cat-file', 'commit', await box.git('commit-tree', '-m', 'Work', await box.git('write-tree')))}\n`;
  const signature = instance.gitsign(payload, instance.login(EMAIL)).trimEnd().replaceAll('\n', '\n ');
  const input = payload.replace('\n\n', `\ngpgsig ${signature}\n\n`);
  const id = await box.ok('git', ['hash-object', '-t', 'commit', '-w', '--stdin'], { input });
  await must(peer('gitsign'), ['verify', ...expecting(EMAIL), id]);
});

test.for([
  ['Rekor 1', {}, []],
  ['Rekor 2, with a timestamp', { log: 2 }, ['--use-signed-timestamps']],
  ['an attestation', { isAttestation: true }, []],
])("cosign and keysign accept the mock's own bundle: %s", async ([, { isAttestation, ...options }, flags]) => {
  const subjects = isAttestation && [{ name: 'data', digest: { sha256: sha256(box.bytes('data')).toString('hex') } }];
  box.write(
    'mock.json',
    JSON.stringify(instance.bundle(box.bytes('data'), instance.login(EMAIL), { ...options, subjects })),
  );
  await must(peer('cosign'), [
    'verify-blob',
    '--new-bundle-format',
    '--trusted-root',
    ROOT,
    '--bundle',
    'mock.json',
    ...flags,
    ...expecting(EMAIL),
    'data',
  ]);
  expect(await box.verdict([...expecting(EMAIL), 'mock.json', 'data'])).toMatchObject({ status: 'good' });
});

test('keysign accepts what cosign signs and attests with a key of its own', async () => {
  const env = { COSIGN_PASSWORD: '' };
  await must(peer('cosign'), ['generate-key-pair'], { env });
  const signing = ['--yes', '--key', 'cosign.key', '--use-signing-config=false', '--trusted-root', ROOT];
  await must(
    peer('cosign'),
    ['sign-blob', ...signing, '--rekor-url', box.url, '--bundle', 'data.sigstore.json', 'data'],
    { env },
  );
  box.write('claim.json', '{}');
  const claim = ['--predicate', 'claim.json', '--type', 'https://example.com/tested', '--tlog-upload=false'];
  await must(peer('cosign'), ['attest-blob', ...signing, ...claim, '--bundle', 'attested.json', 'data'], { env });
  expect(JSON.parse(box.read('data.sigstore.json')).verificationMaterial.tlogEntries).toHaveLength(1);
  expect(await box.verdict(['--key', 'cosign.pub', 'data'])).toMatchObject({ status: 'good', format: 'sigstore' });
  expect(await box.verdict(['--key', 'cosign.pub', 'attested.json', 'data'])).toMatchObject({
    status: 'good',
    sigstore: { predicateType: 'https://example.com/tested' },
  });
  box.write('other', 'other data');
  for (const bundle of ['data.sigstore.json', 'attested.json'])
    expect(await box.verdict(['--key', 'cosign.pub', bundle, 'other'])).toMatchObject({ status: 'bad', exit: 1 });
});
