// Commits that are signed as gitsign does it, from the mock instance: in `log`, git's calls, the guard and a policy.
import { describe, expect, test } from 'vitest';
import { asOptions, THROUGH_KEYSIGN } from '../../support/git.js';
import { Project } from '../../support/history.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import { der } from '../../support/sigstore/der.js';
import { Instance, ISSUER } from '../../support/sigstore/instance.js';

const instance = new Instance();
const NOW = Math.floor(Date.now() / 1000);
const YESTERDAY = NOW - 86400;
const IDENTITY = `sigstore:${ISSUER} ${EMAIL}`;

const box = sharedSandbox(async (box) => {
  await sealed.prepare();
  await box.config({ 'keysign.sigstoreRoot': box.write('root.json', JSON.stringify(instance.trustedRoot)) });
  box.write('keyless', `${EMAIL} ${IDENTITY}\n`);
});
const sealed = sealedProjects(box);
const listed = () => ({ 'keysign.signers': box.path('keyless') });

/** Commits on the current branch. */
async function gitsign(p, { email = EMAIL, signer = instance.login(email, { time: YESTERDAY }), ...options } = {}) {
  const unsigned = await p.commit({ key: null, email, date: `${signer.time} +0000` });
  const id = await p.forge(unsigned, 'commit', (payload) => {
    const signature = instance.gitsign(payload, signer, options).trimEnd().replaceAll('\n', '\n ');
    return payload.replace('\n\n', `\ngpgsig ${signature}\n\n`);
  });
  await p.git('update-ref', 'HEAD', id);
  return id;
}

async function askGit(p, settings) {
  const options = asOptions({ ...THROUGH_KEYSIGN, ...settings });
  const { status } = await box.runTool('git', [...options, 'verify-commit', 'HEAD'], { cwd: p.work });
  return [await p.git(...options, 'log', '-1', '--format=%G?'), status];
}

const yesterday = (options) => instance.login(EMAIL, { time: YESTERDAY, ...options });
const flipped = (bytes) => der(4, Buffer.from(bytes).fill(bytes[10] ^ 1, 10, 11));

test.for([
  ['with its log entry', () => ({}), 'good', 'good'],
  ['with none', () => ({ entry: null }), 'unlogged', 'good'],
  ['with an entry that cannot be read', () => ({ entry: () => der(0x13, 'an older layout') }), 'unlogged', 'good'],
  ['with an entry of another log', () => ({ entry: flipped }), 'untrusted', 'untrusted'],
  ['logged after its certificate expired', () => ({ loggedAt: YESTERDAY + 601 }), 'expired', 'expired'],
  ['with no entry, and dated after that', () => ({ entry: null, time: YESTERDAY + 601 }), 'expired', 'expired'],
  [
    'with no entry, and no stamp',
    () => ({ entry: null, signer: yesterday({ stampedBy: null }) }),
    'untrusted',
    'untrusted',
  ],
  [
    'from another issuer',
    () => ({ signer: yesterday({ issuer: 'https://other.example.com' }) }),
    'untrusted',
    'untrusted',
  ],
  ['from another instance', () => ({ signer: new Instance().login(EMAIL) }), 'untrusted', 'untrusted'],
])('a commit %s is judged alike by log, git and the hook', async ([, options, status, ifAllowed]) => {
  const p = await Project.create(box, { settings: listed() });
  await gitsign(p, options());
  expect(await p.statuses(['log'], listed())).toEqual([status]);
  expect(await p.statuses(['log'], { ...listed(), 'keysign.allowUnlogged': true })).toEqual([ifAllowed]);
  expect(await askGit(p, listed())).toEqual(status === 'good' ? ['G', 0] : ['U', 1]);
  await (status === 'good' ? p.admits() : p.refuses(new RegExp(`${status}: `)));
});

