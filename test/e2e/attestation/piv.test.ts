// An emulated YubiKey under the real OpenSC and Yubico's own module.

import { setTimeout } from 'node:timers/promises';
import { beforeEach, describe, expect, test } from 'vitest';
import { inTurn } from '../../../src/sources/token/turns.js';
import {
  expectSignsInEveryFormat,
  libraryPath,
  pkcs11Tool,
  SOFTHSM,
  signerOf,
  sshLineOfPem,
  useTokens,
} from '../../support/devices.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { CARD_PIN, CARD_SERIAL, PivCard, useReader } from '../../support/piv-card.js';
import { DAY, NOW } from '../../support/pki.js';
import { sharedSandbox, until } from '../../support/sandbox.js';
import { describeSshKey } from '../../support/ssh.js';

const MODULES = { OpenSC: libraryPath('opensc-pkcs11.so'), ykcs11: libraryPath('libykcs11.so.2') };
const withPin = { KEYSIGN_PASSPHRASE: CARD_PIN };
let reader;
let card;
const box = sharedSandbox(async () => {
  reader = await useReader(box);
});
beforeEach(() => {
  card = new PivCard(box);
  reader.card = card;
});

const through = (name, path) => `pkcs11:${path}?module-path=${MODULES[name]}`;
const signer = (uri, env = withPin) => signerOf(box, uri, env);
const sshKeyOf = async ({ holder }) =>
  describeSshKey(box, await sshLineOfPem(box, holder.publicKey.export({ type: 'spki', format: 'pem' }).trim()));
const withModules = (...names) => ({
  ...withPin,
  GIT_CONFIG_PARAMETERS: names.map((name) => `'keysign.pkcs11module=${MODULES[name]}'`).join(' '),
});
const listed = async (env) =>
  (await box.call(['key', 'list', '--json'], { env })).stdout
    .trim()
    .split('\n')
    .map(JSON.parse)
    .filter(({ source }) => source === 'token');

/** The subjects in a signature that OpenSSL accepts, or else what keysign said. */
async function x509Subjects(uri) {
  const { status, stdout, stderr } = await box.call(
    ['sign', '--format', 'x509', '--key', uri, '--output', '-', 'data'],
    {
      env: withPin,
    },
  );
  if (status !== 0) return stderr;
  const file = box.write('signature.pem', stdout.replaceAll('SIGNED MESSAGE', 'PKCS7'));
  await box.ok('openssl', [
    'cms',
    '-verify',
    '-noverify',
    '-binary',
    '-inform',
    'PEM',
    '-in',
    file,
    '-content',
    'data',
  ]);
  return (await box.ok('openssl', ['pkcs7', '-in', file, '-print_certs', '-noout'])).match(/(?<=subject=).*/g).join();
}

test("slot 9c signs commits in every format through Yubico's module", async () => {
  const { line } = await sshKeyOf(card.generate(0x9c));
  await expectSignsInEveryFormat(box, through('ykcs11', 'id=%02'), line, { env: withPin });
});

describe.each(Object.keys(MODULES))('through %s', (name) => {
  test('ECDSA and RSA keys sign', async () => {
    const p384 = card.generate(0x9c, { keys: newKeyPair('ec', { namedCurve: 'P-384' }) });
    const rsa = card.generate(0x9a, { keys: newKeyPair('rsa', { modulusLength: 2048 }) });
    expect(await signer(through(name, 'id=%02'))).toBe((await sshKeyOf(p384)).fingerprint);
    expect(await signer(through(name, 'id=%01'))).toBe((await sshKeyOf(rsa)).fingerprint);
  });

  test('a wrong PIN costs one try, one of an impossible length none, and the last is kept', async () => {
    card.generate(0x9c);
    const attempt = (pin) => signer(through(name, 'id=%02'), { KEYSIGN_PASSPHRASE: pin });
    expect(await attempt('the passphrase of a file')).toMatch(/wrong PIN.*(so this one was not sent|of that length)/s);
    expect(await attempt('111111')).toContain('wrong PIN');
    expect([card.pins, card.tries]).toEqual([['111111'], 2]);
    card.tries = 1;
    expect(await attempt(CARD_PIN)).toContain('one try left');
    card.tries = 0;
    expect(await attempt(CARD_PIN)).toContain('is locked');
    expect(card.pins).toEqual(['111111']);
  });

  test('a missed touch is named', async () => {
    card.generate(0x9c);
    card.isTouched = false;
    expect(await signer(through(name, 'id=%02'))).toMatch(/did not allow the signature\n.*touch it/);
  });

  test('a card that makes no keys says which tool does', async () => {
    card.generate(0x9c);
    const { stderr } = await box.call(['key', 'generate', through(name, 'id=%01;object=new')], { env: withPin });
    expect(stderr).toMatch(/does not let keysign make keys.*\n.*ykman/);
  });
});

