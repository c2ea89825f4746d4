// A sealed policy with OpenPGP and X.509 certificates, which can be revoked or run out in more ways than an SSH key.
import { describe, expect, test } from 'vitest';
import { clones, DAY, today } from '../../support/clones.js';
import { THROUGH_KEYSIGN } from '../../support/git.js';
import { exportPublic, gpgKey, gpgSignature, gpgSubkey, revocationOf } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import { CA, crl, issue, LEAF } from '../../support/x509.js';

const dayAt = (days) => new Date((today() + days * DAY) * 1000).toISOString().slice(0, 10).replaceAll('-', '');
const LATER = { now: () => today() + 10 * DAY };

/** Also writes `NAME.pem`, with the key and the certificate. */
async function issueKey(name, options) {
  await issue(box, name, options);
  box.write(`${name}.pem`, box.read(`${name}.key`) + box.read(name));
}

let pgp;
const box = sharedSandbox(async () => {
  await prepare();
  pgp = await gpgKey(box, { usage: 'cert', expires: '5d' });
  await gpgSubkey(box, pgp);
  box.write('pgp.asc', await exportPublic(box, pgp));
  box.write('pgp.id', `${pgp}\n`);
  await issue(box, 'authority', { extensions: CA });
  await issueKey('leaf', { by: 'authority' });
  await crl(box, 'short.crl', 'authority', { to: dayAt(3) });
  await crl(box, 'long.crl', 'authority');
  await crl(box, 'revoking.crl', 'authority', { revoke: ['leaf'] });
  await crl(box, 'hold.crl', 'authority', { revoke: [['leaf', '-crl_reason', 'certificateHold']] });
});
const { prepare, entry, project, projectWith, policy, write, seal, sealByHand, land } = sealedProjects(box);
const { ok, fails, json, become } = clones(box);
const byLeaf = () => ({ key: { ...THROUGH_KEYSIGN, 'gpg.format': 'x509', 'user.signingKey': box.path('leaf.pem') } });
const bySubkey = () => ({ key: { 'gpg.format': 'openpgp', 'user.signingKey': pgp } });
const REQUEST = ['check', '--ref', 'refs/heads/main', 'origin/main..main'];

