// Each reason for which an OpenPGP key does not count, at the second where it begins to, and who vouches for which name.
import { describe, expect, test } from 'vitest';
import { userIdHash } from '../../../src/crypto/openpgp/validity.js';
import { encodeArmor } from '../../../src/encoding/armor.js';
import { uint32 } from '../../../src/encoding/bytes.js';
import { parsePackets } from '../../../src/encoding/packets.js';
import { KeysignError } from '../../../src/errors.js';
import { DATA, judged, matchOf, parsed, stamp, storeOf, T, trustOf, verdictOf } from '../../support/judges.js';
import {
  bindSubkey,
  CREATED,
  certificate,
  flags,
  lifetime,
  packet,
  pgpKey,
  revokeKey,
  signature,
  subpacket,
  userId,
} from '../../support/openpgp.js';

const [key, subkey, other] = [pgpKey(), pgpKey(), pgpKey()];
const [DEV, OPS] = ['Dev <dev@example.com>', 'Ops <ops@example.com>'];
const armored = (...packets) => encodeArmor('PGP PUBLIC KEY BLOCK', Buffer.concat(packets.flat()));
const signed = (by = key, options = {}) => signature(by, 0, [DATA], { at: T - 100, ...options });
const own = certificate(key, [DEV], [subkey]);
/** The newer self-signature makes DEV the primary user id. */
const both = [...certificate(key, [DEV], [], { at: CREATED + 1 }), ...certificate(key, [OPS]).slice(1)];
const endingAt = (seconds) => certificate(key, [DEV], [], { subpackets: [flags(3), lifetime(T + seconds - CREATED)] });
const retired = ({ fingerprint }, seconds, address?) =>
  `${fingerprint} valid-before=${stamp(seconds)}${address ? ` address="${address}@example.com"` : ''}`;
const nameless = packet(2, [4, 0, 22, 8, 0, 6, 5, 2, ...uint32(T), 0, 0, 0, 0, 0, 1, 1, 0, 1, 1]);
const GOOD = `good ${DEV}`;