test('the key for decrypting is named as one that may not sign', async () => {
  card.generate(0x9d);
  expect(await signer(through('OpenSC', 'id=%03'))).toMatch(/is not allowed to sign\n.*name a signing key/);
});

describe('the attestation key and its statements', () => {
  test('are not listed, and no rival to the one signing key', async () => {
    const { fingerprint } = await sshKeyOf(card.generate(0x9c));
    expect((await listed(withModules('ykcs11'))).map((entry) => entry.fingerprint)).toEqual([fingerprint]);
    expect(await signer(through('ykcs11', `serial=${CARD_SERIAL}`))).toBe(fingerprint);
  });

  test('are refused by name, before any PIN', async () => {
    card.generate(0x9c);
    expect(await signer(through('ykcs11', `serial=${CARD_SERIAL};id=%19`))).toContain("the card's attestation key");
    expect(card.pins).toEqual([]);
  });

  test("never stand in for the slot's certificate", async () => {
    const uri = through('ykcs11', 'id=%02');
    card.generate(0x9c, { statement: { from: NOW - DAY } });
    expect(await x509Subjects(uri)).toBe('CN = Dev');
    card.generate(0x9c, { certificate: { to: NOW - DAY } });
    expect(await x509Subjects(uri)).toContain('expired on');
  });

  test("a statement that is stored as the slot's certificate shows the key, and certifies nobody", async () => {
    const slot = card.generate(0x9c);
    slot.certificate = slot.statement;
    expect(await signer(through('OpenSC', 'id=%02'))).toBe((await sshKeyOf(slot)).fingerprint);
    expect(await x509Subjects(through('OpenSC', 'id=%02'))).toContain('X.509 needs a certificate');
  });
});

test.each([
  ['OpenSC', 'ykcs11'],
  ['ykcs11', 'OpenSC'],
])('one key that %s and %s both show is one key, and two are still two', async (...names) => {
  const env = withModules(...names);
  const { fingerprint } = await sshKeyOf(card.generate(0x9c));
  expect(await signer('pkcs11:id=%02', env)).toBe(fingerprint);
  expect((await listed(env)).map((entry) => entry.fingerprint)).toEqual([fingerprint]);
  card.generate(0x9a);
  expect(await signer('pkcs11:', env)).toContain('fits 2 keys');
});

test('one key on a card and on a token of another make is two keys, and neither gets a PIN', async () => {
  await useTokens(box, 'hsm');
  const keys = newKeyPair('ec', { namedCurve: 'P-256' });
  const { line, fingerprint } = await sshKeyOf(card.generate(0x9c, { keys }));
  for (const [type, key] of [
    ['privkey', keys.privateKey.export({ type: 'pkcs8', format: 'der' })],
    ['pubkey', keys.publicKey.export({ type: 'spki', format: 'der' })],
  ])
    await pkcs11Tool(box, 'hsm', '--write-object', box.write('object', key), '--type', type, '--id', '02');
  const settings = [MODULES.OpenSC, SOFTHSM].map((path) => `'keysign.pkcs11module=${path}'`).join(' ');
  const env = { ...withPin, GIT_CONFIG_PARAMETERS: settings };
  expect(await signer('pkcs11:id=%02', env)).toContain('fits 2 keys');
  const searching = { ...env, GIT_CONFIG_PARAMETERS: `${settings} 'keysign.key=pkcs11:id=%02'` };
  expect(await signer(box.write('twin.pub', line), searching)).toContain('fits 2 keys');
  expect(card.pins).toEqual([]);
  expect((await listed(env)).map((entry) => entry.fingerprint)).toEqual([fingerprint, fingerprint]);
});

test("a helper that is done resets the card in its turn, and so never in the middle of another's signature", async () => {
  const { fingerprint } = await sshKeyOf(card.generate(0x9c));
  expect(await signer(through('ykcs11', 'id=%02'))).toBe(fingerprint);
  const resets = await inTurn({ env: box.env, platform: process.platform }, async () => {
    const before = card.resets;
    // Longer than a helper stays idle.
    await setTimeout(3000);
    expect(card.resets).toBe(before);
    return before;
  });
  await until(() => card.resets > resets, 'the helper to close its module');
});