test('the hook takes an unlogged commit only with the setting, and says how to get an entry', async () => {
  const p = await Project.create(box, { settings: listed() });
  await gitsign(p, { entry: null });
  await p.refuses(/gitsign\.rekorMode offline/);
  await p.set({ 'keysign.allowUnlogged': 'true' });
  await p.admits();
  await gitsign(p, { email: 'pat@example.com', signer: yesterday() });
  await p.refuses(/signed by dev@example.com, committed by pat@example.com/);
  expect((await p.keysign(['log', '-1', 'HEAD^'], { ...listed(), 'keysign.allowUnlogged': true })).stdout).toMatch(
    /good .*\(no log entry/,
  );
});

test("Fulcio's certificates as plain anchors mean what they mean for any authority, but for a revoked identity", async () => {
  const anchors = { 'keysign.signers': box.write('anchors', instance.root.pem + instance.authority.pem) };
  const p = await Project.create(box, { settings: anchors });
  await gitsign(p, { entry: null });
  expect(await p.statuses(['log'], anchors)).toEqual(['good']);
  await p.refuses(/expired/);
  expect(await p.statuses(['log'], { ...anchors, 'keysign.revoked': box.write('lost', IDENTITY) })).toEqual([
    'revoked',
  ]);
  await p.set({ 'keysign.signers': [box.path('anchors'), box.path('keyless')] });
  await gitsign(await Project.create(box, { settings: anchors }));
  await p.refuses(/unlogged/);
});

describe('keysign signers', () => {
  const run = async (p, ...args) => {
    const { status, stdout, stderr } = await p.keysign(['signers', ...args]);
    expect(status, stderr).toBe(0);
    return stdout + stderr;
  };

  test('adds, retires and revokes an identity, and keeps it out of the file that ssh-keygen reads', async () => {
    const p = await Project.create(box);
    await gitsign(p);
    expect((await p.keysign(['log'])).stdout).toContain(`not among the trusted signers: ${IDENTITY}`);
    const { stdout, stderr } = await p.keysign(['check', 'HEAD'], {
      'keysign.signers': box.write('pat', `pat@example.com sigstore:${ISSUER} pat@example.com`),
    });
    expect((stdout + stderr).match(/hint: to have .*/g)).toEqual([
      expect.stringContaining('signers add EMAIL sigstore:'),
    ]);
    expect(await run(p, 'add', EMAIL, `sigstore:${ISSUER}`)).toContain(`${EMAIL}, ${IDENTITY}, is now in`);
    expect(await run(p, 'add', EMAIL, `sigstore:${ISSUER}`)).toContain('was already');
    expect(box.read(`${p.work}/.git/keysign/signers`)).toBe(`${EMAIL} ${IDENTITY}\n`);
    expect(JSON.parse(await run(p, 'list', '--json'))).toMatchObject({
      format: 'sigstore',
      signer: EMAIL,
      fingerprint: IDENTITY,
      state: 'valid',
    });

    await run(p, 'remove', EMAIL, '--date', new Date((YESTERDAY + 60) * 1000).toISOString().replace('.000', ''));
    // The signer's own date is before the retirement, and the log's is after it.
    await gitsign(p, { loggedAt: YESTERDAY + 61 });
    expect(await p.statuses(['log'])).toEqual(['expired', 'good']);
    await run(p, 'remove', '--compromised', EMAIL);
    expect(await p.statuses(['log'])).toEqual(['revoked', 'revoked']);
    expect(await run(p, 'list')).toMatch(/^revoked +sigstore/);
  });

  test('lists a workflow for an address, and revokes one of its tags', async () => {
    const p = await Project.create(box);
    const workflow = 'https://github.com/example/app/.github/workflows/release.yml@refs/tags/';
    await run(p, 'add', '--certificate-identity', `${workflow}*`, 'ci@example.com', `sigstore:${ISSUER}`);
    for (const tag of ['v0', 'v1', 'v2'])
      await gitsign(p, { email: 'ci@example.com', signer: instance.login(workflow + tag) });
    await run(p, 'remove', '--compromised', `sigstore:${ISSUER} ${workflow}v1`);
    await run(p, 'remove', '--compromised', `${workflow}v0`);
    expect(await p.statuses(['log'])).toEqual(['good', 'revoked', 'revoked']);
    await run(p, 'add', '--certificate-identity', `${workflow}v2`, 'two@example.com', `sigstore:${ISSUER}`);
    expect(await run(p, 'remove', '--date', '2020-01-01', 'two@example.com')).toContain(
      `${workflow}* is still trusted for ci@example.com`,
    );
    await run(p, 'remove', '--date', '2020-01-01', `${workflow}*`);
    expect(await p.statuses(['log', '-1'])).toEqual(['expired']);
  });

  test.for([
    [['--date', '2020-01-01'], 'expired'],
    [['--compromised'], 'revoked'],
  ])('remove %j reaches an identity that signs for another address than its own', async ([options, status]) => {
    const p = await Project.create(box);
    await run(p, 'add', '--certificate-identity', 'pat@example.com', EMAIL, `sigstore:${ISSUER}`);
    await run(p, 'add', '--certificate-identity', EMAIL, 'release@example.com', `sigstore:${ISSUER}`);
    await gitsign(p, { email: 'release@example.com', signer: yesterday() });
    expect(await p.statuses(['log'])).toEqual(['good']);
    await run(p, 'remove', ...options, EMAIL);
    expect(await p.statuses(['log'])).toEqual([status]);
  });

  test.for([
    [[`sigstore:${ISSUER}`], /needs an address/],
    [[`sigstore:${ISSUER}`, EMAIL], /address comes before the key/],
    [[EMAIL, 'sigstore:github'], /not a URL/],
    [['*@example.com', `sigstore:${ISSUER}`], /only in the tag/],
    [['--cert-authority', EMAIL, `sigstore:${ISSUER}`], /has no key/],
    [['--certificate-identity', EMAIL, EMAIL, 'dev.pub'], /goes with a key of the form/],
  ])('refuses to add %j', async ([args, message]) => {
    expect(await box.call(['signers', 'add', ...args])).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    });
  });
});

describe('in a sealed policy', () => {
  const KIM = 'kim@example.com';
  const kim = (role) => ({ [`.keysign/${role}/kim`]: `${KIM} sigstore:${ISSUER} ${KIM}\n` });
  const byKim = (p, options) => gitsign(p, { email: KIM, signer: instance.login(KIM), ...options });

  test('an identity signs, and the policy may allow unlogged commits unless the server forbids them', async () => {
    const p = await sealed.project();
    await sealed.land(p, kim('signers'));
    await byKim(p);
    await p.admits();
    await sealed.land(p, {
      '.keysign/config': `${box.read(`${p.work}/.keysign/config`)}[keysign]\nallowUnlogged = true\n`,
    });
    await byKim(p, { entry: null });
    await p.set({ 'keysign.allowUnlogged': 'false' });
    await p.refuses(/unlogged/);
    await p.set({ 'keysign.allowUnlogged': [] });
    await p.admits();
    await sealed.expectSound(p);
    expect((await p.keysign(['audit'])).status).toBe(0);
    expect(box.read(await p.git('config', 'gpg.ssh.allowedSignersFile'))).not.toContain('sigstore:');
  });

  test('an identity signs no seal, as clones may have different roots', async () => {
    const p = await sealed.project();
    await sealed.land(p, kim('maintainers'));
    const edit = (statement) => statement + instance.gitsign(statement.slice(0, -1), instance.login(KIM));
    await sealed.sealByHand(p, sealed.entry('eve'), { by: [], edit });
    await byKim(p);
    await p.refuses(/signed by 0 of the 1 maintainer/);
  });
});
