import { constants, createPrivateKey, privateDecrypt, publicEncrypt } from 'node:crypto';
import fc from 'fast-check';
import forge from 'node-forge';
import { expect, test } from 'vitest';
import { x509Certificates } from '../../../src/crypto/x509/selection.js';
import { authenticatedCipher, unauthenticatedCipher } from '../../../src/envelope/ciphers.js';
import { readAnyForm } from '../../../src/envelope/forms.js';
import { readEnvelope } from '../../../src/envelope/read.js';
import { unpadOaep, unpadPkcs1 } from '../../../src/envelope/rsa-padding.js';
import { drain, readWith } from '../../../src/formats/enclosed/input.js';
import { keyObjectSigner } from '../../../src/sources/file/pem.js';
import { CONTENT, openssl, pkcs1Block, rawRsa, recipient } from '../../support/envelopes.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';

const samples = { gcm: [], cbc: [] };
let signers;
let certificates;
const box = sharedSandbox(async () => {
  await Promise.all([recipient(box, 'rsa', 'rsa:1024'), recipient(box, 'ec', 'P-256')]);
  signers = ['rsa', 'ec'].map((name) => keyObjectSigner(createPrivateKey(box.read(`${name}.key`))));
  const derOf = (name) => Buffer.from(box.read(name).replace(/-----.*/g, ''), 'base64');
  certificates = x509Certificates(['rsa', 'ec'].map((name) => ({ format: 'x509', data: derOf(name) })));
  for (const [mode, options] of [
    ['gcm', '-aes-256-gcm -outform DER -recip rsa -keyopt rsa_padding_mode:oaep -keyopt rsa_oaep_md:sha256'],
    ['gcm', '-aes-128-gcm -outform DER -stream -keyid ec'],
    ['gcm', '-aes-128-gcm -outform PEM ec'],
    ['gcm', '-aes-128-gcm rsa'],
    ['cbc', '-outform DER ec'],
    ['cbc', '-aes128 -outform DER -stream rsa'],
  ]) {
    await openssl(box, `cms -encrypt -binary -in data -out made ${options}`);
    samples[mode].push(box.bytes('made'));
  }
});

/** Like a file's, each chunk is written over the one before. */
async function* inChunks(data, size) {
  const buffer = Buffer.alloc(size);
  for (let start = 0; start < data.length; start += size) yield buffer.subarray(0, data.copy(buffer, 0, start));
}

/** Every content that one of the two keys gets out of the envelope. */
async function contentsOf(data, chunkSize = 4096) {
  const pieces = [];
  const reading = readWith(readWith(inChunks(data, chunkSize), readAnyForm), readEnvelope);
  const { recipients, algorithm, authentication } = await drain(reading, (piece) => pieces.push(Buffer.from(piece)));
  const cipher = (authentication ? authenticatedCipher : unauthenticatedCipher)(
    algorithm,
    () => pieces,
    authentication,
  );
  const contents = [];
  for (const { names, attempt } of recipients) {
    certificates.some(names);
    for (const signer of signers) {
      const tried = attempt(signer.publicKey, cipher.keyBytes);
      const key = tried?.finish((await signer.decrypt([tried.input]))[0]);
      if (key && cipher.opensWith(key)) contents.push(Buffer.concat([...cipher.decrypt(key)]));
    }
  }
  return contents;
}

test('an envelope opens however its bytes arrive', () =>
  forAll(
    [fc.constantFrom(...samples.gcm, ...samples.cbc), fc.integer({ min: 1, max: 200 })],
    async (sample, size) => expect(await contentsOf(sample, size)).toEqual([CONTENT]),
    60,
  ));

test('a damaged authenticated envelope gives its own content, nothing, or a typed error', () =>
  forAll(
    [mutated(...samples.gcm)],
    async (data) => {
      for (const content of (await resultOrTypedError(() => contentsOf(data))) ?? []) expect(content).toEqual(CONTENT);
    },
    800,
  ));

test('other damaged envelopes, and any bytes, give a result or a typed error', () =>
  forAll(
    [fc.oneof(mutated(...samples.cbc), mutated(...samples.cbc), bytes())],
    (data) => resultOrTypedError(() => contentsOf(data)),
    600,
  ));

function orNull(work) {
  try {
    return work();
  } catch {
    return null;
  }
}

test("a block gives its key exactly where OpenSSL's OAEP and node-forge's PKCS#1 v1.5 find one of that length", () => {
  const key = createPrivateKey(box.read('rsa.key'));
  const forgeKey = forge.pki.privateKeyFromPem(box.read('rsa.key'));
  const edit = fc.option(fc.tuple(fc.oneof(fc.constantFrom(0, 1, 2, 95, 103, 111), fc.nat(127)), fc.nat(2)));
  const length = fc.constantFrom(16, 24, 32);
  return forAll(
    [fc.boolean(), bytes({ minLength: 32, maxLength: 32 }), length, length, edit],
    (isOaep, seed, made, wanted, change) => {
      const sent = Buffer.from(seed.map((byte) => byte | 4)).subarray(0, made);
      const raw = { key, padding: constants.RSA_NO_PADDING };
      const block = isOaep ? privateDecrypt(raw, publicEncrypt(key, sent)) : pkcs1Block(sent, 128);
      if (change) block[change[0]] = change[1];
      const encrypted = rawRsa(key, block);
      const judged = orNull(() =>
        isOaep
          ? privateDecrypt(key, encrypted)
          : block[1] === 2 && Buffer.from(forgeKey.decrypt(encrypted.toString('latin1')), 'latin1'),
      );
      const unpad = () =>
        isOaep
          ? unpadOaep(block, wanted, { hash: 'sha1', maskHash: 'sha1', label: Buffer.alloc(0) })
          : unpadPkcs1(block, wanted);
      const found = unpad();
      expect([found.length, unpad()]).toEqual([wanted, found]);
      if (judged?.length === wanted) expect(found).toEqual(judged);
      else expect([block.includes(found), sent.includes(found)]).toEqual([false, false]);
    },
    200,
  );
});
