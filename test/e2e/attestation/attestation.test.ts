// From a device's evidence to a push that is admitted. The maker is a test authority.
import { createPublicKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createTrust, verify } from 'keysign';
import { describe, expect, test } from 'vitest';
import { toKeyObject } from '../../../src/crypto/public-key.js';
import { parseKeyLine } from '../../../src/crypto/ssh/identity.js';
import { agentStatus, compileFront, startAgent } from '../../support/agent.js';
import { libraryPath, sshLineOfPem } from '../../support/devices.js';
import { asOptions, STOCK, THROUGH_KEYSIGN } from '../../support/git.js';
import { exportPublic, gpg, gpgKey, gpgSignature, gpgSubkey } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { findingOf, Maker, PIV_TOUCH } from '../../support/maker.js';
import { CARD_PIN, CARD_SERIAL, PivCard, useReader } from '../../support/piv-card.js';
import { certify, party, signData } from '../../support/pki.js';
import { policyProjects } from '../../support/policy.js';
import { EMAIL, ROOT, sandbox, sharedSandbox } from '../../support/sandbox.js';
import { describeSshKey, sshKey, stockSshSignature, useFidoProvider } from '../../support/ssh.js';

const maker = new Maker();
const REQUIRED = { 'keysign.requireAttestation': 'true' };
const TOUCH = { 'keysign.requireTouch': 'true' };
let reader;
const box = sharedSandbox(async () => {
  [reader] = await Promise.all([useReader(box), useFidoProvider(box), Project.prepare(box)]);
  maker.equipFidoProvider(box);
  await box.config({ 'keysign.attestationRoots': box.write('roots', maker.pem) });
  box.write('fixed', 'keysign');
});

const settingsOf = (settings) => ({
  GIT_CONFIG_PARAMETERS: Object.entries(settings)
    .map(([name, value]) => `'${name}=${value}'`)
    .join(' '),
});
const holderOf = (line) => party('Dev', { publicKey: toKeyObject(parseKeyLine(line).key) });
/** The test maker says that a key file's key is on a card, so that the stock tools can sign with an attested key. */
const evidenceFor = (line, fields) => box.write('evidence', maker.cardEvidence(holderOf(line), fields));
const tryAdd = (file, ...args) => box.call(['signers', 'add', '--signers', file, ...args]);

async function add(...args) {
  const { status, stderr } = await tryAdd(...args);
  expect(status, stderr).toBe(0);
  return stderr;
}

async function outcome(file, signature, settings = REQUIRED, ...options) {
  const args = ['--signers', file, '--signature', box.write('signature', signature), ...options, 'data'];
  const { status, reason } = await box.verdict(args, { env: settingsOf(settings) });
  return reason ? `${status}: ${reason}` : status;
}

const NO_EVIDENCE = /^not-allowed: keysign.require\w+ is set, and there is no evidence/;

describe("a YubiKey's PIV slot", () => {
  const YKCS11 = libraryPath('libykcs11.so.2');
  const slot = (id, module = YKCS11) => `pkcs11:id=%${id}?module-path=${module}`;
  const make = (uri, env) => box.call(['attestation', 'make', uri], { env: { KEYSIGN_PASSPHRASE: 'wrong', ...env } });
  const lineOf = ({ holder }) => sshLineOfPem(box, holder.publicKey.export({ type: 'spki', format: 'pem' }).trim());

  test('gives its statement through ykcs11 with no PIN, unless the key was imported', async () => {
    reader.card = new PivCard(box, maker.authority);
    const { fingerprint } = await describeSshKey(
      box,
      await lineOf(reader.card.generate(0x9c, { touch: PIV_TOUCH.cached })),
    );
    reader.card.import(0x9a);
    expect(await findingOf(box, (await make(slot('02'))).stdout)).toEqual({
      status: 'good',
      kind: 'piv',
      fingerprint,
      maker: 'Example Devices',
      model: null,
      serial: CARD_SERIAL,
      firmware: '5.2.7',
      pin: 'once',
      touch: 'cached',
      reason: null,
      exit: 0,
    });
    expect((await make(slot('01'))).stderr).toContain('shows no statement');
    expect((await make(slot('19'))).stderr).toContain("is the card's attestation key");
    const throughOpenSc = slot('02', libraryPath('opensc-pkcs11.so'));
    const found = await make(throughOpenSc, settingsOf({ 'keysign.pkcs11Module': YKCS11 }));
    expect((await findingOf(box, found.stdout)).fingerprint).toBe(fingerprint);
    expect([reader.card.pins, reader.card.tries]).toEqual([[], 3]);
  });

  test("signs a push that is admitted, where the same person's key file is refused", async () => {
    reader.card = new PivCard(box, maker.authority);
    box.write('card.pub', await lineOf(reader.card.generate(0x9c)));
    const p = await Project.create(box, { settings: REQUIRED });
    const onServer = (...args) => box.call(['signers', 'add', ...args], { cwd: p.server });
    await onServer(
      '--attestation',
      box.write('evidence', (await make(slot('02'))).stdout),
      EMAIL,
      box.path('card.pub'),
    );
    await onServer(EMAIL, box.path('dev.pub'));

    const uri = `${slot('02')}&pin-value=${CARD_PIN}`;
    await p.commit({ key: { ...THROUGH_KEYSIGN, 'gpg.format': 'ssh', 'user.signingKey': uri } });
    await p.admits();
    await p.commit();
    await p.refuses(/keysign.requireAttestation is set, and there is no evidence that the key was made inside/);
    await p.refuses(/give an admin the output of: keysign attestation make/);
    const asServer = { 'keysign.signers': box.path(`${p.server}/keysign/allowed_signers`), ...REQUIRED };
    for (const command of ['log', 'check'])
      expect((await p.statuses([command, 'HEAD'], asServer)).sort()).toEqual(['good', 'not-allowed']);
    await p.set({ 'keysign.requireAttestation': 'false' });
    await p.admits();
  });
});

