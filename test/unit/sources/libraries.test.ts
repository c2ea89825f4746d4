// Where a parser is keysign's own, it reads generated keys and certificates as the library for that format does.
import { newKeyPair } from '../../support/key-pairs.js';
import 'reflect-metadata';
import { createECDH, createPrivateKey, createPublicKey, verify } from 'node:crypto';
import * as peculiar from '@peculiar/x509';
import fc from 'fast-check';
import forge from 'node-forge';
import ssh2 from 'ssh2';
import sshpk from 'sshpk';
import { expect, test } from 'vitest';
import { encodeSpki } from '../../../src/crypto/public-key.js';
import { parseKeyLine, plainIdentity } from '../../../src/crypto/ssh/identity.js';
import { sshFingerprint } from '../../../src/crypto/ssh/key.js';
import { parseCertificate } from '../../../src/crypto/x509/certificate.js';
import { parseArmor } from '../../../src/encoding/armor.js';
import { certificateRequest, selfSignedCertificate } from '../../../src/formats/x509/certify.js';
import { importKey, importPublicKey, sign, sshPublicKey } from '../../../src/index.js';
import { classicalKeyPair, encodeOpenSshKey } from '../../../src/sources/file/openssh-writer.js';
import { encodeRfc4716, splitRfc4716 } from '../../../src/sources/file/rfc4716.js';
import { parseCrl } from '../../../src/trust/x509/crl.js';
import { certify, party, revocationList } from '../../support/pki.js';
import { bytes, forAll } from '../../support/property.js';
import { sandbox } from '../../support/sandbox.js';

const CURVES = { 'P-256': ['prime256v1', 32], 'P-384': ['secp384r1', 48], 'P-521': ['secp521r1', 66] };
const ED25519_PKCS8 = Buffer.from('302e020100300506032b657004220420', 'hex');
const RSA = newKeyPair('rsa', { modulusLength: 2048 }).privateKey;

function ecdsaKey(crv, seed) {
  const [name, size] = CURVES[crv];
  // Below the group's order, and not so small that OpenSSH refuses it.
  const d = Buffer.alloc(size, seed).fill(1, 3, 4);
  d[0] &= crv === 'P-521' ? 1 : 0xfe;
  const pair = createECDH(name);
  pair.setPrivateKey(d);
  const [x, y] = [1, 1 + size].map((start) => pair.getPublicKey().toString('base64url', start, start + size));
  return createPrivateKey({ key: { kty: 'EC', crv, x, y, d: d.toString('base64url') }, format: 'jwk' });
}

/** Leading zeros and high bits are where encodings go wrong. */
const seeds = fc
  .tuple(fc.constantFrom([], [0], [0, 0], [0, 0x80], [0x80]), bytes({ minLength: 32, maxLength: 32 }))
  .map(([start, rest]) => Buffer.concat([Buffer.from(start), rest], 32));
const ecdsaKeys = (...curves) => fc.tuple(fc.constantFrom(...curves), seeds).map((parts) => ecdsaKey(...parts));
const keys = fc.oneof(
  seeds.map((seed) => createPrivateKey({ key: Buffer.concat([ED25519_PKCS8, seed]), format: 'der', type: 'pkcs8' })),
  ecdsaKeys(...Object.keys(CURVES)),
  fc.constant(RSA),
);
const words = fc.stringMatching(/^[a-z][a-z0-9]{0,11}$/);
const spkiOf = (key) => createPublicKey(key).export({ type: 'spki', format: 'der' });
const lineOf = (key) => sshPublicKey(importPublicKey(key));
const times = fc.integer({ min: 1e9, max: 2.5e9 });

test('an OpenSSH key file that keysign writes is the same key to keysign and to ssh2', () =>
  forAll(
    [keys, fc.string({ unit: 'grapheme' })],
    async (key, comment) => {
      const file = await encodeOpenSshKey(await classicalKeyPair(key), comment, Buffer.alloc(0));
      const [ours, theirs] = [await importKey(file), ssh2.utils.parseKey(file)];
      expect(encodeSpki(ours.publicKey)).toEqual(spkiOf(key));
      expect(theirs.getPublicSSH()).toEqual(plainIdentity(ours.publicKey).blob);
      expect(theirs.comment).toBe(comment);
      // keysign checks each signature against the public half.
      expect((await sign('data', ours)).armored).toContain('SSH SIGNATURE');
    },
    100,
  ));

