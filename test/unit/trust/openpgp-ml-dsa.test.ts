// OpenPGP's post-quantum keys, in packets that the test puts together from the draft.
import { createCipheriv, createHash, hkdfSync, randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { armorChecksum } from '../../../src/encoding/armor.js';
import { parsePackets } from '../../../src/encoding/packets.js';
import { createTrust, importKey, sign, verify } from '../../../src/index.js';
import * as version4 from '../../support/openpgp.js';
import {
  ed25519Key,
  halvesHold,
  KINDS,
  keyOf,
  mlDsaKey,
  primaryPackets,
  signatureBy,
  subkeyPackets,
  subpacket,
  withWrongHalf,
} from '../../support/openpgp-ml-dsa.js';
import { forAll, mutated, resultOrTypedError } from '../../support/property.js';
import { USER_ID } from '../../support/sandbox.js';

const DATA = Buffer.from('some data');
const onData = (key, options) => signatureBy(key, 0, [DATA], options);
const trustOf = (...packets) => createTrust({ signers: [Buffer.concat(packets)] });
const statusOf = async (signature, trust) => (await verify(DATA, signature, trust)).status;
const bodyOf = (data) => parsePackets(data)[0].body;

/** The same subkey under a salted passphrase and AES-256: RFC 9580 section 5.5.3. */
function lockedSubkey(key, passphrase, mode) {
  const [salt, iv] = [randomBytes(8), randomBytes(mode === 'cfb' ? 16 : 12)];
  const derived = createHash('sha256').update(salt).update(passphrase).digest();
  const seeds = key.secretBody.subarray(key.body.length + 1);
  const s2k = [10, 1, 8, ...salt];
  const locked = (usage, fields, ...data) => ({
    ...key,
    secretBody: Buffer.concat([key.body, Buffer.of(usage, fields.length, ...fields), ...data]),
  });
  if (mode === 'cfb') {
    const checked = Buffer.concat([seeds, createHash('sha1').update(seeds).digest()]);
    return locked(254, [9, ...s2k, ...iv], createCipheriv('aes-256-cfb', derived, iv).update(checked));
  }
  const wrapping = Buffer.from(hkdfSync('sha256', derived, '', Buffer.of(0xc7, 6, 9, 3), 32));
  const cipher = createCipheriv('aes-256-gcm', wrapping, iv).setAAD(Buffer.concat([Buffer.of(0xc7), key.body]));
  return locked(253, [9, 3, ...s2k, ...iv], cipher.update(seeds), cipher.final(), cipher.getAuthTag());
}

const classical = ed25519Key();
const ofClassical = primaryPackets(classical);

describe.each(Object.keys(KINDS))('%s', (type) => {
  const key = mlDsaKey(type);
  const certificate = primaryPackets(key);
  const trust = trustOf(certificate);
  const signature = onData(key);

  test('a signature is good for its own data alone', async () => {
    const { fingerprint } = key;
    expect(await verify(DATA, signature, trust)).toMatchObject({ status: 'good', signer: USER_ID, fingerprint });
    expect((await verify('other data', signature, trust)).status).toBe('bad');
  });

  test.each(['EdDSA', 'ML-DSA'])('a wrong %s half spoils a signature', async (half) => {
    const spoilt = onData(withWrongHalf(key, half));
    expect(halvesHold(key.body, bodyOf(spoilt), DATA)).toEqual([half !== 'EdDSA', half !== 'ML-DSA']);
    expect(await statusOf(spoilt, trust)).toBe('bad');
  });

  test('a half that is missing, or has more behind it, is malformed', async () => {
    const body = bodyOf(signature);
    for (const changed of [body.subarray(0, -KINDS[type].mlDsa.lengths.signature), Buffer.concat([body, DATA])])
      expect(await statusOf(version4.packet(2, changed), trust)).toBe('malformed');
  });

  test.each([
    ['sha3-256', 'good'],
    ['sha3-512', 'good'],
    ['sha224', 'unsupported'],
    ['sha1', 'unsupported'],
  ])('with %s it is %s', async (hash, status) => {
    expect(await statusOf(onData(key, { hash }), trust)).toBe(status);
  });

  test.each(['cfb', 'gcm'])('it signs as a subkey that is protected in %s mode', async (mode) => {
    const subkey = subkeyPackets(classical, lockedSubkey(key, 'word', mode), { tag: 7 });
    const signWith = async (passphrase) =>
      sign(DATA, await importKey(Buffer.concat([primaryPackets(classical, 5), subkey]), { passphrase }));
    expect(halvesHold(key.body, bodyOf((await signWith('word')).binary), DATA)).toEqual([true, true]);
    await expect(signWith('other')).rejects.toThrow('wrong passphrase');
  });

  test('it signs from its secret key, past encryption subkeys of the new kinds', async () => {
    const subkeys = [keyOf(35, randomBytes(1216), { secret: randomBytes(96) }), keyOf(36, randomBytes(1624))];
    const file = [primaryPackets(key, 5), ...subkeys.map((one) => subkeyPackets(key, one, { tag: 7, usage: 12 }))];
    const { binary } = await sign(DATA, await importKey(Buffer.concat(file)));
    expect(halvesHold(key.body, bodyOf(binary), DATA)).toEqual([true, true]);
  });
});

describe('in a certificate', () => {
  const key = mlDsaKey('mldsa65-ed25519');
  const certificate = primaryPackets(key);
  const signature = onData(key);

  test.each(['EdDSA', 'ML-DSA'])('a wrong %s half binds nothing and revokes nothing', async (half) => {
    const spoilt = withWrongHalf(key, half);
    expect(await statusOf(signature, trustOf(primaryPackets(spoilt)))).toBe('unknown-key');
    const claimed = subkeyPackets(classical, key, { back: spoilt });
    expect(await statusOf(signature, trustOf(ofClassical, claimed))).toBe('untrusted');
    expect(await statusOf(signature, trustOf(certificate, signatureBy(spoilt, 0x20, [key.hashed])))).toBe('good');
  });

  test('it is revoked by its own signature, its fingerprint or its certificate', async () => {
    const revocation = signatureBy(key, 0x20, [key.hashed]);
    expect(await statusOf(signature, trustOf(certificate, revocation))).toBe('revoked');
    for (const revoked of [revocation, key.fingerprint, certificate])
      expect(await statusOf(signature, createTrust({ signers: [certificate], revoked: [revoked] }))).toBe('revoked');
  });

  test('it may be a subkey, or have one', async () => {
    expect(await verify(DATA, signature, trustOf(ofClassical, subkeyPackets(classical, key)))).toMatchObject({
      status: 'good',
      fingerprint: key.fingerprint,
      primaryFingerprint: classical.fingerprint,
    });
    expect(await statusOf(onData(classical), trustOf(certificate, subkeyPackets(key, classical)))).toBe('good');
  });

  test('SHA-1 does not bind it, even where it binds other subkeys', async () => {
    const [primary, other] = [version4.pgpKey(), ed25519Key()];
    const statusUnder = (subkey, hash) => {
      const parts = [primary.hashed, subkey.hashed];
      const subpackets = [version4.flags(2), subpacket(32, bodyOf(signatureBy(subkey, 0x19, parts)))];
      const binding = version4.signature(primary, 0x18, parts, { hash, subpackets });
      const packets = [...version4.certificate(primary, [USER_ID]), version4.packet(14, subkey.body), binding];
      return statusOf(onData(subkey), trustOf(...packets));
    };
    expect(await statusUnder(other, 'sha1')).toBe('good');
    expect(await statusUnder(key, 'sha256')).toBe('good');
    expect(await statusUnder(key, 'sha1')).toBe('unknown-key');
  });

  test('only version 6 counts, for keys and for signatures', async () => {
    expect(await statusOf(onData(key, { version: 4 }), trustOf(certificate))).toBe('malformed');
    for (const version of [4, 5]) {
      const old = mlDsaKey('mldsa65-ed25519', version);
      await expect(importKey(primaryPackets(old, 5))).rejects.toThrow('ML-DSA-65+Ed25519 key must be of version 6');
      const trust = trustOf(primaryPackets(old), ofClassical, subkeyPackets(classical, old));
      expect(await statusOf(onData(old, { version: 4 }), trust)).toBe('unknown-key');
    }
  });

  test('armor on one line, with its checksum joined on, is read with any padding', async () => {
    for (const filler of ['', 'x', 'xx']) {
      const data = Buffer.concat([certificate, version4.userId(filler)]);
      const line = `${data.toString('base64')}=${armorChecksum(data)}`;
      const armor = `-----BEGIN PGP PUBLIC KEY BLOCK-----\n\n${line}\n-----END PGP PUBLIC KEY BLOCK-----\n`;
      expect(await statusOf(signature, createTrust({ signers: [armor] }))).toBe('good');
    }
  });

  test('a damaged signature is good only if both halves still hold', () => {
    const trust = trustOf(certificate);
    return forAll(
      [mutated(signature)],
      async (damaged) => {
        if ((await statusOf(damaged, trust)) === 'good')
          expect(halvesHold(key.body, bodyOf(damaged), DATA)).toEqual([true, true]);
      },
      60,
    );
  });

  test('a damaged certificate vouches for no other key or name, and a damaged secret key makes no wrong signature', () =>
    forAll(
      [mutated(certificate), mutated(primaryPackets(key, 5))],
      async (damaged, secret) => {
        const trust = await resultOrTypedError(() => trustOf(damaged));
        const verdict = trust && (await verify(DATA, signature, trust));
        if (verdict?.status === 'good') {
          expect(verdict.fingerprint).toBe(key.fingerprint);
          expect([USER_ID, null]).toContain(verdict.signer);
        }
        const made = await resultOrTypedError(async () => sign(DATA, await importKey(secret)));
        if (made) expect(halvesHold(key.body, bodyOf(made.binary), DATA)).toEqual([true, true]);
      },
      25,
    ));

  test('a secret key with a wrong seed in either half signs nothing', async () => {
    for (const fromEnd of [1, 33]) {
      const secretBody = Buffer.from(key.secretBody);
      secretBody[secretBody.length - fromEnd] ^= 1;
      const signer = await importKey(primaryPackets({ ...key, secretBody }, 5));
      await expect(sign(DATA, signer)).rejects.toThrow(/does not verify|damaged/);
    }
  });
});

test.each([
  [32, 'SLH-DSA-SHAKE-128s'],
  [33, 'SLH-DSA-SHAKE-128f'],
  [34, 'SLH-DSA-SHAKE-256s'],
])('algorithm %i is refused as %s', async (algorithm, name) => {
  const key = keyOf(algorithm, randomBytes(32));
  const reason = expect.stringContaining(name);
  for (const [trust, status] of [
    [trustOf(primaryPackets(key)), 'unsupported'],
    [trustOf(ofClassical, subkeyPackets(classical, key)), 'unsupported'],
    [trustOf(ofClassical), 'unknown-key'],
  ])
    expect(await verify(DATA, onData(key), trust)).toMatchObject({ status, reason });
  await expect(importKey(primaryPackets(key, 5))).rejects.toThrow(name);
});
