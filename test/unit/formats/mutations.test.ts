// Real signatures, certificates and lists, damaged at random.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseSignaturePacket } from '../../../src/crypto/openpgp/signature.js';
import { encodeKeyLine, parseKeyLine } from '../../../src/crypto/ssh/identity.js';
import { parseArmor } from '../../../src/encoding/armor.js';
import { encodePacket, PACKET, parsePackets } from '../../../src/encoding/packets.js';
import { sshStrings } from '../../../src/encoding/ssh-wire.js';
import { createTrust, importKey, sign, verify } from '../../../src/index.js';
import { TrustStore } from '../../../src/trust/store/store.js';
import { exportPublic, exportSecret, gpgKey, gpgSignature, gpgSubkey, revokeSubkey } from '../../support/gpg.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';
import { EMAIL, sharedSandbox, USER_ID } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey, stockSshSignature, useFidoProvider } from '../../support/ssh.js';

const binary = (armored) => parseArmor(armored).blocks[0].data;
const made = { signatures: [], signers: [], secrets: [], lines: [] };
const box = sharedSandbox(async () => {
  await useFidoProvider(box);
  for (const [name, type] of Object.entries({ ...SSH_TYPES, fido: ['-t', 'ecdsa-sk'] })) {
    const { line } = await sshKey(box, name, type);
    made.lines.push(line);
    made.signers.push(`${EMAIL} namespaces="file,git",valid-after="20200101Z" ${line}\n`);
    made.signatures.push(await stockSshSignature(box, name));
    if (name !== 'fido') made.secrets.push(box.read(name));
  }
  await box.ok('ssh-keygen', ['-s', 'p256', '-I', 'id', '-z', '5', '-n', EMAIL, 'ed25519.pub']);
  made.signers.push(`${EMAIL} cert-authority ${box.read('p256.pub')}`);
  made.signatures.push(await stockSshSignature(box, 'ed25519-cert.pub'));
  await box.ok('ssh-keygen', [
    '-k',
    '-f',
    'krl',
    '-s',
    'p256.pub',
    box.write(
      'entries',
      `serial: 1\nserial: 3\nserial: 90-9000\nid: x\nsha1: ${made.lines[2]}\nkey: ${made.lines[3]}\n`,
    ),
  ]);

  for (const algorithm of ['rsa2048', 'nistp256/ecdsa', 'ed25519']) {
    made.primary = await gpgKey(box, { usage: 'cert' });
    made.subkey = await gpgSubkey(box, made.primary, { algorithm });
    made.signatures.push(await gpgSignature(box, made.subkey));
    made.signers.push(await exportPublic(box, made.primary));
    made.secrets.push(await exportSecret(box, made.primary));
  }
  made.trust = createTrust({ signers: made.signers });
});
const data = () => box.bytes('data');

test('the samples are good to begin with', async () => {
  for (const signature of made.signatures) expect((await verify(data(), signature, made.trust)).status).toBe('good');
  for (const line of made.lines) expect(encodeKeyLine(parseKeyLine(line))).toBe(line);
});

test('what is signed verifies, in chunks of any size, and nothing else does', async () => {
  const keys = await Promise.all(made.secrets.map((secret) => importKey(secret)));
  await forAll(
    [fc.constantFrom(...keys), fc.array(bytes()), bytes({ minLength: 1 })],
    async (key, chunks, extra) => {
      const { armored } = await sign(ReadableStream.from(chunks), key);
      expect((await verify(Buffer.concat(chunks), armored, made.trust)).status).toBe('good');
      expect((await verify(Buffer.concat([...chunks, extra]), armored, made.trust)).status).toBe('bad');
    },
    600,
  );
});

test('a damaged signature gets a verdict, and is never good for other data or another signer', () =>
  forAll(
    [mutated(...made.signatures.map(binary), ...made.signatures.slice(-4)), mutated(data())],
    async (signature, other) => {
      const { status, signer } = await verify(data(), signature, made.trust);
      if (status === 'good') expect([EMAIL, USER_ID]).toContain(signer);
      if (!other.equals(data())) expect((await verify(other, signature, made.trust)).status).not.toBe('good');
    },
    3000,
  ));