test('and to ssh-keygen, with its passphrase', async () => {
  const box = sandbox();
  await forAll(
    [keys, fc.constantFrom('', 'pässword'), fc.constantFrom('', 'a', 'Dév <dev@example.com>')],
    async (key, passphrase, comment) => {
      box.write('key', await encodeOpenSshKey(await classicalKeyPair(key), comment, Buffer.from(passphrase)));
      expect(await box.ok('ssh-keygen', ['-y', '-P', passphrase, '-f', 'key'])).toBe(
        `${lineOf(key)} ${comment}`.trim(),
      );
      // After the names of the cipher and the derivation, and the salt.
      if (passphrase) expect(parseArmor(box.read('key')).blocks[0].data.readUInt32BE(63)).toBe(24);
    },
    12,
  );
});

test('SSH public keys, as lines and by RFC 4716, are read as sshpk reads them', () =>
  forAll([keys], (key) => {
    const identity = parseKeyLine(lineOf(key));
    const block = encodeRfc4716(identity);
    for (const text of [lineOf(key), block]) {
      const theirs = sshpk.parseKey(text);
      expect(theirs.toBuffer('rfc4253')).toEqual(identity.blob);
      expect(theirs.fingerprint('sha256').toString()).toBe(sshFingerprint(identity.key));
    }
    expect(splitRfc4716(block).identities.map(({ blob }) => blob)).toEqual([identity.blob]);
  }));

test('SSH certificates that sshpk issues are read as it reads them', async () => {
  // With an ECDSA authority, sshpk now and then writes a signature that names no curve.
  const authority = sshpk.generatePrivateKey('ed25519');
  await forAll(
    [keys, fc.array(words, { minLength: 1, maxLength: 4 }), times, fc.nat(1e8), fc.bigInt(0n, 2n ** 64n - 1n)],
    (key, names, from, span, serial) => {
      const options = {
        validFrom: new Date(from * 1000),
        validUntil: new Date((from + span) * 1000),
        serial: Buffer.from(serial.toString(16).padStart(16, '0'), 'hex'),
      };
      const [subjects, issuer] = [names.map(sshpk.identityForUser), sshpk.identityForUser('authority')];
      const line = sshpk
        .createCertificate(subjects, sshpk.parseKey(lineOf(key)), issuer, authority, options)
        .toString('openssh');
      const [ours, theirs] = [parseKeyLine(line), sshpk.parseCertificate(line, 'openssh')];
      expect(plainIdentity(ours.key).blob).toEqual(theirs.subjectKey.toBuffer('rfc4253'));
      expect(plainIdentity(ours.certificate.authority).blob).toEqual(theirs.issuerKey.toBuffer('rfc4253'));
      expect(ours.certificate).toMatchObject({
        kind: 'user',
        serial: theirs.serial.readBigUInt64BE(),
        principals: theirs.subjects.map(({ uid }) => uid),
        validAfter: theirs.validFrom / 1000,
        validBefore: theirs.validUntil / 1000,
      });
    },
    50,
  );
});

const partyOf = (name, privateKey) => party(name, { privateKey, publicKey: createPublicKey(privateKey) });
const issuers = fc.tuple(words, ecdsaKeys('P-256')).map((parts) => partyOf(...parts));

function expectSameCertificate(der) {
  const [ours, theirs] = [parseCertificate(der), new peculiar.X509Certificate(der)];
  const extension = (type) => theirs.getExtension(type) ?? undefined;
  const names = extension(peculiar.SubjectAlternativeNameExtension)?.names.items ?? [];
  const emails = [
    ...names.filter(({ type }) => type === 'email').map(({ value }) => value),
    ...theirs.subjectName.getField('E'),
  ];
  expect(encodeSpki(ours.publicKey)).toEqual(Buffer.from(theirs.publicKey.rawData));
  expect(BigInt(`0x${ours.serial}`)).toBe(BigInt(`0x${theirs.serialNumber}`));
  expect(new Set(ours.emails)).toEqual(new Set(emails));
  expect(ours.subjectKeyId?.toString('hex')).toBe(extension(peculiar.SubjectKeyIdentifierExtension)?.keyId);
  expect(ours.authorityKeyId?.toString('hex')).toBe(extension(peculiar.AuthorityKeyIdentifierExtension)?.keyId);
  expect(ours).toMatchObject({
    notBefore: theirs.notBefore / 1000,
    notAfter: theirs.notAfter / 1000,
    signature: Buffer.from(theirs.signature),
    isAuthority: extension(peculiar.BasicConstraintsExtension)?.ca ?? false,
    pathLength: extension(peculiar.BasicConstraintsExtension)?.pathLength ?? null,
  });
  return [ours, theirs];
}