test.each([
  ['a key in its last second', [endingAt(-99)], [], {}, /^good Dev .*: the key has expired since, on /],
  ['a key that has expired', [endingAt(-100)], [], {}, /^expired Dev .*: the key expired on /],
  ['a key that expires after now', [endingAt(1)], [], { validAt: T }, /^good Dev <dev@example.com>$/],
  ['a key that must be valid now', [endingAt(0)], [], { validAt: T }, /^expired/],
  ['a key that is retired in that second', [own], [retired(key, -100)], {}, /^good/],
  ['a retired key', [own], [retired(key, -101)], {}, /^expired .*: the key was retired on /],
  ['a key whose subkey is retired', [own], [retired(subkey, -101)], {}, /^good/],
  ['a revoked key', [own, revokeKey(key)], [], {}, /^revoked .*: the key was revoked on /],
  [
    'a key that may only certify',
    certificate(key, [DEV], [], { subpackets: [flags(1)] }),
    [],
    {},
    /not marked for signing/,
  ],
  ['an address in other capitals', [both], [], { email: 'OPS@example.com' }, /^good/],
  [
    "another's address",
    [own],
    [],
    { email: 'ops@example.com' },
    /^wrong-identity .*: signed by dev@example.com, committed by ops@/,
  ],
  ['an address in its last second', [own], [retired(key, -100, 'dev')], {}, /^good/],
  [
    'a retired address',
    [own],
    [retired(key, -101, 'dev')],
    {},
    /^expired .*: the key was retired for dev@example.com on/,
  ],
  ['one of two addresses', [both], [retired(key, -101, 'dev')], {}, /^good Ops/],
  ['the other of the two', [both], [retired(key, -101, 'ops')], {}, /^good Dev/],
  ['that in its last second', [both], [retired(key, -100, 'dev')], {}, /^good Dev/],
  ['that address', [both], [retired(key, -101, 'dev')], { email: 'dev@example.com' }, /^expired/],
  ['a name with no address', [certificate(key, ['Dev'])], [retired(key, -101, 'dev')], {}, /^good Dev$/],
  ['a level that is too low', [own], [], { minimumLevel: 'ultimate' }, /^untrusted .*: the key's trust level is fully/],
  ['other data', [own], [], { data: Buffer.from('other') }, /^bad: the signature does not match the data$/],
  [
    'no certificate',
    [certificate(other, [OPS])],
    [],
    {},
    /^unknown-key: no valid certificate for key \w{16} is at hand$/,
  ],
  [
    'a certificate with no self-signature',
    [key.asPrimary, userId(DEV)],
    [],
    {},
    /^unknown-key: (?!no valid certificate for)/,
  ],
])('%s', async (_, packets, lines, circumstances, expected) => {
  expect(await judged(trustOf([armored(...packets), ...lines]), signed(), circumstances)).toMatch(expected);
});

test('a signature counts until the second at which it expires', async () => {
  const lasting = (seconds) =>
    judged(trustOf([armored(own)]), signed(key, { subpackets: [subpacket(3, uint32(seconds))] }));
  expect([await lasting(101), await lasting(100)]).toEqual([
    GOOD,
    expect.stringMatching(/^expired .*signature expired/),
  ]);
});

test('in an old commit, a signature that has expired since still counts', async () => {
  const [trust, brief] = [trustOf([armored(own)]), signed(key, { subpackets: [subpacket(3, uint32(50))] })];
  expect(await judged(trust, brief, { asOfThen: true })).toBe(GOOD);
  expect(await judged(trust, brief, { asOfThen: true, validAt: T - 50 })).toMatch(/^expired .*signature expired/);
});

test('a signature cannot be older than its key, nor a key be from the future', async () => {
  expect(await judged(trustOf([armored(own)]), signed(key, { at: CREATED - 301 }))).toMatch(/did not exist yet/);
  const young = pgpKey(T + 400);
  const trust = trustOf([armored(certificate(young, [DEV], [], { at: T }))]);
  expect(await judged(trust, signed(young, { at: T + 500 }), { exactTime: true })).not.toMatch(/^good/);
});

describe('a subkey', () => {
  test('falls with itself or with its primary key, and with no other subkey', async () => {
    const statusWith = async (lines, revoked = []) =>
      (await verdictOf(trustOf([armored(own), ...lines], { revoked }), signed(subkey))).status;
    for (const one of [key, subkey]) {
      expect(await statusWith([retired(one, -101)])).toBe('expired');
      expect(await statusWith([], [one.fingerprint])).toBe('revoked');
    }
    expect(await statusWith([retired(other, -101)], [other.fingerprint])).toBe('good');
  });

  test('must be bound to its certificate', async () => {
    const trust = trustOf([armored(certificate(key, [DEV]), subkey.asSubkey)]);
    expect(await judged(trust, signed(subkey))).toMatch(
      /^unknown-key: no valid certificate for key \w{16} is at hand$/,
    );
  });

  test('must sign back', async () => {
    const claimed = [certificate(key, [DEV]), subkey.asSubkey, bindSubkey(key, subkey, { signsBack: false })];
    expect(await judged(trustOf([armored(...claimed)]), signed(subkey))).toMatch(/^untrusted .*no back-signature/);
  });

  test('that two certificates hold gets the better verdict, unless one revokes it', async () => {
    const second = certificate(other, [OPS], [subkey]);
    const email = 'ops@example.com';
    for (const packets of [
      [own, second],
      [second, own],
    ]) {
      expect(await judged(trustOf([armored(...packets)]), signed(subkey), { email })).toBe(`good ${OPS}`);
      const trust = trustOf([armored(...packets)], { revoked: [key.fingerprint] });
      expect(await judged(trust, signed(subkey), { email })).toMatch(/^revoked/);
    }
  });

  test('is known to be revoked by another trust, with its certificate or without', async () => {
    const [known, unknown] = [
      await verdictOf(trustOf([armored(own)]), signed(subkey)),
      await verdictOf(trustOf([]), signed(subkey)),
    ];
    const fileOf = (verdict, { fingerprint }) => trustOf([], { revoked: [fingerprint] }).revokedBy(verdict);
    expect([await fileOf(known, key), await fileOf(unknown, subkey), await fileOf(unknown, key)]).toEqual([
      'revoked',
      'revoked',
      null,
    ]);
  });
});

test('a signature that names no key has none', async () => {
  const trust = trustOf([armored(own)]);
  expect(await judged(trust, nameless)).toBe('unknown-key: the signature does not say which key made it');
  expect([await matchOf(trust, nameless), trust.mayKnow(parsed(nameless))]).toEqual([null, false]);
});

test("a result from the thread pool takes the check's place, for the key that the signature names", async () => {
  const trust = trustOf([armored(key.asPrimary, other.asPrimary, certificate(other, [OPS], [subkey]))]);
  const match = await matchOf(trust, signed(subkey));
  expect(await judged(trust, signed(subkey), { match, data: Buffer.from('not read') })).toBe(`good ${OPS}`);
  expect([await matchOf(trust, signed(key)), await matchOf(trustOf([]), signed(key))]).toEqual([null, null]);
  expect([trust.mayKnow(parsed(signed(subkey))), trustOf([]).mayKnow(parsed(signed(subkey)))]).toEqual([true, false]);
});

test.each([
  ['a sound certificate', [own], [], [], true],
  ['one that is retired a second later', [own], [retired(key, 1)], [], true],
  ['one that is retired', [own], [retired(key, 0)], [], false],
  ['one that is revoked', [own], [], [key.fingerprint], false],
  ['one that has expired', [endingAt(-1)], [], [], false],
  ['one whose subkey is revoked', [own], [], [subkey.fingerprint], true],
  [
    'the same, if only the subkey signs',
    certificate(key, [DEV], [subkey], { subpackets: [flags(1)] }),
    [],
    [subkey.fingerprint],
    false,
  ],
])('with %s, somebody can go on signing, or not', async (_, packets, lines, revoked, expected) => {
  expect(await trustOf([armored(...packets), ...lines], { revoked }).hasSignerAt(T)).toBe(expected);
});

describe("with the user's own keys and a GnuPG home", () => {
  /** A mock of the home, which has `packets`, and gives each user id in `levels` that validity. */
  function personal({ mine = [], packets = [], levels = {}, weak = [], failure = null, hasHome = true } = {}) {
    const asked = [];
    const home = {
      weakHashes: () => weak,
      async packetsFor(id) {
        asked.push(id);
        const holds = (one, itsPacket) => one.fingerprint.endsWith(id) && packets.includes(itsPacket);
        const isThere = holds(key, key.asPrimary) || holds(subkey, subkey.asSubkey);
        return isThere ? parsePackets(Buffer.concat(packets)) : [];
      },
      async validities() {
        asked.push('validities');
        if (failure) throw failure;
        return new Map(Object.entries(levels).map(([name, level]) => [userIdHash(Buffer.from(name)), level]));
      },
    };
    const ownCertificates = async () => storeOf(mine.length > 0 ? [armored(mine)] : []).keyring.all();
    return { asked, ownCertificates, home: async () => (hasHome ? home : null) };
  }
  const under = (signers, options, circumstances, by = key) =>
    judged(trustOf(signers, { personal: personal(options) }), signed(by), circumstances);

  test('each vouches only for the names in its own copy', async () => {
    const email = 'ops@example.com';
    expect(await under([], { mine: own, hasHome: false }, { minimumLevel: 'ultimate' })).toBe(GOOD);
    expect(await under([], { packets: both, levels: { [OPS]: 'fully' } })).toBe(`good ${OPS}`);
    expect(await under([], { packets: both, levels: { [DEV]: 'fully' } }, { email })).toMatch(/^wrong-identity/);
    expect(await under([armored(own)], { packets: both }, { email })).toMatch(/^wrong-identity/);
    expect(await under([armored(own)], { packets: both, levels: { [OPS]: 'marginal' } }, { email })).toBe(GOOD);
    expect(await under([armored(certificate(key, [OPS]))], { mine: own })).toBe(GOOD);
  });

  test("a listed key's names come with the best first, and an unlisted one's as its owner has them", async () => {
    const namesUnder = async (signers, levels) => {
      const trust = trustOf(signers, { personal: personal({ packets: both, levels }) });
      return (await verdictOf(trust, signed())).details.signedBy.userIds;
    };
    expect(await namesUnder([], { [OPS]: 'fully' })).toEqual([DEV, OPS]);
    expect(await namesUnder([armored(both)], { [OPS]: 'ultimate' })).toEqual([OPS, DEV]);
  });

  test('a key that only lies in the home is not trusted', async () => {
    const trust = trustOf([armored(certificate(other, [OPS]))], { personal: personal({ packets: own }) });
    expect(await verdictOf(trust, signed())).toMatchObject({ status: 'untrusted', cause: 'nobody-vouches' });
    expect((await trust.openpgp.certificates.trusted()).map(({ primary }) => primary.fingerprint)).toEqual([
      other.fingerprint,
    ]);
    expect((await verdictOf(trust, signed(other), { minimumLevel: 'ultimate' })).cause).toBeUndefined();
  });

  test("the home's revocation counts, even if its copy lacks the subkey", async () => {
    const packets = [...certificate(key, [DEV]), revokeKey(key)];
    expect(await under([armored(own)], { packets }, {}, subkey)).toMatch(/^revoked/);
  });

  test('weak-digest turns a hash off, for signatures and for self-signatures', async () => {
    const trustWith = (packets) => trustOf([armored(packets)], { personal: personal({ weak: ['sha1'] }) });
    expect(await judged(trustWith(own), signed(key, { hash: 'sha1' }))).toMatch(/^unsupported: .* weak-digest/);
    expect(await judged(trustWith(certificate(key, [DEV], [], { hash: 'sha1' })), signed())).toMatch(/^unknown-key/);
  });

  test('a listed key can do without a gpg that cannot be run, and no other can', async () => {
    const [missing, faulty] = [new KeysignError('io', 'no gpg'), new KeysignError('settings', 'bad home')];
    expect(await under([armored(own)], { packets: own, failure: missing })).toBe(GOOD);
    await expect(under([], { packets: own, failure: missing })).rejects.toBe(missing);
    await expect(under([armored(own)], { packets: own, failure: faulty })).rejects.toBe(faulty);
  });

  test('the home is asked once about each key, and once about a certificate', async () => {
    const home = personal({ packets: own, levels: { [DEV]: 'fully' } });
    const trust = trustOf([], { personal: home });
    for (const by of [key, key, subkey]) expect(await judged(trust, signed(by))).toBe(GOOD);
    expect(home.asked).toEqual([key.fingerprint.slice(-16), 'validities', subkey.fingerprint.slice(-16)]);
  });

  test("a listing has the user's own keys, each at the level that the home gives, if there is one", async () => {
    const home = personal({ mine: certificate(other, [OPS]), levels: { [DEV]: 'ultimate' } });
    for (const [itsHome, level] of [
      [home.home, 'ultimate'],
      [async () => null, 'fully'],
    ]) {
      const { certificates } = trustOf([armored(own)], { personal: { ...home, home: itsHome } }).openpgp;
      const all = await certificates.trusted();
      const levels = () => Object.fromEntries(all.map((one) => [one.userIds[0], certificates.levelOf(one)]));
      expect(levels()).toEqual({ [DEV]: 'fully', [OPS]: 'ultimate' });
      await certificates.learnValidity(key.fingerprint, [DEV]);
      expect(levels()).toEqual({ [DEV]: level, [OPS]: 'ultimate' });
    }
  });

  test('a listed copy vouches for no name that only the home has, with a direct-key signature or without', async () => {
    const direct = signature(key, 0x1f, [key.hashed], { subpackets: [flags(3)] });
    for (const listed of [[key.asPrimary], [key.asPrimary, direct, userId(OPS)]])
      expect(await under([armored(listed)], { packets: own })).toMatch(/^untrusted.*nothing vouches/);
  });

  test('the home is not asked about a signature that names no key', async () => {
    const home = personal({ packets: own });
    expect(await judged(trustOf([], { personal: home }), nameless)).toMatch(/^unknown-key/);
    expect(home.asked).toEqual([]);
  });

  test('a direct-key signature stands for the key, and for no name that a listed copy lacks', async () => {
    const bare = [key.asPrimary, signature(key, 0x1f, [key.hashed], { subpackets: [flags(3)] })];
    expect(await under([armored(bare)], {})).toBe('good');
    expect(await under([armored(bare)], { packets: own }, { email: 'dev@example.com' })).toMatch(/^wrong-identity/);
    expect(await under([armored(bare, userId(OPS))], {})).toBe('good');
    expect(await under([armored(key.asPrimary, userId(OPS))], { packets: own })).toMatch(/^untrusted/);
  });
});
