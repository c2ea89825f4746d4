// `attestation make` and `attestation verify`, with a mock PIV card and a mock FIDO key.
import { createPublicKey } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import {
  add,
  box,
  evidenceFor,
  maker,
  NO_EVIDENCE,
  outcome,
  REQUIRED,
  settingsOf,
  TOUCH,
} from '../../support/attested.js';
import { libraryPath, sshLineOfPem } from '../../support/devices.js';
import { THROUGH_KEYSIGN } from '../../support/git.js';
import { Project } from '../../support/history.js';
import { findingOf, Maker, PIV_TOUCH } from '../../support/maker.js';
import { CARD_PIN, CARD_SERIAL, PivCard, useReader } from '../../support/piv-card.js';
import { party } from '../../support/pki.js';
import { EMAIL } from '../../support/sandbox.js';
import { describeSshKey, sshKey, stockSshSignature, useFidoProvider } from '../../support/ssh.js';

let reader;
beforeAll(async () => {
  [reader] = await Promise.all([useReader(box), useFidoProvider(box)]);
  maker.equipFidoProvider(box);
  box.write('fixed', 'keysign');
});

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
