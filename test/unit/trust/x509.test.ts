// X.509 rules that take odd certificates to show. Each refusal stands beside a twin that passes.
import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { fromBigInt, toBigInt } from '../../../src/encoding/bytes.js';
import { der, derInteger, derSequence, parseDerSequence } from '../../../src/encoding/der.js';
import { createTrust, verify } from '../../../src/index.js';
import { certify, DAY, NOW, party, revocationList, signData } from '../../support/pki.js';

const [ROOT, TEAM, DEV, OTHER] = ['Root', 'Team', 'Dev', 'Other'].map((name) => party(name));
const CA = { ca: true };
const NAMES = { names: ['email:dev@example.com'] };
const root = certify(ROOT, ROOT, CA);
const leaf = certify(DEV, ROOT, NAMES);

const texts = (entries) => entries.map((entry) => entry.pem ?? entry);
function verdictOf(signer, { listed = [root], enclosed = [], revoked = [], requireCrl, at } = {}) {
  const trust = createTrust({ signers: texts(listed), revoked: texts(revoked), requireCrl });
  return verify('data', signData('data', signer, [signer, ...enclosed], { at }), trust);
}
const judged = (...args) => verdictOf(...args).then(({ status, reason }) => `${status}: ${reason}`);
const GOOD = 'good: null';

describe('a listed intermediate stays under its listed root', () => {
  const fenced = certify(ROOT, ROOT, { ...CA, permitted: ['email:team.example.com'] });
  const team = certify(TEAM, ROOT, CA);
  const listed = [fenced, team];

  test.each([0, 7, 8, 9])('with %i more authorities below it', async (count) => {
    const parties = [TEAM, ...Array.from({ length: count }, (_, index) => party(`Sub ${index}`))];
    const enclosed = parties.slice(1).map((one, index) => certify(one, parties[index], CA));
    const judgeFor = (address) =>
      judged(certify(DEV, parties.at(-1), { names: [`email:${address}`] }), { listed, enclosed });
    const TOO_LONG = /^untrusted: the path is longer than 10/;
    expect(await judgeFor('boss@example.com')).toMatch(count < 8 ? /outside the name constraints/ : TOO_LONG);
    expect(await judgeFor('dev@team.example.com')).toMatch(count < 8 ? GOOD : TOO_LONG);
  });

  test("when it certifies the root's key through another", async () => {
    const options = { listed: [...listed, certify(OTHER, ROOT, CA)], enclosed: [certify(ROOT, OTHER, CA)] };
    expect(await judged(certify(DEV, TEAM, NAMES), options)).toMatch(/outside the name constraints/);
  });

  test('when the search runs into its limit', async () => {
    const keys = Array.from({ length: 9 }, () => party('Maze'));
    const maze = keys.flatMap((one) => [TEAM, ...keys].map((by) => certify(one, by, { ...CA, keyIds: false })));
    const verdict = await judged(certify(DEV, keys[0], NAMES), { listed, enclosed: maze });
    expect(verdict).toMatch(/^untrusted: .*(limit|outside)/);
  });
});

test.each([
  ['email:@example.com', 'email:dev@example.com', 'email:dev@example.org'],
  ['email:example.com', 'utf8:dév@example.com', 'utf8:dév@example.org'],
  ['email:xn--bcher-kva.example', 'utf8:dév@bücher.example', 'utf8:dév@bucher.example'],
  ['uri:.example.com', 'uri:https://ci.example.com:8443/job', 'uri:https://example.com/job'],
  ['uri:example.com', 'uri:https://example.com', 'uri:https://example.com.example.org/'],
  ['dns:example.com', 'dns:CI.example.com', 'dns:badexample.com'],
  ['ip:c0000200ffffff00', 'ip:c0000207', 'ip:c0000307'],
])('the constraint %s holds %s and not %s', async (base, inside, outside) => {
  const statusOf = async (kind, name) =>
    (
      await verdictOf(certify(DEV, ROOT, { names: [name] }), {
        listed: [certify(ROOT, ROOT, { ...CA, [kind]: [base] })],
      })
    ).status;
  expect([await statusOf('permitted', inside), await statusOf('permitted', outside)]).toEqual(['good', 'untrusted']);
  expect([await statusOf('excluded', inside), await statusOf('excluded', outside)]).toEqual(['untrusted', 'good']);
});

