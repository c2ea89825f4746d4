// OpenPGP rules that take odd packets to show. Each refusal stands beside a twin that passes.
import * as openpgp from 'openpgp';
import { describe, expect, test } from 'vitest';
import { createTrust, importKey, sign, verify, verifyAll } from '../../../src/index.js';
import {
  bindSubkey,
  CREATED,
  certificate,
  flags,
  lifetime,
  onUserId,
  packet,
  pgpKey,
  revokeKey,
  revokeSubkey,
  signature,
  subpacket,
  userId,
} from '../../support/openpgp.js';
import { USER_ID } from '../../support/sandbox.js';

const [key, subkey, second, other] = Array.from({ length: 4 }, () => pgpKey());
const own = certificate(key, [USER_ID], [subkey, second]);
const others = certificate(other, ['Other <other@example.com>']);
const signed = (by, options) => signature(by, 0, ['data'], { at: CREATED + 5000, ...options });
const trustIn = (...packets) => createTrust({ signers: [Buffer.concat(packets.flat())] });
const statusOf = async (by, ...packets) => (await verify('data', signed(by), trustIn(...packets))).status;
const cutShort = (whole, tag) => packet(tag, whole.subarray(2, 30));

describe('a packet that cannot be read', () => {
  test.each([
    ['subkey', [cutShort(subkey.asSubkey, 14)], 'good', /a subkey is left out/],
    ['signature', [packet(2, [4, 0x13, 22])], 'good', /a signature cannot be read/],
    ['packet of an unknown critical type', [packet(30, 'x')], 'unknown-key', /packet of type 30/],
    ['revocation', [cutShort(revokeKey(other), 2)], 'revoked', /a signature cannot be read/],
    ['primary key', [cutShort(second.asPrimary, 6), userId('Odd')], 'good', /cut short/],
  ])('as a %s costs nothing of another certificate, and is warned of', async (_, damage, itsStatus, warning) => {
    const trust = trustIn(others, damage, own);
    const verdicts = await verifyAll('data', Buffer.concat([signed(key), signed(other)]), trust);
    expect(verdicts.map(({ status }) => status)).toEqual(['good', itsStatus]);
    expect(trust.problems).toEqual([expect.stringMatching(warning)]);
  });

  test('is an error where it may revoke any key', () => {
    expect(() => trustIn(cutShort(revokeKey(key), 2), own)).toThrow(/revocation that does not tell/);
    expect(() => trustIn(own, revokeKey(key).subarray(0, 40))).toThrow(/cut short/);
    const damaged = Buffer.concat([cutShort(key.asPrimary, 6), ...others]);
    expect(() => createTrust({ signers: [], revoked: [damaged] })).toThrow(/cut short/);
  });

  test('among signatures leaves the others their verdicts', async () => {
    const file = Buffer.concat([packet(2, [7, 0, 22, 8]), signed(key)]);
    expect((await verifyAll('data', file, trustIn(own))).map(({ status }) => status)).toEqual(['unsupported', 'good']);
    expect((await verify('data', file, trustIn(own))).status).toBe('unsupported');
  });
});

test.each([10, 21, 50])('a packet of type %i is passed over, before and after keys and signatures', async (tag) => {
  const filler = packet(tag, 'PGP');
  const verdict = await verify('data', Buffer.concat([filler, signed(key), filler]), trustIn(filler, own, filler));
  expect(verdict.status).toBe('good');
});

