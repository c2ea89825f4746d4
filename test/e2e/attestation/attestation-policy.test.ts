// A repository's policy that demands evidence.
import { describe, expect, test } from 'vitest';
import { add, box, evidenceFor, REQUIRED } from '../../support/attested.js';
import { exportPublic, gpg, gpgSubkey } from '../../support/gpg.js';
import { policyProjects } from '../../support/policy.js';
import { sshKey } from '../../support/ssh.js';

describe('a policy in the repository', () => {
  const { entry, project, expectSound } = policyProjects(box);
  const config = (line) => ({ '.keysign/config': `[keysign]\n${line}\n` });
  async function attest(p, name) {
    const args = ['--only-evidence', '--attestation', evidenceFor(box.keys[name].line), box.path(`${name}.pub`)];
    expect((await p.keysign(['signers', 'add', ...args], p.settings)).status).toBe(0);
  }

  test('can demand evidence from now on, once a maintainer has some', async () => {
    const p = await project();
    await p.commit({ key: 'pat' });
    await p.commit({ files: config('requireAttestation = true') });
    await p.refuses(/maintainers has no valid key with the evidence that is required/);
    await attest(p, 'dev');
    await p.do({}, 'commit', '-qa', '--amend', '--no-edit');
    await p.admits();
    const tip = await p.commit();
    await p.admits();
    await p.commit({ key: 'pat' });
    await p.refuses(/there is no evidence/);
    await p.git('reset', '-q', '--hard', tip);
    await attest(p, 'pat');
    await p.commit({ files: {} });
    await p.admits();
    await p.commit({ key: 'pat' });
    await p.admits();
    await expectSound(p);
  });

  const audit = async (p, commit) => (await p.statuses(['check', '--history', `${commit}^!`], p.settings))[0];
  const merge = (p, ...args) => p.do({}, 'merge', '-q', '--no-ff', '--no-edit', ...args);

  /** A side branch adds eve while main gets a rule, and main merges it. What is checked out is the rule's commit. */
  async function parted({ before = '', rule, role, isAttested }) {
    const p = await project();
    await attest(p, 'dev');
    await p.commit({ files: config(before) });
    await p.git('checkout', '-qb', 'side');
    await p.commit({ files: entry('eve', role) });
    if (isAttested) await attest(p, 'eve').then(() => p.commit({ files: {} }));
    await p.git('checkout', '-q', 'main');
    const ruled = await p.commit({ files: config(rule) });
    await merge(p, 'side');
    await p.git('checkout', '-qb', 'topic', ruled);
    return p;
  }

  test.each([
    [{ rule: 'requireAttestation' }, {}, 'not-allowed'],
    [{ rule: 'requireAttestation', isAttested: true }, {}, 'good'],
    [{ before: 'requireIdentity = false', rule: '' }, { email: 'x@example.com' }, 'wrong-identity'],
    [{ before: 'requireIdentity = false', rule: '' }, {}, 'good'],
  ])('holds a stand-in to what it has not seen: %j, %j is %s', async (history, who, status) => {
    const p = await parted(history);
    expect(await audit(p, await p.commit({ key: 'eve', ...who }))).toBe(status);
  });

  test('lets no key file lift a demand through a stand-in, and lets a maintainer lift it for old branches', async () => {
    const p = await parted({ rule: 'requireAttestation', role: 'maintainers' });
    const lifting = await p.commit({ key: 'eve', files: { '.keysign/config': null } });
    expect(await audit(p, lifting)).toBe('not-allowed');
    await p.git('reset', '-q', '--hard', 'HEAD~');
    const work = await p.commit({ key: 'eve' });
    await p.git('checkout', '-q', 'main');
    await p.commit({ files: config('') });
    expect(await audit(p, work)).toBe('good');
  });

  test.each([
    ['', 1],
    ['trustMerges = true', 0],
  ])("takes from a stand-in no leniency that it has ended: after '%s', an audit exits %i", async (rule, status) => {
    const p = await parted({ before: 'trustMerges', rule });
    const unsigned = await p.commit({ key: null });
    await p.git('reset', '-q', '--hard', 'HEAD~');
    await merge(p, unsigned);
    expect((await p.keysign(['check', '--history', 'topic'], p.settings)).status).toBe(status);
  });

  test("opens no way round the server's demand, unless the server does", async () => {
    const p = await project();
    await attest(p, 'dev');
    await p.commit({ files: {} });
    await p.git('checkout', '-qb', 'topic');
    const byFile = await p.commit({ key: 'pat' });
    await p.git('checkout', '-q', 'main');
    await p.commit({ files: config(`except = ${byFile}\ntrustMerges\nrequireSignedTags = false`) });
    await p.admits();
    await p.set(REQUIRED);
    await p.refuses(/there is no evidence.*in .keysign\/config admit nothing/s, 'topic');
    await p.git('tag', 'light');
    await p.refuses(/lightweight tag/, 'light');
    await merge(p, 'topic');
    await p.refuses(/there is no evidence/);
    await p.set({ 'keysign.trustMerges': 'true', 'keysign.requireSignedTags': 'false' });
    await p.admits('main', 'light');
  });

  test('counts no evidence about an OpenPGP key that does not sign', async () => {
    const p = await project();
    await gpg(box, ['--passphrase=', '--quick-gen-key', 'Ops <ops@example.com>', 'nistp256', 'cert', 'never']);
    const [, primary] = /^fpr:+(\w+)/m.exec(await gpg(box, ['--with-colons', '-K', 'ops@example.com']));
    const subkey = await gpgSubkey(box, primary);
    box.write('ops.asc', await exportPublic(box, primary));
    async function addFor(key) {
      const evidence = evidenceFor((await gpg(box, ['--export-ssh-key', `${key}!`])).trim());
      return add(`${p.work}/.keysign/maintainers/`, '--attestation', evidence, 'ops.asc');
    }
    expect(await addFor(primary)).toMatch(/warning: .* is not marked for signing/);
    await p.commit({ files: config('requireAttestation') });
    await p.refuses(/no valid key with the evidence/);
    expect(await addFor(subkey)).not.toContain('warning');
    await p.git('add', '.');
    await p.do({}, 'commit', '-q', '--amend', '--no-edit');
    await p.admits();
  });

  test("counts, under an authority, neither its own evidence nor a revoked key's", async () => {
    const p = await project();
    const [authority, user] = [await sshKey(box, 'office'), await sshKey(box, 'clerk')];
    const file = `${p.work}/.keysign/maintainers/office`;
    box.write(file, `*@example.com cert-authority ${authority.line}\n`);
    await add(file, '--only-evidence', '--attestation', evidenceFor(authority.line), 'office.pub');
    await add(file, '--only-evidence', '--attestation', evidenceFor(user.line), 'clerk.pub');
    await p.commit({ files: { ...config('requireAttestation'), '.keysign/revoked/clerk': `${user.line}\n` } });
    await p.refuses(/no valid key with the evidence/);
    await p.git('rm', '-q', '.keysign/revoked/clerk');
    await p.do({}, 'commit', '-q', '--amend', '--no-edit');
    await p.admits();
  });

  test("can neither loosen the server's demand nor name roots", async () => {
    const p = await project();
    await attest(p, 'dev');
    const tip = await p.commit({ files: config('requireAttestation = false') });
    await p.admits();
    await p.set(REQUIRED);
    await p.commit({ key: 'pat' });
    await p.refuses(/there is no evidence/);
    await p.git('reset', '-q', '--hard', tip);
    await p.commit({ files: config('attestationRoots = roots') });
    await p.refuses(/keysign.attestationroots, which cannot be set there/);
    await p.git('reset', '-q', '--hard', tip);
    await p.commit();
    await p.admits();
  });
});