test.each([
  ['email:example.com', 'email:dev@example.com.'],
  ['email:dev@example.com', 'email:DEV@example.com'],
  ['email:example.com', 'email:"a@b"@example.com'],
  ['uri:example.com', 'uri:https://user@example.com/'],
  ['uri:example.com', 'uri:urn:example:job'],
  ['uri:example.com', 'uri:https://192.0.2.1/'],
  ['ip:c0000207', 'ip:c0000207'],
  ['ip:c0000200ffffff00', 'ip:c000020700'],
])('excluding %s is not escaped by %s', async (base, name) => {
  const listed = [certify(ROOT, ROOT, { ...CA, excluded: [base] })];
  expect(await judged(certify(DEV, ROOT, { names: [name] }), { listed })).toMatch(/^untrusted: .* name constraints/);
});

test('a constraint with a minimum is not read as if it had none', async () => {
  const withMinimum = (hex) => [
    certify(ROOT, ROOT, { ...CA, more: [['551d1e', `3014a0123010810b6578616d706c652e636f6d8001${hex}`]] }),
  ];
  expect(await judged(leaf, { listed: withMinimum('00') })).toBe(GOOD);
  expect(await judged(leaf, { listed: withMinimum('01') })).toMatch(/cannot compare/);
});

test('a demand for a policy is met by that policy or its mapping, also when the intermediate is the anchor', async () => {
  const team = certify(TEAM, ROOT, { ...CA, policies: [1, 2], mappings: [[2, 3]], requirePolicy: 0 });
  for (const listed of [[root], [team]]) {
    const statusWith = async (policies) =>
      (await verdictOf(certify(DEV, TEAM, { policies }), { listed, enclosed: [team] })).status;
    expect(await Promise.all([[1], [3], [2], undefined].map(statusWith))).toEqual([
      'good',
      'good',
      'untrusted',
      'untrusted',
    ]);
  }
});

test("Netscape's type for servers does not sign", async () => {
  const ofType = (hex) => judged(certify(DEV, ROOT, { more: [['6086480186f8420101', hex]] }));
  expect([await ofType('03020520'), await ofType('03020640')]).toEqual([GOOD, expect.stringMatching(/does not allow/)]);
});

test('an enclosed certificate that cannot be read matters only where it is missed', async () => {
  const odd = certify(TEAM, ROOT, { ...CA, more: [['551d11', '0500']] });
  expect(await judged(leaf, { enclosed: [odd] })).toBe(GOOD);
  expect(await judged(certify(DEV, TEAM), { enclosed: [odd] })).toMatch(/^untrusted: .*missing.*cannot be read/);
});

test('a signer with only a URI, or an address beyond ASCII, is named by it', async () => {
  const job = certify({ ...DEV, name: null }, ROOT, { names: ['uri:https://ci.example.com/release.yml'] });
  expect((await verdictOf(job)).signer).toBe('https://ci.example.com/release.yml');
  expect((await verdictOf(certify(DEV, ROOT, { names: ['utf8:dév@example.com'] }))).signer).toBe('dév@example.com');
});

