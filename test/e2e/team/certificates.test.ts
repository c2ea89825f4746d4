// A sealed policy with X.509 authorities and their CRLs, and with signatures that have an end of their own.
import { describe, expect, test } from 'vitest';
import { clones, DAY, today } from '../../support/clones.js';
import { THROUGH_KEYSIGN } from '../../support/git.js';
import { exportPublic, gpgKey, gpgSignature } from '../../support/gpg.js';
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

const box = sharedSandbox(async () => {
  await prepare();
  await issue(box, 'authority', { extensions: CA });
  await issueKey('leaf', { by: 'authority' });
  await crl(box, 'short.crl', 'authority', { to: dayAt(3) });
  await crl(box, 'long.crl', 'authority');
  await crl(box, 'revoking.crl', 'authority', { revoke: ['leaf'] });
});
const { prepare, entry, project, projectWith, policy, write, seal, sealByHand, land } = sealedProjects(box);
const { ok, fails, json, become } = clones(box);
const byLeaf = () => ({ key: { ...THROUGH_KEYSIGN, 'gpg.format': 'x509', 'user.signingKey': box.path('leaf.pem') } });

describe('as time goes by', () => {
  test('what has landed outlasts the CRL that it was judged by, and what is new needs a current one', async () => {
    const p = await project();
    const CRL = '.keysign/revoked/ca.crl';
    await land(p, { '.keysign/maintainers/ca': box.read('authority'), [CRL]: box.read('short.crl') });
    await p.commit(byLeaf());
    const request = ['check', '--ref', 'refs/heads/main', 'origin/main..main'];
    await ok(p, request);
    expect(await fails(p, request, 1, LATER)).toContain('ca.crl ran out');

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
    const request = ['check', '--ref', 'refs/heads/main', 'origin/main..main'];
    expect(await fails(p, request, 1, LATER)).toContain('the signature expired');
    await p.admits();
    expect(await json(p, ['audit', '--full'], LATER)).toMatchObject({ passed: true, seal: 3 });
  });
});

describe('a certificate that is revoked without being named', () => {
  /** It is listed by itself, and has signed on main and on topic. */
  const withWork = () =>
    projectWith('work by a certificate', async (p) => {
      await land(p, { '.keysign/signers/leaf': box.read('leaf') });
      await p.commit(byLeaf());
      await p.git('switch', '-qc', 'topic');
      await p.commit(byLeaf());
      await p.git('switch', '-q', 'main');
      await p.admits('main', 'topic');
    });

  test.each([
    ['revoked', 'revoking.crl'],
    ['signers', 'revoking.crl'],
    ['revoked', 'authority'],
  ])('has no branch kept, and its commits are marked: %s/%s', async (directory, name) => {
    const p = await withWork();
    write(p, { [`.keysign/${directory}/${name}`]: box.read(name) });
    expect((await policy(p, ['seal', '--yes'])).stderr).toContain(
      'topic is not kept, because a revoked key has signed',
    );
    await p.commit();
    await p.admits();
    expect((await json(p, ['log', '-1', 'main~'])).reason).toContain(`revoked later, by .keysign/${directory}/${name}`);
  });

  test('is stopped by keysign.revoked, though a seal keeps its branch', async () => {
    const p = await withWork();
    await seal(p, { '.keysign/signers/leaf': null });
    await p.commit();
    await p.do({}, 'merge', '-q', '--no-edit', 'topic');
    for (const name of ['revoking.crl', 'authority']) {
      await p.set({ 'keysign.revoked': box.path(name) });
      await p.refuses(`the key is revoked by ${box.path(name)}`);
    }
    await p.set({ 'keysign.revoked': box.path('long.crl') });
    await p.admits();
  });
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
