// A TPM's evidence, from a swtpm with endorsement certificates of its own. tpm2-tools is the other side of the challenge.
import { createPublicKey } from 'node:crypto';
import { afterEach, describe, expect, onTestFinished, test } from 'vitest';
import { encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { der, derOid, derSequence } from '../../../src/encoding/der.js';
import { manufactureTpm, startTpm, tpmFailures, tpmLeftovers, tpmRelay, tpmTools } from '../../support/devices.js';
import { findingOf, Maker } from '../../support/maker.js';
import { party } from '../../support/pki.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { describeSshKey } from '../../support/ssh.js';

const PASSWORD = 'open sesame';
const withPassword = { KEYSIGN_PASSPHRASE: PASSWORD };
let tpm;
let factory;
const box = sharedSandbox(async () => {
  factory = await manufactureTpm(box);
  tpm = await startTpm(box);
  await tpmTools(box, 'dictionarylockout -s -n 1000 -t 10000 -l 1');
  await box.config({ 'keysign.attestationRoots': [factory.root, factory.issuer] });
  await ok(['key', 'generate', '--tpm', '--no-passphrase', 'open']);
  await ok(['key', 'generate', '--tpm', 'locked'], withPassword);
});
afterEach(async () => {
  expect(await tpmLeftovers(box)).toBe('');
  expect(await tpmFailures(box)).toBe(0);
});

async function ok(args, env, input) {
  const { stdout, stderr, status } = await box.call(args, { env, input });
  expect(status, stderr).toBe(0);
  return stdout;
}

const make = (args, env) => box.call(['attestation', 'make', ...args], { env });
const block = (text, wanted) => parseArmor(text).blocks.find(({ label }) => label === wanted).data;

/** Writes the file `challenge`, and returns the evidence that it is for. */
async function challenge(key, ...options) {
  const claim = await ok(['attestation', 'make', ...options, key]);
  box.write('challenge', await ok(['attestation', 'challenge', '-'], {}, claim));
  return claim;
}

const answer = (key, env, ...options) => ok(['attestation', 'make', '--challenge', 'challenge', ...options, key], env);
const checked = (evidence, ...options) => findingOf(box, evidence, '--challenge', 'challenge', ...options);

async function roundTrip(key, env, ...options) {
  await challenge(key, ...options);
  return checked(await answer(key, env, ...options));
}

/** A key of tpm2-tools' making at a handle, for one test. `steps` leave it in key.ctx. */
async function persistentKey(...steps) {
  await tpmTools(box, 'createprimary -G ecc -c parent.ctx', ...steps, 'evictcontrol -c key.ctx 0x81000009');
  onTestFinished(() => tpmTools(box, 'evictcontrol -c 0x81000009'));
  return 'handle:0x81000009?nopass';
}
const LOAD = 'load -C parent.ctx -u key.public -r key.private -c key.ctx';
const created = (options) => [`create -C parent.ctx ${options} -u key.public -r key.private`, LOAD];

test('one challenge and its answer show that the key is in this TPM', async () => {
  const { fingerprint } = await describeSshKey(box, await ok(['key', 'export', 'open']));
  const claim = await challenge('open');
  expect(await checked(claim)).toMatchObject({ status: 'untrusted', exit: 1 });
  const evidence = await answer('open');
  expect(await checked(evidence)).toMatchObject({
    status: 'good',
    kind: 'tpm',
    fingerprint,
    maker: 'swtpm-localca',
    model: expect.stringContaining('swtpm'),
    exit: 0,
  });
  const secret = block(evidence, 'TPM2 ANSWER');
  expect(parseArmor(box.read('challenge')).blocks.filter(({ data }) => data.includes(secret))).toEqual([]);
  expect(await findingOf(box, evidence)).toMatchObject({ status: 'untrusted', fingerprint: null, exit: 1 });
  expect((await checked(evidence, '--roots', factory.root)).reason).toContain('no known maker');
  expect((await checked(evidence + box.read(factory.issuer), '--roots', factory.root)).status).toBe('good');

  await challenge('open');
  expect(await checked(evidence)).toMatchObject({ status: 'bad', reason: 'it answers another challenge', exit: 1 });
});

test('a challenge for another key or TPM is refused before a password is asked for', async () => {
  const claim = await challenge('open');
  expect((await make(['--challenge', 'challenge', 'locked'])).stderr).toContain('made for another key');
  const elsewhere = new Maker().endorsement().pem + encodeArmor('TPM2 PUBLIC', block(claim, 'TPM2 PUBLIC'));
  box.write('challenge', await ok(['attestation', 'challenge', '-'], {}, elsewhere));
  expect((await make(['--challenge', 'challenge', 'open'])).stderr).toContain('made for another TPM');
});

test("tpm2_activatecredential opens keysign's challenge, and keysign opens tpm2_makecredential's", async () => {
  const key = await persistentKey(...created('-G ecc256'));
  const claim = await challenge(key);
  box.write('credential', block(box.read('challenge'), 'TPM2 CREDENTIAL'));
  await tpmTools(
    box,
    'startauthsession --policy-session -S session',
    'policysecret -S session -c e',
    'activatecredential -c 0x81000009 -C 0x81010001 -i credential -o secret -P session:session',
    'flushcontext session',
  );
  expect((await checked(claim + encodeArmor('TPM2 ANSWER', box.bytes('secret')))).status).toBe('good');

  await tpmTools(box, 'readpublic -c 0x81010001 -o ek.public', 'readpublic -c 0x81000009 -n name');
  box.write('secret', 'from tpm2-tools');
  const name = box.bytes('name').toString('hex');
  await box.ok('tpm2_makecredential', ['-T', 'none', '-u', 'ek.public', '-s', 'secret', '-n', name, '-o', 'challenge']);
  expect(block(await answer(key), 'TPM2 ANSWER').toString()).toBe('from tpm2-tools');
  expect((await make(['--challenge', 'challenge', 'open'])).stderr).toContain('the TPM cannot open the challenge');
});

test("a key's password is needed for the answer alone, stays off the bus, and is tried once", async () => {
  const { env, traffic } = await tpmRelay(box, tpm);
  expect((await roundTrip('locked', { ...withPassword, ...env })).status).toBe('good');
  expect([traffic().length > 0, traffic().includes(PASSWORD)]).toEqual([true, false]);
  const args = ['--challenge', 'challenge', 'locked'];
  expect([(await make(args)).status, await tpmFailures(box)]).toEqual([2, 0]);
  expect((await make(args, { KEYSIGN_PASSPHRASE: 'wrong' })).stderr).toContain('wrong password');
  expect(await tpmFailures(box)).toBe(1);
  await tpmTools(box, 'dictionarylockout --clear-lockout');
});

test('a key under a PCR policy answers too, and one with adminWithPolicy says that it cannot', async () => {
  await tpmTools(
    box,
    'createprimary -G ecc -c parent.ctx',
    'evictcontrol -c parent.ctx 0x81000001',
    'createpolicy --policy-pcr -l sha256:16 -L policy',
    'flushcontext --loaded-session',
  );
  const step = derSequence(
    der(0xa0, der(2, Buffer.of(1, 0x7f))),
    der(0xa1, der(4, Buffer.from('000000000001000b03000001', 'hex'))),
  );
  async function policyKey(more, ...mark) {
    const attributes = `fixedtpm|fixedparent|sensitivedataorigin|sign${more}`;
    await tpmTools(box, `create -C 0x81000001 -G ecc256 -L policy -a '${attributes}' -u key.public -r key.private`);
    const parts = ['key.public', 'key.private'].map((file) => der(4, box.bytes(file)));
    const fields = [
      derOid('6781050a0103'),
      ...mark,
      der(0xa1, derSequence(step)),
      der(2, Buffer.from('0081000001', 'hex')),
    ];
    return box.write('bound', encodeArmor('TSS2 PRIVATE KEY', derSequence(...fields, ...parts)));
  }
  expect((await roundTrip(await policyKey(''))).status).toBe('good');
  const marked = await policyKey('', der(0xa0, der(1, Buffer.of(0xff))));
  expect((await roundTrip(marked, { KEYSIGN_PASSPHRASE: 'of another key' })).status).toBe('good');
  await challenge(await policyKey('|adminwithpolicy'));
  expect((await make(['--challenge', 'challenge', 'bound'])).stderr).toContain('has adminWithPolicy');
});

test('a .pub leads to the .tpm beside it, if that is the same key', async () => {
  box.write('id.pub', await ok(['key', 'export', 'open']));
  box.write('id.tpm', box.read('locked'));
  expect((await make(['id.pub'])).stderr).toContain('is not a key in a device');
  box.write('id.tpm', box.read('open'));
  expect((await roundTrip('id.pub')).status).toBe('good');
});

test('a key that was imported is refused, and cannot answer for attributes that it does not have', async () => {
  box.write('outside', party('Dev').privateKey.export({ type: 'pkcs8', format: 'pem' }));
  const key = await persistentKey('import -C parent.ctx -G ecc -i outside -u key.public -r key.private', LOAD);
  const claim = await ok(['attestation', 'make', key]);
  expect(await findingOf(box, claim)).toMatchObject({
    status: 'not-allowed',
    reason: expect.stringContaining('lacks fixedTPM, fixedParent, sensitiveDataOrigin'),
  });
  const embellished = Buffer.from(block(claim, 'TPM2 PUBLIC'));
  embellished[9] |= 0x32;
  const lie = encodeArmor('CERTIFICATE', block(claim, 'CERTIFICATE')) + encodeArmor('TPM2 PUBLIC', embellished);
  box.write('credential', block(await ok(['attestation', 'challenge', '-'], {}, lie), 'TPM2 CREDENTIAL'));
  expect((await make(['--challenge', 'credential', key])).stderr).toContain('the TPM cannot open the challenge');
});

test("signers add wants the challenge, and keeps the answer as the admin's word", async () => {
  await challenge('open');
  box.write('answer', await answer('open'));
  const add = (...options) =>
    box.call(['signers', 'add', '--signers', 'team', '--attestation', 'answer', ...options, EMAIL, 'open']);
  expect(await add()).toMatchObject({ status: 2, stderr: expect.stringContaining('with --challenge') });
  expect(box.has('team')).toBe(false);
  expect((await add('--challenge', 'challenge')).stderr).toContain('this is your word');
  expect(await ok(['signers', 'list', '--signers', 'team'])).toMatch(/in TPM by swtpm.* on the word of whoever added/);

  await ok(['sign', '--key', 'open', 'data']);
  const under = async (setting) =>
    (await box.verdict(['--signers', 'team', 'data'], { env: { GIT_CONFIG_PARAMETERS: setting } })).status;
  expect(await under("'keysign.requireAttestation=true'")).toBe('good');
  expect(await under("'keysign.requireAttestation=true' 'keysign.attestationRoots='")).toBe('not-allowed');
  expect(await under("'keysign.requireTouch=true'")).toBe('not-allowed');
});

// These take the TPM apart, and so come last.
describe('the endorsement key', () => {
  test('is made again where it is not kept, under the password of its hierarchy', async () => {
    await tpmTools(box, 'evictcontrol -c 0x81010001', 'changeauth -c e secret');
    await challenge('locked');
    const wrong = { ...withPassword, KEYSIGN_TPM_OWNER_PASSPHRASE: 'wrong' };
    expect((await make(['--challenge', 'challenge', 'locked'], wrong)).stderr).toContain("password for the TPM's");
    expect((await checked(await answer('locked', { ...wrong, KEYSIGN_TPM_OWNER_PASSPHRASE: 'secret' }))).exit).toBe(0);
    await tpmTools(box, 'changeauth -c o landlord');
    const owner = { ...withPassword, KEYSIGN_TPM_OWNER_PASSPHRASE: 'landlord' };
    const { stderr } = await make(['--challenge', 'challenge', 'locked'], owner);
    expect(stderr).toContain('set KEYSIGN_TPM_ENDORSEMENT_PASSPHRASE');
    const both = { ...owner, KEYSIGN_TPM_ENDORSEMENT_PASSPHRASE: 'secret' };
    expect((await checked(await answer('locked', both))).exit).toBe(0);
    await tpmTools(box, 'changeauth -c e -p secret', 'changeauth -c o -p landlord');
  });

  test('may be the P-384 one, kept or not', async () => {
    await tpmTools(box, 'nvundefine -C p 0x1c00002');
    expect((await roundTrip('open')).status).toBe('good');
    await tpmTools(box, 'evictcontrol -c 0x81010016');
    expect((await roundTrip('open')).status).toBe('good');
  });

  test('may be the P-256 one, with its certificate from a file', async () => {
    await tpmTools(box, 'nvundefine -C p 0x1c00016', 'createek -G ecc -c ek.ctx -f pem -u ek.pem');
    expect((await make(['open'])).stderr).toContain('the TPM stores no endorsement certificate');
    const maker = new Maker();
    await box.config({ 'keysign.attestationRoots': box.write('maker', maker.pem) });
    box.write('own', maker.endorsement(party(null, { publicKey: createPublicKey(box.read('ek.pem')) })).pem);
    expect((await roundTrip('open', {}, '--endorsement', 'own')).status).toBe('good');
    const another = ['--endorsement', box.write('another', maker.endorsement().pem)];
    await challenge('open', ...another);
    expect((await make(['--challenge', 'challenge', ...another, 'open'])).stderr).toContain("not for this TPM's");
  });
});