describe('CRLs', () => {
  const [HOLD, REMOVAL, COMPROMISE] = [6, 8, 1];
  const list = (options) => revocationList(ROOT, options);

  test('are demanded by requireCrl, for each certificate below the anchor', async () => {
    const [team, below] = [certify(TEAM, ROOT, CA), certify(DEV, TEAM)];
    const withLists = (revoked) => judged(below, { enclosed: [team], revoked, requireCrl: true });
    expect(await withLists([list()])).toMatch(/^untrusted: keysign.requireCrl .* no CRL of "\/CN=Team"/);
    expect(await withLists([revocationList(TEAM)])).toMatch(/no CRL of "\/CN=Root"/);
    expect(await withLists([list(), revocationList(TEAM)])).toBe(GOOD);
  });

  test('that are only for users cover no authority, and the reverse', async () => {
    const [team, below] = [certify(TEAM, ROOT, CA), certify(DEV, TEAM)];
    const withScopes = (ofRoot, ofTeam) => {
      const revoked = [list({ only: ofRoot }), revocationList(TEAM, { only: ofTeam })];
      return judged(below, { enclosed: [team], revoked, requireCrl: true });
    };
    expect(await withScopes('authorities', 'users')).toBe(GOOD);
    expect(await withScopes('users', 'users')).toMatch(/^untrusted: .*CRL/);
    expect(await withScopes('authorities', 'authorities')).toMatch(/^untrusted: .*CRL/);
  });

  test('of another part do not cover a certificate', async () => {
    const inPart = certify(DEV, ROOT, { point: 'http://example.com/2' });
    expect(await judged(inPart, { revoked: [list({ point: 'http://example.com/1' })] })).toMatch(/no complete CRL/);
    expect(await judged(inPart, { revoked: [list({ point: 'http://example.com/2' })] })).toBe(GOOD);
  });

  test.each([
    ['a delta that removes it', HOLD, { deltaOf: 1, revoked: [[leaf, REMOVAL]] }, GOOD],
    ['a later list without it', HOLD, {}, GOOD],
    ['a delta that is silent', HOLD, { deltaOf: 1 }, /^revoked: .* put on hold/],
    ['a later list that has run out', HOLD, { to: NOW - 60 }, /^revoked/],
    ['an earlier list', HOLD, { number: 0 }, /^revoked/],
    ['a removal after a compromise', COMPROMISE, { deltaOf: 1, revoked: [[leaf, REMOVAL]] }, /^revoked/],
  ])('lift a hold, or not, with %s', async (_, reason, later, expected) => {
    expect(
      await judged(leaf, { revoked: [list({ revoked: [[leaf, reason]] }), list({ number: 2, ...later })] }),
    ).toMatch(expected);
  });

  test('that have run out are brought up to date by their own delta alone', async () => {
    const stale = list({ number: 5, to: NOW - 60 });
    expect(await judged(leaf, { revoked: [stale, list({ number: 6, deltaOf: 5 })] })).toBe(GOOD);
    expect(await judged(leaf, { revoked: [stale, list({ number: 8, deltaOf: 7 })] })).toMatch(/ran out/);
  });

  test("count under the issuer's other key, if that holds under the same anchor", async () => {
    const renewed = party('Team');
    const options = { enclosed: [certify(TEAM, ROOT, CA)], listed: [root, certify(renewed, ROOT, CA)] };
    const below = certify(DEV, TEAM);
    expect(await judged(below, { ...options, revoked: [revocationList(renewed)] })).toBe(GOOD);
    expect(await judged(below, { ...options, revoked: [revocationList(renewed, { to: NOW - 60 })] })).toMatch(
      /ran out/,
    );
    const apart = { ...options, listed: [root, certify(renewed, renewed, CA)], revoked: [revocationList(renewed)] };
    expect(await judged(below, apart)).toMatch(/not validly signed/);
  });

  test('of another issuer withdraw a certificate that they name as indirect lists', async () => {
    const options = { enclosed: [certify(OTHER, ROOT)] };
    const indirect = (revoked) => revocationList(OTHER, { revoked, indirect: true });
    expect(await judged(leaf, { ...options, revoked: [indirect([leaf])] })).toMatch(/^revoked/);
    expect(await judged(leaf, { ...options, revoked: [indirect([{ ...leaf, issuer: TEAM }])] })).toBe(GOOD);
  });
});

describe('a certificate that its holder has written in another way', () => {
  const [signed, algorithm, bits] = parseDerSequence(leaf.der);
  const [r, s] = parseDerSequence(bits.content.subarray(1));
  const ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;
  const twin = derSequence(r.raw, derInteger(fromBigInt(ORDER - toBigInt(s.content))));
  const content = Buffer.concat([signed.raw, algorithm.raw, bits.raw]);
  const spellings = [
    [
      'with a longer length',
      Buffer.concat([Buffer.of(0x30, 0x83, 0, content.length >> 8, content.length & 255), content]),
    ],
    ['with the other s', derSequence(signed.raw, algorithm.raw, der(3, Buffer.of(0), twin))],
  ];

  test.each(spellings)('%s stays retired and revoked, listed or not', async (_, data) => {
    const rewritten = { ...leaf, der: data };
    const retirement = `${leaf.fingerprint} valid-before="20200101Z"`;
    expect(createHash('sha1').update(data).digest('hex').toUpperCase()).not.toBe(leaf.fingerprint);
    expect(await judged(rewritten)).toBe(GOOD);
    expect(await judged(rewritten, { listed: [root, leaf, retirement] })).toMatch(/^expired: .* retired/);
    expect(await judged(rewritten, { listed: [root, retirement] })).toMatch(/^expired: .* retired/);
    expect(await judged(rewritten, { revoked: [leaf.fingerprint] })).toMatch(/^revoked/);
  });
});

describe('clocks', () => {
  const startingIn = (seconds) => certify(DEV, ROOT, { from: NOW + seconds });

  test('may differ by five minutes', async () => {
    expect(await judged(startingIn(290))).toBe(GOOD);
    expect(await judged(startingIn(3600))).toMatch(/^expired: .* not valid until .*clock/);
    expect(await judged(leaf, { revoked: [revocationList(ROOT, { from: NOW + 290 })] })).toBe(GOOD);
    expect(await judged(leaf, { revoked: [revocationList(ROOT, { from: NOW + 3600 })] })).toMatch(
      /^untrusted: .*clock/,
    );
  });

  test('a signing time in the future is named, and makes nothing valid', async () => {
    expect(await judged(leaf, { at: NOW + 2 * DAY })).toMatch(/^good: .* in the future/);
    expect(await judged(startingIn(DAY), { at: NOW + 2 * DAY })).toMatch(/^expired: .* not valid until/);
  });
});