test('X.509 certificates are read as @peculiar/x509 reads them', () => {
  const names = fc.array(
    fc.oneof(
      words.map((word) => `email:${word}@example.com`),
      words.map((word) => `dns:${word}.example`),
    ),
    { minLength: 1 },
  );
  const options = fc.record(
    { ca: fc.boolean(), pathLength: fc.nat(9), names, keyIds: fc.boolean(), from: times, to: times },
    { requiredKeys: [] },
  );
  return forAll(
    [words, keys, issuers, options],
    (name, key, issuer, chosen) => {
      const [ours, theirs] = expectSameCertificate(certify(partyOf(name, key), issuer, chosen).der);
      expect([ours.subject.text, ours.issuer.text]).toEqual([`/${theirs.subject}`, `/${theirs.issuer}`]);
    },
    100,
  );
});

test('CRLs are read as @peculiar/x509 reads them', () =>
  forAll(
    [issuers, fc.uniqueArray(fc.integer({ min: 1, max: 2 ** 32 - 1 })), fc.constantFrom(1, 4, 6), times, times],
    (issuer, serials, reason, from, to) => {
      const pem = revocationList(issuer, { revoked: serials.map((serial) => [{ serial }, reason]), from, to });
      const [ours, theirs] = [
        parseCrl({ data: parseArmor(pem).blocks[0].data, label: 'list' }),
        new peculiar.X509Crl(pem),
      ];
      expect([ours.thisUpdate, ours.nextUpdate]).toEqual([theirs.thisUpdate / 1000, theirs.nextUpdate / 1000]);
      const entries = [...(ours.entries.get(ours.issuer.id) ?? [])];
      expect(entries.map(([serial, entry]) => [BigInt(`0x${serial}`), entry.time, entry.reason])).toEqual(
        theirs.entries.map((entry) => [BigInt(`0x${entry.serialNumber}`), entry.revocationDate / 1000, entry.reason]),
      );
    },
    50,
  ));

test('PKCS#12 files that node-forge writes give back their key and certificate', async () => {
  const pem = await selfSignedCertificate(await importKey(RSA), 'Dev <dev@example.com>', 1e9, null);
  const key = forge.pki.privateKeyFromPem(RSA.export({ type: 'pkcs8', format: 'pem' }));
  await forAll(
    [words, fc.constantFrom('3des', 'aes128', 'aes256'), fc.integer({ min: 1, max: 50 })],
    async (passphrase, algorithm, count) => {
      const file = forge.asn1.toDer(forge.pkcs12.toPkcs12Asn1(key, pem, passphrase, { algorithm, count })).getBytes();
      const { publicKey, certificates } = await importKey(Buffer.from(file, 'latin1'), { passphrase });
      expect(encodeSpki(publicKey)).toEqual(spkiOf(RSA));
      expect(certificates.map(({ data }) => data)).toEqual([parseArmor(pem).blocks[0].data]);
    },
    20,
  );
});

test('a request and a self-signed certificate hold for any key, and take a name as it is', async () => {
  const box = sandbox();
  const rare = [
    newKeyPair('ed448'),
    ...['secp256k1', 'brainpoolP384r1', 'brainpoolP512r1'].map((namedCurve) => newKeyPair('ec', { namedCurve })),
  ].map(({ privateKey }) => privateKey);
  const names = fc.constantFrom('Dev', '#1 Dev', 'Dev "D" \\, Ops+QA', 'Dév 開発 🔑');
  await forAll(
    [fc.oneof(keys, fc.constantFrom(...rare)), names, times, fc.constantFrom(null, 2 ** 32 - 1)],
    async (key, name, now, expires) => {
      const [signer, userId] = [await importKey(key), `${name} <dev@example.com>`];
      const pem = await selfSignedCertificate(signer, userId, now, expires);
      const [ours] = expectSameCertificate(parseArmor(pem).blocks[0].data);
      expect(ours).toMatchObject({ notBefore: now, notAfter: expires ?? 253402300799, isAuthority: false });
      expect(ours.der.includes(Buffer.from(name))).toBe(true);
      expect(verify(ours.algorithm.hash, ours.signed, key, ours.signature)).toBe(true);
      box.write('request', await certificateRequest(signer, userId));
      expect((await box.run('openssl', ['req', '-verify', '-noout', '-in', 'request'])).stderr).toContain('verify OK');
    },
    60,
  );
});
