// ssh-mldsa44-ed25519, against what ssh-keygen 10.6 wrote.
import { createHash, createPublicKey, verify as verifyRaw } from 'node:crypto';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { describe, expect, test } from 'vitest';
import { encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { uint32 } from '../../../src/encoding/bytes.js';
import { SshReader, sshStrings } from '../../../src/encoding/ssh-wire.js';
import { createTrust, importKey, sign, verify } from '../../../src/index.js';
import { commit, signatureOf, THROUGH_KEYSIGN } from '../../support/git.js';
import { EMAIL, ROOT, sharedSandbox } from '../../support/sandbox.js';
import { faultyAgent } from '../../support/ssh.js';

const TYPE = 'ssh-mldsa44-ed25519';
/** As ssh-keygen 10.6 prints it. */
const FINGERPRINT = 'SHA256:Dwh8znjpXGQLS4F4k7bOq9//DmHXGcOpAvNiKNWuwtg';
const SIGNATURE_BYTES = 2420 + 64;

const box = sharedSandbox(() => {
  cpSync(join(ROOT, 'fixtures/openssh-10.6'), box.dir, { recursive: true });
  box.write('by-key', `${EMAIL} ${box.read('key.pub')}`);
  box.write('by-authority', `${EMAIL} cert-authority ${box.read('authority.pub')}`);
});

const blobOf = (file) => Buffer.from(box.read(file).split(' ')[1], 'base64');
const binaryOf = (text) => parseArmor(text).blocks[0].data;
const judge = (signature, signers, ...more) =>
  box.verdict(['--signers', signers, ...more, '--signature', signature, 'data']);
const statusOf = async (...args) => (await judge(...args)).status;
const asSshKeygen = (line) => box.call(line.split(' '), { input: box.bytes('data') });

async function ok(args, options) {
  const { status, stdout, stderr } = await box.call(args, options);
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

/** A copy of a signature with one bit changed, at the offset that `where` finds. */
function damaged(file, where) {
  const data = Buffer.from(binaryOf(box.read(file)));
  data[where(data)] ^= 1;
  return box.write('damaged.sig', encodeArmor('SSH SIGNATURE', data));
}

/** Whether each half holds, by the draft's rules, and with none of keysign's own code for them. */
function halvesHold(armored, publicFile) {
  const [raw, key] = [binaryOf(armored).subarray(-SIGNATURE_BYTES), blobOf(publicFile).subarray(-1344)];
  const sha512 = (data) => createHash('sha512').update(data).digest();
  const message = Buffer.concat([Buffer.from('SSHSIG'), sshStrings('file', '', 'sha512', sha512(box.bytes('data')))]);
  const context = Buffer.from('COMPSIG-MLDSA44-Ed25519-SHA512');
  const signed = Buffer.concat([Buffer.from(`CompositeAlgorithmSignatures2025${context}\0`), sha512(message)]);
  const edwards = createPublicKey({
    format: 'jwk',
    key: { kty: 'OKP', crv: 'Ed25519', x: key.toString('base64url', 1312) },
  });
  return [
    ml_dsa44.verify(raw.subarray(0, -64), signed, key.subarray(0, 1312), { context }),
    verifyRaw(null, signed, edwards, raw.subarray(-64)),
  ];
}

describe('verifying', () => {
  test("ssh-keygen's signature is good for its listed key alone", async () => {
    expect(halvesHold(box.read('key.sig'), 'key.pub')).toEqual([true, true]);
    expect(await judge('key.sig', 'by-key')).toMatchObject({ status: 'good', signer: EMAIL, fingerprint: FINGERPRINT });
    expect(await statusOf('key.sig', 'by-authority')).toBe('untrusted');
    expect((await asSshKeygen(`-Y verify -n file -f by-key -I ${EMAIL} -s key.sig`)).stdout).toBe(
      `Good "file" signature for ${EMAIL} with MLDSA44-ED25519 key ${FINGERPRINT}\n`,
    );
  });

  test('both halves must hold', async () => {
    for (const fromEnd of [SIGNATURE_BYTES, 65, 64, 1])
      expect(
        await statusOf(
          damaged('key.sig', ({ length }) => length - fromEnd),
          'by-key',
        ),
        `${fromEnd}`,
      ).toBe('bad');
    const other = await box.verdict(['--signers', 'by-key', '--signature', 'key.sig', 'key.pub']);
    expect(other.status).toBe('bad');
  });

  test.each(['key-cert.sig', 'classical-cert.sig'])(
    "%s counts only if both of its authority's halves hold",
    async (file) => {
      const principals = (signature) => asSshKeygen(`-Y find-principals -f by-authority -s ${signature}`);
      expect(await statusOf(file, 'by-authority')).toBe('good');
      expect((await principals(file)).stdout).toBe(`${EMAIL}\n`);
      const endOfCertificate = (data) => 14 + data.readUInt32BE(10);
      for (const where of [
        (data) => endOfCertificate(data) - 1,
        (data) => endOfCertificate(data) - 100,
        (data) => data.indexOf(EMAIL) - 9,
      ]) {
        const forged = damaged(file, where);
        expect(await judge(forged, 'by-authority')).toMatchObject({
          status: 'malformed',
          reason: expect.stringContaining("authority's signature"),
        });
        expect(await principals(forged)).toMatchObject({ status: 255, stdout: '' });
      }
    },
  );

  test('a key is revoked by a KRL, its line or its fingerprint, and a certificate by its number or its authority', async () => {
    for (const list of ['key.krl', 'key.pub', box.write('fingerprint', FINGERPRINT)])
      expect(await statusOf('key.sig', 'by-key', '--revoked', list), list).toBe('revoked');
    for (const list of ['key.krl', 'serial.krl', 'authority.pub'])
      expect(await statusOf('key-cert.sig', 'by-authority', '--revoked', list), list).toBe('revoked');
    expect(await statusOf('key.sig', 'by-key', '--revoked', 'serial.krl')).toBe('good');
  });

  test('the obsolete name is refused, and a key that was revoked under it stays so', async () => {
    const old = `${TYPE}@openssh.com`;
    const blob = sshStrings(old, blobOf('key.pub').subarray(-1344));
    const data = binaryOf(box.read('key.sig'));
    const renamed = [
      data.subarray(0, 10),
      sshStrings(blob, 'file', '', 'sha512', sshStrings(old, data.subarray(-SIGNATURE_BYTES))),
    ];
    box.write('old.sig', encodeArmor('SSH SIGNATURE', Buffer.concat(renamed)));
    box.write('old.pub', `${old} ${blob.toString('base64')}\n`);
    box.write('by-old', `${EMAIL} ${box.read('old.pub')}`);
    expect(await judge('old.sig', 'by-old')).toMatchObject({
      status: 'unsupported',
      reason: expect.stringContaining(`${TYPE} has replaced it`),
    });
    expect((await box.call(['key', 'export', 'old.pub'])).stderr).toContain('hint: to make a key of that type');
    expect(await statusOf('key.sig', 'by-old')).toBe('untrusted');
    expect(await statusOf('key.sig', 'by-key', '--revoked', 'old.pub')).toBe('revoked');
  });
});

describe('signing', () => {
  const signing = (key) => ['sign', '--key', key, '--output', '-', 'data'];

  test("ssh-keygen's key file signs, by itself and with its certificate", async () => {
    expect(halvesHold(await ok(signing('key')), 'key.pub')).toEqual([true, true]);
    expect(await statusOf(box.write('ours.sig', await ok(signing('key-cert.pub'))), 'by-authority')).toBe('good');
    const forged = blobOf('key-cert.pub');
    forged[forged.length - 100] ^= 1;
    box.write('forged.pub', `${TYPE}-cert ${forged.toString('base64')}`);
    expect((await box.call(signing('forged.pub'))).stderr).toContain("authority's signature");
  });

  test('a key file with either seed damaged writes nothing', async () => {
    const file = binaryOf(box.read('key'));
    const seeds = file.lastIndexOf(blobOf('key.pub')) + blobOf('key.pub').length + 4;
    for (const offset of [seeds, seeds + 32]) {
      const copy = Buffer.from(file);
      copy[offset] ^= 1;
      const broken = box.write('broken', encodeArmor('OPENSSH PRIVATE KEY', copy));
      expect(await box.call(signing(broken))).toMatchObject({ status: 2, stdout: '' });
    }
  });

  test('a new key is made only when it is asked for, with or without a passphrase', async () => {
    expect(await ok(['key', 'generate', 'usual'])).toContain('\nssh-ed25519 ');
    for (const [name, env] of [
      ['open', {}],
      ['locked', { KEYSIGN_PASSPHRASE: 'word' }],
    ]) {
      expect(await ok(['key', 'generate', '--type', 'mldsa44-ed25519', name], { env })).toContain(`\n${TYPE} `);
      expect(halvesHold(await ok(signing(name), { env }), `${name}.pub`)).toEqual([true, true]);
    }
    expect((await box.call(signing('locked'))).stderr).toContain('needs a passphrase');
    expect(JSON.parse(await ok(['key', 'list', '--json', 'key']))).toMatchObject({
      type: 'MLDSA44-Ed25519',
      fingerprint: FINGERPRINT,
    });
  });

  test('an ssh-agent that holds the key signs with it', async () => {
    const raw = binaryOf(box.read('key.sig')).subarray(-SIGNATURE_BYTES);
    const { env } = await faultyAgent(box, (connection) =>
      connection.on('data', (request) => {
        const isForKey = request[4] === 13 && new SshReader(request.subarray(5), '').string().equals(blobOf('key.pub'));
        const answer = isForKey
          ? [Buffer.of(14), sshStrings(sshStrings(TYPE, raw))]
          : [Buffer.of(12), uint32(1), sshStrings(blobOf('key.pub'), 'key')];
        connection.write(sshStrings(Buffer.concat(answer)));
      }),
    );
    const literal = `key::${box.read('key.pub').trim()}`;
    expect(await ok(signing(literal), { env })).toBe(box.read('key.sig'));
    // The same answer does not hold for other data.
    expect((await box.call([...signing(literal).slice(0, -1), 'key.pub'], { env })).stderr).toContain(
      'does not verify',
    );
  });

  test('the other formats, and devices, refuse it by name', async () => {
    for (const line of [
      'sign --key key --format openpgp data',
      'sign --key key --format x509 data',
      'key cert --format openpgp key',
      'key cert --format x509 key',
      'key csr key',
      'key export --format pem key',
      'key generate --type mldsa44-ed25519 --format openpgp new',
      'key generate --type mldsa44-ed25519 --tpm new',
      'key generate --type mldsa44-ed25519 pkcs11:object=new',
    ]) {
      const { status, stderr } = await box.call(line.split(' '));
      expect([status, stderr], line).toEqual([2, expect.stringMatching(/mldsa44-ed25519 key .*SSH/i)]);
    }
    expect(box.has('new')).toBe(false);
  });

  test('the library signs and verifies', async () => {
    const { armored } = await sign('text', await importKey(box.read('key')), { namespace: 'file' });
    const trust = await createTrust({ signers: [box.read('by-key')] });
    const statuses = ['text', 'other'].map(
      async (text) => (await verify(text, armored, trust, { namespace: 'file' })).status,
    );
    expect(await Promise.all(statuses)).toEqual(['good', 'bad']);
  });
});

test('commits are signed, trusted, checked in a history, and revoked', async () => {
  const settings = { 'gpg.format': 'ssh', 'user.signingKey': box.path('key') };
  for (let count = 0; count < 2; count++) await commit(box, settings);
  await ok(['signers', 'add', EMAIL, 'key.pub']);
  expect(await ok(['signers', 'list'])).toContain(FINGERPRINT);
  expect(await signatureOf(box, { ...THROUGH_KEYSIGN, 'gpg.ssh.allowedSignersFile': 'by-key' })).toMatchObject({
    mark: 'G',
    key: FINGERPRINT,
  });

  const edited = `${(await box.git('cat-file', 'commit', 'HEAD')).replace(/Work$/, 'Other')}\n`;
  const forged = await box.ok('git', ['hash-object', '-t', 'commit', '-w', '--stdin'], { input: edited });
  await box.git('update-ref', 'HEAD', forged);
  await commit(box, settings);
  const statuses = async () =>
    (await box.call(['log', '--json'])).stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).status);
  expect(await statuses()).toEqual(['good', 'bad', 'good']);
  await ok(['signers', 'remove', '--compromised', FINGERPRINT]);
  expect(await statuses()).toEqual(['revoked', 'bad', 'revoked']);
});