describe('what withdraws counts wherever it stands', () => {
  test.each([
    ['revocation', revokeSubkey(key, subkey), 'revoked'],
    ['shorter expiry', bindSubkey(key, subkey, { at: CREATED + 1, subpackets: [lifetime(10)] }), 'expired'],
  ])("a subkey's %s", async (_, withdrawal, status) => {
    for (const position of [1, 3, own.length]) {
      const packets = own.toSpliced(position, 0, withdrawal);
      expect([await statusOf(subkey, packets), await statusOf(second, packets)]).toEqual([status, 'good']);
    }
  });

  test('a revocation that cannot be checked withdraws just the subkey that it follows', async () => {
    const packets = [own, revokeSubkey(key, second, { hash: 'md5' })];
    expect([await statusOf(second, ...packets), await statusOf(subkey, ...packets)]).toEqual(['revoked', 'good']);
  });

  test("a user id's revocation, of version 3 too", async () => {
    const both = certificate(key, ['Former name <former@example.com>', USER_ID]);
    const signerWith = async (...more) => (await verify('data', signed(key), trustIn(both, ...more))).signer;
    expect(await signerWith()).toContain('Former');
    for (const version of [3, 4])
      expect(await signerWith(onUserId(key, 'Former name <former@example.com>', 0x30, { version }))).toBe(USER_ID);
  });
});

test("a signature that insists on its signer's user id is not good", async () => {
  const statusWith = async (type) =>
    (await verify('data', signed(key, { subpackets: [subpacket(type, 'boss@example.com')] }), trustIn(own))).status;
  expect([await statusWith(28), await statusWith(0x80 | 28)]).toEqual(['good', 'unsupported']);
});

test('a key may be five minutes ahead, and no signing time makes up for more', async () => {
  const now = Math.floor(Date.now() / 1000);
  const judged = async (ahead, at) => {
    const young = pgpKey(now + ahead);
    const { status, reason } = await verify('data', signed(young, { at }), trustIn(certificate(young, [USER_ID])));
    return `${status}: ${reason}`;
  };
  expect(await judged(280, now)).toBe('good: null');
  expect(await judged(3600, now + 7200)).toMatch(/^expired: .*clock/);
  expect(await judged(-10, now + 7200)).toMatch(/^good: .* in the future: .*clock/);
});

test('a certificate with a direct-key signature needs no user id', async () => {
  expect(await statusOf(key, key.asPrimary, signature(key, 0x1f, [key.hashed], { subpackets: [flags(3)] }))).toBe(
    'good',
  );
  expect(await statusOf(key, key.asPrimary)).toBe('unknown-key');
});

describe('with keys from OpenPGP.js', () => {
  const generate = (options) =>
    openpgp.generateKey({ type: 'curve25519', userIDs: [{ email: 'dev@example.com' }], ...options });

  test.each([
    ['version 6', { v6Keys: true }],
    ['version 4', {}],
    [
      'Argon2',
      {
        v6Keys: true,
        s2kType: openpgp.enums.s2k.argon2,
        s2kArgon2Params: { passes: 1, parallelism: 1, memoryExponent: 8 },
      },
    ],
    ['OCB', { v6Keys: true, preferredAEADAlgorithm: openpgp.enums.aead.ocb }],
  ])('a subkey under AEAD (%s) signs, and a wrong passphrase is called that', async (_, config) => {
    const { privateKey, publicKey } = await generate({
      passphrase: 'right',
      subkeys: [{ sign: true }],
      config: { aeadProtect: true, ...config },
    });
    const signWith = async (passphrase) => sign('data', await importKey(privateKey, { passphrase }));
    const verdict = await verify('data', (await signWith('right')).armored, createTrust({ signers: [publicKey] }));
    expect([verdict.status, verdict.fingerprint === verdict.primaryFingerprint]).toEqual(['good', false]);
    await expect(signWith('wrong')).rejects.toMatchObject({ code: 'wrong-passphrase' });
  });

  test('a version 6 signature whose two digest bytes are wrong is bad', async () => {
    const { privateKey, publicKey } = await generate({ config: { v6Keys: true } });
    const { binary } = await sign('data', await importKey(privateKey));
    const changed = await openpgp.readSignature({ binarySignature: Uint8Array.from(binary) });
    changed.packets[0].signedHashValue[0] ^= 1;
    const statuses = [binary, changed.write()].map((one) => verify('data', one, createTrust({ signers: [publicKey] })));
    expect((await Promise.all(statuses)).map(({ status }) => status)).toEqual(['good', 'bad']);
  });
});