test('a damaged certificate never vouches for another name', () =>
  forAll(
    [mutated(binary(made.signers.at(-1)))],
    async (certificate) => {
      const trust = await resultOrTypedError(() => createTrust({ signers: [certificate] }));
      const verdict = trust && (await verify(data(), made.signatures.at(-1), trust));
      if (verdict?.status === 'good')
        expect(verdict).toMatchObject({ signer: USER_ID, fingerprint: made.subkey, primaryFingerprint: made.primary });
    },
    1500,
  ));

test('a damaged allowed_signers line is a signer or a problem, never lost', () =>
  forAll(
    [mutated(...made.signers.slice(0, 7))],
    (file) => {
      const lines = file
        .toString()
        .split('\n')
        .filter((line) => /^\s*[^\s#]/.test(line));
      const store = new TrustStore({ now: () => 0, utcOffset: () => 0 });
      store.addAllowedSigners(file.toString(), 'file');
      expect(store.ssh.all().length + store.problems.length).toBe(lines.length);
    },
    2000,
  ));

test('damaged revocations are read or refused', () =>
  forAll(
    [mutated(box.bytes('krl'), made.lines.join('\n'), binary(made.signers.at(-1)))],
    async (revoked) => {
      const trust = await resultOrTypedError(() =>
        createTrust({ signers: made.signers.slice(0, 7), revoked: [revoked] }),
      );
      if (trust) expect(['good', 'revoked']).toContain((await verify(data(), made.signatures[6], trust)).status);
    },
    1500,
  ));

test('a key written with needless zeros is still the revoked key', async () => {
  const { key } = parseKeyLine(made.lines[4]);
  const padded = sshStrings(
    'ssh-rsa',
    Buffer.concat([Buffer.alloc(2), key.e]),
    Buffer.concat([Buffer.alloc(2), key.n]),
  );
  const original = binary(made.signatures[4]);
  const signature = Buffer.concat([
    original.subarray(0, 10),
    sshStrings(padded),
    original.subarray(14 + original.readUInt32BE(10)),
  ]);
  expect((await verify(data(), signature, made.trust)).status).toBe('good');
  expect(
    (await verify(data(), signature, createTrust({ signers: made.signers, revoked: [made.lines[4]] }))).status,
  ).toBe('revoked');
});

const statusUnder = async (...certificates) => {
  const signers = certificates.map((packets) => Buffer.concat(packets.map(encodePacket)));
  return (await verify(data(), made.signatures.at(-1), createTrust({ signers }))).status;
};

test('a subkey counts only with its binding and its back-signature', async () => {
  const packets = parsePackets(binary(made.signers.at(-1)));
  const [subkey, binding] = packets.slice(-2);
  expect([subkey.tag, await statusUnder(packets)]).toEqual([PACKET.publicSubkey, 'good']);
  expect(await statusUnder(packets.slice(0, -1))).toBe('unknown-key');
  expect(await statusUnder([...parsePackets(binary(made.signers.at(-2))), subkey, binding])).toBe('unknown-key');

  // gpg keeps the back-signature outside what the binding signs, so it can be spoilt without spoiling the binding.
  const body = Buffer.from(binding.body);
  const embedded = parseSignaturePacket(body).unhashed.find(({ type }) => type === 32).data;
  embedded[embedded.length - 1] ^= 1;
  expect(await statusUnder([...packets.slice(0, -1), { tag: binding.tag, body }])).toBe('untrusted');
});

test('an older copy of a certificate does not hide a revocation', async () => {
  const old = parsePackets(binary(made.signers.at(-1)));
  await revokeSubkey(box, made.primary, made.subkey);
  const current = parsePackets(binary(await exportPublic(box, made.primary)));
  expect([await statusUnder(old, current), await statusUnder(current, old)]).toEqual(['revoked', 'revoked']);
});

test("a certificate's own signatures are no signatures over data", async () => {
  const [key, userId, certification] = parsePackets(binary(made.signers.at(-1)));
  const signed = Buffer.concat([
    Buffer.of(0x99, 0, key.body.length),
    key.body,
    Buffer.of(0xb4, 0, 0, 0, userId.body.length),
    userId.body,
  ]);
  expect((await verify(signed, encodePacket(certification), made.trust)).status).toBe('malformed');
});
