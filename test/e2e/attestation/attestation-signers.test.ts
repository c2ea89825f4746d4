// Evidence in trust files: how it is added, and who demands it.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createTrust, verify } from 'keysign';
import { describe, expect, test } from 'vitest';
import { agentStatus, compileFront, startAgent } from '../../support/agent.js';
import {
  add,
  box,
  evidenceFor,
  holderOf,
  maker,
  NO_EVIDENCE,
  outcome,
  REQUIRED,
  settingsOf,
  TOUCH,
  tryAdd,
} from '../../support/attested.js';
import { asOptions, STOCK, THROUGH_KEYSIGN } from '../../support/git.js';
import { exportPublic, gpg, gpgKey, gpgSignature, gpgSubkey } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { Maker, PIV_TOUCH } from '../../support/maker.js';
import { certify, party, signData } from '../../support/pki.js';
import { EMAIL, ROOT, sandbox } from '../../support/sandbox.js';
import { sshKey, stockSshSignature } from '../../support/ssh.js';

describe('evidence among the signers', () => {
  const signatureBy = (name) => stockSshSignature(box, box.path(name));
  const addDev = (file, fields) => add(file, '--attestation', evidenceFor(box.keys.dev.line, fields), EMAIL, 'dev.pub');
  const evidenceLine = (file) => /^#keysign-attestation .*\n/m.exec(box.read(file))[0];

  test('is a remark to ssh-keygen, is listed, and is replaced by newer', async () => {
    await addDev('kept');
    const signature = await signatureBy('dev');
    expect(await outcome('kept', signature, TOUCH)).toMatch(/^not-allowed: .* nothing shows .* wants a touch/);
    await addDev('kept', { touch: PIV_TOUCH.always });
    expect(await outcome('kept', signature, TOUCH)).toBe('good');
    expect(box.read('kept')).toBe(`${EMAIL} ${box.keys.dev.line}\n${evidenceLine('kept')}`);
    const args = ['-Y', 'verify', '-n', 'file', '-f', 'kept', '-I', EMAIL, '-s', 'signature'];
    expect(await box.run('ssh-keygen', args, { input: box.bytes('data') })).toMatchObject({ status: 0, stderr: '' });

    const list = (options, env) => box.call(['signers', 'list', '--signers', 'kept', ...options], { env });
    expect((await list([])).stdout).toContain('in PIV card by Example Devices, serial 15000001, firmware 5.4.3, PIN');
    expect(JSON.parse((await list(['--json'])).stdout).devices).toMatchObject([{ kind: 'piv', touch: 'always' }]);
    const underYubico = await list([], settingsOf({ 'keysign.attestationRoots': '' }));
    expect(underYubico.stdout).not.toContain('PIV');
    expect(underYubico.stderr).toMatch(/warning: the evidence for key .* is refused: .*kept:2: no known maker/);
  });

  test("leaves the first release's trust file as good as it was", async () => {
    const released = (name) => join(ROOT, 'fixtures/released', name);
    box.write('old', readFileSync(released('allowed_signers')));
    const evidence = evidenceFor(readFileSync(released('ssh.pub'), 'utf8').trim());
    const check = () =>
      box.verdict(['--signers', 'old', '--signature', released('data.sig'), released('data')], {
        env: settingsOf(REQUIRED),
      });
    expect((await check()).status).toBe('not-allowed');
    await add('old', '--only-evidence', '--attestation', evidence, released('ssh.pub'));
    expect((await check()).status).toBe('good');
  });

  test('is checked before anything is written', async () => {
    const evidence = evidenceFor(box.keys.dev.line);
    box.write('both.pub', box.read('dev.pub') + box.read('pat.pub'));
    box.write('foreign', new Maker().cardEvidence(holderOf(box.keys.dev.line)));
    for (const [args, message] of [
      [['--attestation', evidence, EMAIL, 'pat.pub'], 'it is about another key'],
      [['--attestation', 'foreign', EMAIL, 'dev.pub'], 'no known maker'],
      [['--attestation', 'data', EMAIL, 'dev.pub'], 'no kind of evidence'],
      [['--attestation', evidence, EMAIL, 'both.pub'], 'evidence is about one key, and 2 are named'],
      [['--attestation', evidence, '--challenge', 'data', EMAIL, 'dev.pub'], 'answers no challenge'],
      [['--attestation', evidence, '--cert-authority', EMAIL, 'dev.pub'], 'not its authority'],
      [['--attestation', evidence, '--only-evidence', 'dev.pub'], 'leave out --only-evidence'],
      [['--attestation', '-', EMAIL, '-'], 'stdin can hold only one'],
      [['--only-evidence', 'dev.pub'], 'go with --attestation'],
    ])
      expect(await tryAdd('never', ...args), message).toMatchObject({
        status: 2,
        stderr: expect.stringContaining(message),
      });
    expect(box.has('never')).toBe(false);
  });

  test('trusts nobody, counts for no other key, and cannot come from a comment', async () => {
    await addDev('source');
    const [line, { dev, pat }] = [evidenceLine('source'), box.keys];
    const [byDev, byPat] = [await signatureBy('dev'), await signatureBy('pat')];
    const under = (text, signature) => outcome(box.write('edited', text), signature);
    expect(await under(`${line}${EMAIL} ${dev.line}\n`, byDev)).toBe('good');
    expect(await under(line, byDev)).toMatch(/^untrusted/);
    expect(await under(`${EMAIL} ${pat.line}\n${line}`, byPat)).toMatch(NO_EVIDENCE);
    const relabelled = line.replace(dev.fingerprint, pat.fingerprint);
    expect(await under(`${EMAIL} ${pat.line}\n${relabelled}`, byPat)).toMatch(
      /^not-allowed: .*:2: it is about another/,
    );
    for (const gap of [' ', ' laptop\r'])
      expect(await under(`${EMAIL} ${dev.line}${gap}${line}`, byDev)).toMatch(NO_EVIDENCE);
    box.write('commented.pub', `${dev.line} ${line}`);
    await add('commented', EMAIL, 'commented.pub');
    expect(await outcome('commented', byDev)).toMatch(NO_EVIDENCE);
    expect(await under(`${EMAIL} ${dev.line}\n${line.replace('evidence=', '')}`, byDev)).toMatch(NO_EVIDENCE);
    expect((await box.call(['signers', 'list', '--signers', 'edited'])).stderr).toContain('is not as keysign writes');
  });

  test("keeps a removed signer's past good, and gives nothing to them or to their next key", async () => {
    await addDev('left');
    const signature = await signatureBy('dev');
    await box.call(['signers', 'remove', '--signers', 'left', '--date', '2020-06-01', EMAIL]);
    await add('left', EMAIL, 'pat.pub');
    expect(await outcome('left', signature)).toMatch(/^expired/);
    expect(await outcome('left', signature, REQUIRED, '--at', '2020-01-01')).toBe('good');
    expect(await outcome('left', await signatureBy('pat'))).toMatch(NO_EVIDENCE);
    await box.call(['signers', 'remove', '--signers', 'left', '--revoked', 'lost', '--compromised', 'dev.pub']);
    expect(await outcome('left', signature, REQUIRED, '--at', '2020-01-01', '--revoked', 'lost')).toMatch(/^revoked/);
  });

  test('must be about the key of an SSH certificate, and not about its authority', async () => {
    const [authority, user] = [await sshKey(box, 'authority'), await sshKey(box, 'user')];
    await box.ok('ssh-keygen', ['-q', '-s', 'authority', '-I', 'user', '-n', EMAIL, 'user.pub']);
    const signature = await signatureBy('user-cert.pub');
    await add('certified', '--cert-authority', EMAIL, 'authority.pub');
    await add('certified', '--only-evidence', '--attestation', evidenceFor(authority.line), 'authority.pub');
    expect(await outcome('certified', signature)).toMatch(NO_EVIDENCE);
    await add('certified', '--only-evidence', '--attestation', evidenceFor(user.line), 'user-cert.pub');
    expect(await outcome('certified', signature)).toBe('good');
    expect(box.read('certified')).not.toContain(user.line);
  });

  test('must be about the key of an X.509 certificate, and not about its authority', async () => {
    const [authority, user] = [party('Team'), party('Dev')];
    const leaf = certify(user, authority, { names: [`email:${EMAIL}`] });
    const signature = signData(box.bytes('data'), leaf, [leaf]);
    const evidenceOf = (holder) => box.write('evidence', maker.cardEvidence(holder));
    box.write('root.pem', certify(authority, authority, { ca: true }).pem);
    await add('issued', '--attestation', evidenceOf(authority), 'root.pem');
    const status = async () => {
      const env = settingsOf({ ...REQUIRED, 'keysign.signers': box.path('issued') });
      return (await box.call(['--status-fd=1', '--verify', 'signature', 'data'], { env })).stdout;
    };
    expect(await outcome('issued', signature)).toMatch(NO_EVIDENCE);
    expect(await status()).toMatch(/^\[GNUPG:\] NEWSIG\n\[GNUPG:\] ERRSIG .*\n$/);
    await add('issued', '--only-evidence', '--attestation', evidenceOf(user), box.write('leaf.pem', leaf.pem));
    expect(await outcome('issued', signature)).toBe('good');
    expect(await status()).toContain('GOODSIG');
  });

  test('must be about the OpenPGP subkey that signed, or git sees no good signature', async () => {
    const primary = await gpgKey(box);
    const subkey = await gpgSubkey(box, primary);
    const line = (await gpg(box, ['--export-ssh-key', `${subkey}!`])).trim();
    box.write('dev.asc', await exportPublic(box, primary));
    const attest = (touch) => add('pgp', '--attestation', evidenceFor(line, { applet: 'openpgp', touch }), 'dev.asc');
    await attest(1);
    const bySubkey = await gpgSignature(box, `${subkey}!`);
    expect(await outcome('pgp', bySubkey)).toBe('good');
    expect(await outcome('pgp', await gpgSignature(box, `${primary}!`))).toMatch(NO_EVIDENCE);
    expect(await outcome('pgp', bySubkey, TOUCH)).toMatch(/^not-allowed: .* is not fixed, so it can be turned off/);
    await attest(2);
    expect(await outcome('pgp', bySubkey, TOUCH)).toBe('good');
    expect((await box.call(['signers', 'list', '--signers', 'pgp'])).stdout).toContain(`subkey ${subkey} in OpenPGP`);

    const p = await Project.create(box, { hook: null, settings: {} });
    async function gitSees(settings) {
      const git = (...args) =>
        box.run('git', [...asOptions({ ...THROUGH_KEYSIGN, ...settings }), ...args], { cwd: p.work });
      return [(await git('log', '-1', '--format=%G?')).stdout.trim(), (await git('verify-commit', 'HEAD')).status];
    }
    const listed = { 'keysign.signers': box.path('pgp') };
    await p.commit({ key: { ...STOCK, 'user.signingKey': `${subkey}!` } });
    expect(await gitSees({ ...listed, ...REQUIRED })).toEqual(['G', 0]);
    await p.commit({ key: { ...STOCK, 'user.signingKey': `${primary}!` } });
    expect(await gitSees({ ...listed, ...REQUIRED })).toEqual(['E', 1]);
    // git passes a key that is merely in the keyring, too.
    await gpg(box, ['--import-ownertrust'], { input: `${primary}:2:\n` });
    await gpg(box, ['--check-trustdb']);
    expect(await gitSees({})).toEqual(['U', 0]);
    expect(await gitSees(REQUIRED)).toEqual(['E', 1]);
  });

  test("is demanded of an SSH key at git's own gates", async () => {
    await addDev('gates');
    await add('gates', 'pat@example.com', 'pat.pub');
    const p = await Project.create(box, { hook: null, settings: {} });
    const [base, byDev, byPat] = [await p.commit(), await p.commit(), await p.commit({ key: 'pat' })];
    async function passes(commit, settings) {
      const options = asOptions({ ...THROUGH_KEYSIGN, 'gpg.ssh.allowedSignersFile': box.path('gates'), ...settings });
      const git = async (...args) => (await box.run('git', [...options, ...args], { cwd: p.work })).status === 0;
      await p.git('reset', '-q', '--hard', base);
      return [await git('verify-commit', commit), await git('merge', '--verify-signatures', commit)];
    }
    expect(await passes(byPat, {})).toEqual([true, true]);
    expect(await passes(byPat, REQUIRED)).toEqual([false, false]);
    expect(await passes(byDev, REQUIRED)).toEqual([true, true]);
    expect(await passes(byDev, TOUCH)).toEqual([false, false]);
  });

  test('is what doctor asks for, where a key has none', async () => {
    await add('examined', EMAIL, 'dev.pub');
    const signing = { 'gpg.format': 'ssh', 'user.signingKey': box.path('dev') };
    const env = settingsOf({ ...REQUIRED, ...signing, 'gpg.ssh.allowedSignersFile': box.path('examined') });
    expect((await box.call(['doctor'], { env })).stdout).toMatch(/is not-allowed: .*\n.*add --only-evidence/);
  });

  test('is demanded by the library too', async () => {
    await addDev('library');
    const signature = await signatureBy('dev');
    const statusUnder = async (attestationRoots) => {
      const trust = createTrust({ signers: [box.read('library')], requireAttestation: true, attestationRoots });
      return (await verify(box.bytes('data'), signature, trust)).status;
    };
    expect([await statusUnder([maker.pem]), await statusUnder(undefined)]).toEqual(['good', 'not-allowed']);
  });

  test('is judged under the roots and settings of each call that the agent serves', async () => {
    await addDev('served');
    const own = sandbox();
    const [front] = await Promise.all([compileFront(own, { sanitized: false }), startAgent(own)]);
    own.write('signature', await stockSshSignature(box, box.path('dev'), { namespace: 'git' }));
    const isGood = [];
    for (const [roots, required] of [
      [maker, true],
      [maker, true],
      [new Maker(), true],
      [maker, true],
      [new Maker(), false],
    ]) {
      const settings = `signers = ${box.path('served')}\nattestationRoots = ~/roots\nrequireAttestation = ${required}`;
      own.write('.gitconfig', `[keysign]\n${settings}\n`);
      own.write('roots', roots.pem);
      const { stdout } = await own.run(front, ['--status-fd=1', '--verify', 'signature', '-'], {
        input: box.bytes('data'),
      });
      isGood.push(stdout.includes('GOODSIG'));
    }
    expect(isGood).toEqual([true, true, false, true, true]);
    expect(await agentStatus(own)).toMatchObject({ calls: 5, direct: 0 });
  });
});