describe('a FIDO key from the real ssh-keygen', () => {
  const fidoKey = (name, type, ...options) =>
    sshKey(box, name, ['-t', type, ...[`write-attestation=${name}.att`, ...options].flatMap((one) => ['-O', one])]);

  test('made with the fixed challenge has a file that stands alone', async () => {
    const { fingerprint, path } = await fidoKey('touched', 'ed25519-sk', 'challenge=fixed');
    expect(await findingOf(box, box.bytes('touched.att'))).toMatchObject({ status: 'good', kind: 'fido', fingerprint });
    const signature = await stockSshSignature(box, path);
    await add('fido', EMAIL, 'touched.pub');
    expect(await outcome('fido', signature, TOUCH)).toMatch(NO_EVIDENCE);
    await add('fido', '--attestation', 'touched.att', EMAIL, 'touched.pub');
    expect(await outcome('fido', signature, TOUCH)).toBe('good');
    expect((await box.call(['attestation', 'make', 'touched'])).stderr).toContain('only while it makes the key');
    expect((await box.call(['attestation', 'challenge', 'touched.att'])).stderr).toContain("is not a TPM's evidence");
  });

  test('may have its own challenge and application, and shows in each signature whether it was touched', async () => {
    const options = ['challenge=data', 'application=ssh:git', 'no-touch-required'];
    const { fingerprint, path } = await fidoKey('untouched', 'ecdsa-sk', ...options);
    const found = (...args) => findingOf(box, box.bytes('untouched.att'), ...args);
    expect(await found()).toMatchObject({ status: 'bad', exit: 1 });
    expect(await found('--challenge', 'data')).toMatchObject({ status: 'good', fingerprint: null });
    expect(await found('--challenge', 'data', '--key', 'untouched.pub')).toMatchObject({ status: 'good', fingerprint });
    await add('fido', '--attestation', 'untouched.att', '--challenge', 'data', EMAIL, 'untouched.pub');
    const signature = await stockSshSignature(box, path);
    expect(await outcome('fido', signature)).toBe('good');
    expect(await outcome('fido', signature, TOUCH)).toMatch(/^not-allowed: .* was not touched for this signature/);
  });
});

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

test('roots that cannot be read are an error, and a name in a certificate stays text', async () => {
  const evidence = evidenceFor(box.keys.dev.line);
  for (const [roots, message] of [
    ['missing', 'it is named by --roots'],
    ['dev.pub', "holds no authority's certificate"],
  ])
    expect(await box.call(['attestation', 'verify', '--roots', roots, evidence])).toMatchObject({
      status: 2,
      stdout: '',
      stderr: expect.stringContaining(message),
    });
  const odd = new Maker('Odd\x1b[2J\ngood');
  box.write('odd', odd.cardEvidence(party('Dev', { publicKey: createPublicKey(odd.pem) })));
  for (const options of [[], ['--roots', box.write('odd-root', odd.pem)]])
    expect((await box.call(['attestation', 'verify', ...options, 'odd'])).stdout).toMatch(
      /^.*Odd\\x1b\[2J\\x0agood.*\n$/,
    );
});

test('a key that is in no device has no evidence', async () => {
  for (const name of ['dev', 'dev.pub', EMAIL])
    expect((await box.call(['attestation', 'make', name])).stderr).toContain('is not a key in a device');
});