describe('as time goes by', () => {
  test('what has landed outlasts the CRL that it was judged by, and what is new needs a current one', async () => {
    const p = await project();
    const CRL = '.keysign/revoked/ca.crl';
    await land(p, { '.keysign/maintainers/ca': box.read('authority'), [CRL]: box.read('short.crl') });
    await p.commit(byLeaf());
    await ok(p, REQUEST);
    expect(await fails(p, REQUEST, 1, LATER)).toMatch(/ca.crl ran out.*add the authority's current CRL/s);
    expect((await json(p, ['audit'])).warnings).toEqual([expect.stringContaining('needs a new CRL by')]);

    await seal(p, { [CRL]: box.read('long.crl'), '.keysign/signers': null }, { args: ['--key', box.path('leaf.pem')] });
    await p.commit(byLeaf());
    await p.admits();
    expect(await json(p, ['audit', '--full'], LATER)).toMatchObject({ passed: true, seal: 3 });
  });

  test("a seal outlasts its OpenPGP signature's own end, and cannot land after that", async () => {
    const p = await project();
    const key = await gpgKey(box);
    await land(p, { '.keysign/maintainers/dev.asc': await exportPublic(box, key) });
    await sealByHand(p, entry('eve'), { by: [] });
    const unsigned = box.read(`${p.work}/.keysign/seal`);
    box.write('data', unsigned.slice(0, -1));
    const signature = await gpgSignature(box, key, { args: ['--default-sig-expire', '3d'] });
    await p.commit({ files: { '.keysign/seal': `${unsigned}${signature.trim()}\n` } });
    expect(await fails(p, REQUEST, 1, LATER)).toContain('the signature expired');
    await p.admits();
    expect(await json(p, ['audit', '--full'], LATER)).toMatchObject({ passed: true, seal: 3 });
  });

  test('a seal is not joined with a certificate that is younger, and the hint makes one that fits', async () => {
    await issueKey('young', { by: 'authority', from: dayAt(2) });
    const p = await project();
    await p.git('config', '--file', '.keysign/config', 'keysign.quorum', '2');
    await land(p, { '.keysign/maintainers/ca': box.read('authority') });
    await sealByHand(p, entry('eve'));
    const joining = ['policy', 'seal', '--yes', '--key', box.path('young.pem')];
    expect(await fails(p, joining, 2, LATER)).toMatch(
      /when your key was not valid\n.*git rm --force :\/.keysign\/seal/,
    );
    await p.git('rm', '--force', ':/.keysign/seal');
    expect((await ok(p, joining, LATER)).text).toContain('1 of 2 signatures');
  });

  test('a commit is refused at once if it is dated after its key has run out', async () => {
    const p = await project();
    await land(p, { '.keysign/signers/dev.asc': box.read('pgp.asc') });
    await p.commit({ ...bySubkey(), date: `${today() + DAY} +0000` });
    await ok(p, REQUEST);
    await p.commit({ ...bySubkey(), date: `${today() + 7 * DAY} +0000` });
    expect(await fails(p, REQUEST, 1)).toContain('the key expired');
  });
});

test("a CRL in the settings does not stand in for the policy's own, since no clone has it", async () => {
  const p = await project();
  await p.git('config', '--file', '.keysign/config', 'keysign.requireCrl', 'true');
  await land(p, { '.keysign/signers/ca': box.read('authority') });
  await p.set({ 'keysign.revoked': box.path('long.crl') });
  await p.commit(byLeaf());
  await p.refuses('there is no CRL');
});

describe('a key that is revoked without being named', () => {
  const LISTED = '.keysign/signers/listed';

  /** The file is among the signers, and its key has signed on main and on topic. */
  const withWork = (file) =>
    projectWith(`work under ${file}`, async (p) => {
      const signer = file === 'pgp.asc' ? bySubkey() : byLeaf();
      await land(p, { [LISTED]: box.read(file) });
      await p.commit(signer);
      await p.git('switch', '-qc', 'topic');
      await p.commit(signer);
      await p.git('switch', '-q', 'main');
      await p.admits('main', 'topic');
    });

  /** Seals the files, of which the one at `path` revokes the key. */
  async function expectRevoked(p, files, path) {
    write(p, files);
    expect((await policy(p, ['seal', '--yes'])).stderr).toContain(
      'topic is not kept, because a revoked key has signed',
    );
    await p.commit();
    await p.admits();
    expect((await json(p, ['log', '-1', 'main~'])).reason).toContain(`revoked later, by ${path}`);
  }

  test.each([
    ['leaf', 'signers', 'revoking.crl'],
    ['leaf', 'revoked', 'authority'],
    ['pgp.asc', 'revoked', 'pgp.id'],
  ])('has no branch kept, and its commits are marked: %s, by %s/%s', async (listed, directory, name) => {
    const path = `.keysign/${directory}/${name}`;
    await expectRevoked(await withWork(listed), { [LISTED]: null, [path]: box.read(name) }, path);
  });

  test.each([
    ['leaf', ['revoking.crl', 'authority']],
    ['pgp.asc', ['pgp.id']],
  ])('is stopped by keysign.revoked, though a seal keeps its branch: %s', async (listed, names) => {
    const p = await withWork(listed);
    await seal(p, { [LISTED]: null });
    await p.commit();
    await p.do({}, 'merge', '-q', '--no-edit', 'topic');
    for (const name of names) {
      await p.set({ 'keysign.revoked': box.path(name) });
      await p.refuses(`the key is revoked by ${box.path(name)}`);
    }
    await p.set({ 'keysign.revoked': box.path('long.crl') });
    await p.admits();
  });

  test('is stopped by a hold there too', async () => {
    const p = await withWork('authority');
    await ok(p, ['signers', 'remove', box.path('authority')]);
    await seal(p);
    await p.commit();
    await p.do({}, 'merge', '-q', '--no-edit', 'topic');
    await p.set({ 'keysign.revoked': box.path('hold.crl') });
    await p.refuses('was put on hold');
  });

  test('is known by its revoked certificate, though no policy has listed it', async () => {
    const p = await project();
    await p.git('switch', '-qc', 'topic');
    await p.commit(bySubkey());
    await p.git('switch', '-q', 'main');
    await p.git('push', '-q', '--receive-pack=git -c core.hooksPath=/dev/null receive-pack', 'origin', 'topic');
    await seal(p, {}, { args: ['--keep', 'topic'] });
    await p.commit();
    await p.do({}, 'merge', '-q', '--no-edit', 'topic');
    await p.set({ 'keysign.revoked': box.path('pgp.asc') });
    await p.refuses(`the key is revoked by ${box.path('pgp.asc')}`);
  });

  test('may be revoked by its owner, in the listed certificate itself', async () => {
    const p = await withWork('pgp.asc');
    await expectRevoked(p, { [LISTED]: box.read('pgp.asc') + revocationOf(box, pgp) }, LISTED);
  });
});

test('a certificate that is retired as a maintainer ends as a signer too, and the warning says so', async () => {
  const p = await project();
  write(p, { '.keysign/signers/dev.asc': box.read('pgp.asc'), '.keysign/maintainers/dev.asc': box.read('pgp.asc') });
  const { text } = await ok(p, ['signers', 'remove', '--signers', '.keysign/maintainers/', pgp]);
  expect(text).toMatch(/ends in \S+signers\/dev.asc too/);
  expect(text).not.toContain('still listed');
});

describe('an authority among the maintainers', () => {
  test("is kept to its owner's address by policy init, so that it cannot certify a second signer", async () => {
    await issueKey('own', { extensions: ['basicConstraints = CA:true', LEAF.at(-1)] });
    await issueKey('double', { by: 'own', extensions: ['subjectAltName = email:pat@example.com'] });
    const p = await Project.create(box, { hook: null, settings: {} });
    become(p, 'dev', { key: box.path('own.pem'), format: 'x509' });
    write(p, entry('pat', 'maintainers'));
    await ok(p, ['policy', 'init']);
    await p.git('config', '--file', '.keysign/config', 'keysign.quorum', '2');
    expect((await ok(p, ['policy', 'seal', '--yes'])).text).not.toContain('alone');
    await p.commit({ key: 'pat' });
    await p.admits();
    write(p, entry('eve'));
    expect((await ok(p, ['policy', 'seal', '--yes'])).text).toContain('1 of 2 signatures');
    expect(await fails(p, ['policy', 'seal', '--yes', '--key', box.path('double.pem')], 2)).toContain('maintainer');
  });

  test.each([
    ['keysign.quorum', '2', 'meet the quorum'],
    ['keysign.refs/heads/main.approvals', '1', 'sign and approve a commit'],
  ])('is warned of if it is for any address, with %s', async (name, value, deed) => {
    const p = await project();
    write(p, { '.keysign/maintainers/ca': box.read('authority') });
    await p.git('config', '--file', '.keysign/config', name, value);
    expect((await policy(p, ['seal', '--yes'])).stderr).toContain(`an authority for *, can ${deed} alone`);
  });
});
