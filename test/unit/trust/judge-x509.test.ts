// The clauses of RFC 5280 and RFC 3161 one by one, each at the second or the letter where it begins to count.
import { sign } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { keyFingerprint } from '../../../src/crypto/ssh/key.js';
import { parseCertificate } from '../../../src/crypto/x509/certificate.js';
import { encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { der, derChildren, derOid, derSequence, parseDerSequence } from '../../../src/encoding/der.js';
import { keepEvidence } from '../../../src/trust/store/evidence-lines.js';
import { DATA, judged, matchOf, parsed, stamp, storeOf, T, trustOf, verdictOf } from '../../support/judges.js';
import { Maker } from '../../support/maker.js';
import { certify, dn, party, revocationList, signData, timestampToken } from '../../support/pki.js';

const [ROOT, TEAM, SUB, DEV, OTHER, CLOCK] = ['Root', 'Team', 'Sub', 'Dev', 'Other', 'Clock'].map((name) =>
  party(name),
);
const issue = (holder, issuer, options) => certify(holder, issuer, { from: T - 9000, to: T + 9000, ...options });
const CA = { ca: true };
const NAMES = { names: ['email:dev@example.com'] };
const [root, team, leaf, below] = [
  issue(ROOT, ROOT, CA),
  issue(TEAM, ROOT, CA),
  issue(DEV, ROOT, NAMES),
  issue(DEV, TEAM, NAMES),
];
const GOOD = /^good dev@example.com$/;

const signed = (signer = leaf, enclosed = [], options = {}) =>
  signData(DATA, signer, [signer, ...enclosed], { at: T, ...options });
function judge(signer, { listed = [root], enclosed, signing, asked, ...options } = {}) {
  return judged(trustOf(listed, options), signed(signer, enclosed, signing), asked);
}
const retired = ({ fingerprint }, seconds, address?) =>
  `${fingerprint} valid-before=${stamp(seconds)}${address ? ` address="${address}@example.com"` : ''}`;
const purposes = (...oids) => ['551d25', derSequence(...oids.map(derOid)).toString('hex')];
const [FOR_EMAIL, FOR_SERVERS, FOR_CODE, FOR_TIME] = ['04', '01', '03', '08'].map((last) => `2b060105050703${last}`);
const usage = (bits) => ['551d0f', `030200${bits}`];
/** A list that is current at `T`. */
const list = (options, issuer = ROOT) => revocationList(issuer, { from: T - 500, to: T + 500, ...options });
const NULL = der(5);

const raw = (values) => values.map((value) => value.raw);

/** A certificate or a CRL, signed anew after `edit` has changed the list of its fields. */
function reissued(pem, issuer, edit) {
  const [{ label, data }] = parseArmor(pem).blocks;
  const [fields, algorithm] = parseDerSequence(data);
  const content = derSequence(...edit(raw(derChildren(fields))));
  const value = der(3, Buffer.of(0), sign('sha256', content, issuer.privateKey));
  const whole = derSequence(content, algorithm.raw, value);
  return { der: whole, pem: encodeArmor(label, whole) };
}

/** Version 1 has neither the first field, which is the version, nor the last, which holds the extensions. */
const asVersion1 = (pem, issuer) => reissued(pem, issuer, (fields) => fields.slice(1, -1));

/** The certificate, as if it were signed by an algorithm that keysign does not know. */
function withUnknownAlgorithm(certificate) {
  const hex = certificate.der.toString('hex').replaceAll('2a8648ce3d040302', '2a8648ce3d040309');
  return encodeArmor('CERTIFICATE', Buffer.from(hex, 'hex'));
}

function envelopeOf(signature) {
  const [type, wrapped] = parseDerSequence(parseArmor(signature).blocks[0].data);
  return { type, fields: derChildren(derChildren(wrapped, 0xa0)[0]) };
}

/** The fields of a signature's one signer. */
const signerIn = (signature) => raw(derChildren(derChildren(envelopeOf(signature).fields.at(-1), 0x31)[0]));

/** A signature that encloses `leaf`, and has these signers. */
function withSigners(...signers) {
  const { type, fields } = envelopeOf(signed());
  const set = der(0x31, ...signers.map((one) => derSequence(...one)));
  return encodeArmor('SIGNED MESSAGE', derSequence(type.raw, der(0xa0, derSequence(...raw(fields.slice(0, -1)), set))));
}

describe('a path', () => {
  const two = issue(DEV, ROOT, { names: ['email:dev@example.com', 'email:ops@example.com'] });
  const nameless = issue(DEV, ROOT);

  test.each([
    ['in its last second', issue(DEV, ROOT, { ...NAMES, to: T }), {}, GOOD],
    ['that has expired', issue(DEV, ROOT, { ...NAMES, to: T - 1 }), {}, /^expired dev@example.com: .* expired on/],
    ['that is retired in that second', leaf, { listed: [root, retired(leaf, 0)] }, GOOD],
    [
      'that is retired',
      leaf,
      { listed: [root, retired(leaf, -1)] },
      /^expired dev@example.com: "\/CN=Dev" was retired on/,
    ],
    [
      'with a retired root',
      issue(DEV, ROOT, { to: T - 1 }),
      { listed: [root, retired(root, -1)] },
      /Root" was retired/,
    ],
    [
      'with two lapses',
      issue(DEV, ROOT, { to: T - 1 }),
      { listed: [issue(ROOT, ROOT, { ...CA, to: T - 1 })] },
      /Dev" expired/,
    ],
    ['for an address in its last second', leaf, { listed: [root, retired(root, 0, 'dev')] }, GOOD],
    [
      'for a retired address',
      leaf,
      { listed: [root, retired(root, -1, 'dev')] },
      /^expired .*: dev@example.com was retired/,
    ],
    ['for two addresses', two, {}, GOOD],
    ['for two, of which one ends now', two, { listed: [root, retired(root, 0, 'dev')] }, GOOD],
    ['for two, of which one is retired', two, { listed: [root, retired(root, -1, 'dev')] }, /^good ops@example.com$/],
    [
      'asked for that one',
      two,
      { listed: [root, retired(root, -1, 'dev')], asked: { email: 'dev@example.com' } },
      /^expired dev/,
    ],
    ['asked for the second', two, { asked: { email: 'OPS@example.com' } }, GOOD],
    [
      'asked for another',
      leaf,
      { asked: { email: 'ops@example.com' } },
      /^wrong-identity dev@example.com: signed by dev/,
    ],
    ['with no address', nameless, {}, /^good .*Dev$/],
    ['with no address, asked for one', nameless, { asked: { email: 'dev@example.com' } }, /^wrong-identity/],
    [
      'under a root for other addresses',
      leaf,
      { listed: [`${root.pem}${root.fingerprint} valid-for="ops@example.com"`] },
      /^untrusted: valid-for lines/,
    ],
    ['at a level that is too low', leaf, { asked: { minimumLevel: 'ultimate' } }, /^untrusted: the key's trust level/],
    ['for other data', leaf, { asked: { data: Buffer.from('other') } }, /^bad: the signature does not match the data$/],
    [
      'through one that is no CA',
      below,
      { enclosed: [issue(TEAM, ROOT)] },
      /^untrusted: "\/CN=Team" has issued a certificate, and is not a CA$/,
    ],
    [
      'through one that may not issue',
      below,
      { enclosed: [issue(TEAM, ROOT, { ...CA, more: [usage('02')] })] },
      /key usage of "\/CN=Team" does not allow it to issue/,
    ],
    ['through one that may only issue', below, { enclosed: [issue(TEAM, ROOT, { ...CA, more: [usage('04')] })] }, GOOD],
    [
      'from one that may not sign',
      issue(DEV, ROOT, { more: [usage('20')] }),
      {},
      /key usage of "\/CN=Dev" does not allow signatures$/,
    ],
    ['as long as is allowed', below, { listed: [issue(ROOT, ROOT, { ...CA, pathLength: 1 })], enclosed: [team] }, GOOD],
    [
      'that is longer',
      below,
      { listed: [issue(ROOT, ROOT, { ...CA, pathLength: 0 })], enclosed: [team] },
      /longer than the path length/,
    ],
    [
      'with an unknown demand',
      below,
      { enclosed: [issue(TEAM, ROOT, { ...CA, more: [['883701', '0500']] })] },
      /Team" has a critical extension/,
    ],
    [
      'for servers',
      issue(DEV, ROOT, { more: [purposes(FOR_SERVERS)] }),
      {},
      /extended key usage of "\/CN=Dev" allows no signing/,
    ],
    [
      'whose purposes have none in common',
      issue(DEV, TEAM, { more: [purposes(FOR_EMAIL)] }),
      { enclosed: [issue(TEAM, ROOT, { ...CA, more: [purposes(FOR_CODE)] })] },
      /extended key usage of "\/CN=Team"/,
    ],
    [
      'that lacks an issuer',
      below,
      {},
      /^untrusted: the issuer of "\/CN=Dev", "\/CN=Team", is missing or not trusted$/,
    ],
    [
      'to a root that is not listed',
      leaf,
      { listed: [issue(OTHER, OTHER, CA)], enclosed: [root] },
      /^untrusted: "\/CN=Root" is not among the trusted signers$/,
    ],
    [
      'with a wrong signature',
      issue(DEV, party('Root'), { keyIds: false }),
      {},
      /^untrusted: the signature of "\/CN=Root" on "\/CN=Dev" is wrong/,
    ],
    [
      'that runs in a circle',
      below,
      { enclosed: [issue(TEAM, SUB, CA), issue(SUB, TEAM, CA)] },
      /the issuer of "\/CN=Sub", "\/CN=Team", is missing/,
    ],
    [
      'with a revoked signer',
      leaf,
      { revoked: [leaf.fingerprint] },
      /^revoked dev@example.com: "\/CN=Dev" is revoked by revoked$/,
    ],
    [
      'whose anchor has a revoked issuer',
      below,
      { listed: [team], revoked: [root] },
      /^revoked .*: "\/CN=Root" is revoked by revoked$/,
    ],
    [
      'that is revoked above, and broken below',
      below,
      { enclosed: [team], revoked: [team.fingerprint], requireCrl: true },
      /^revoked/,
    ],
    ['beside one that has expired', below, { enclosed: [issue(TEAM, ROOT, { ...CA, to: T - 1 }), team] }, GOOD],
    [
      'that has expired, beside a broken one',
      below,
      { enclosed: [issue(TEAM, ROOT), issue(TEAM, ROOT, { ...CA, to: T - 1 })] },
      /^expired/,
    ],
    [
      'that is broken, as is the next',
      below,
      { enclosed: [issue(TEAM, ROOT), issue(TEAM, ROOT, { ...CA, more: [usage('02')] })] },
      /is not a CA$/,
    ],
  ])('%s', async (_, signer, options, expected) => expect(await judge(signer, options)).toMatch(expected));

  test('a renewed key takes no place in the length, but a signer of the same name does', async () => {
    const renewed = party('Root');
    const listed = [issue(ROOT, ROOT, { ...CA, pathLength: 0, excluded: ['email:example.org'] })];
    const enclosed = [issue(renewed, ROOT, { ...CA, names: ['email:ca@example.org'] })];
    expect(await judge(issue(DEV, renewed, NAMES), { listed, enclosed })).toMatch(GOOD);
    expect(await judge(issue(renewed, ROOT, { names: ['email:ca@example.org'] }), { listed })).toMatch(/name outside/);
  });

  test('two listed authorities that have certified each other are both anchors', async () => {
    const listed = [team, issue(ROOT, TEAM, CA)];
    expect([await judge(leaf, { listed }), await judge(below, { listed })]).toEqual(
      Array(2).fill('good dev@example.com'),
    );
  });

  test('a listed authority stays under a listed root that only the signature connects it to', async () => {
    const fenced = issue(ROOT, ROOT, { ...CA, excluded: ['email:example.com'] });
    const options = { listed: [fenced, issue(SUB, TEAM, CA)] };
    expect(await judge(issue(DEV, SUB, NAMES), options)).toMatch(GOOD);
    for (const enclosed of [[team], [team, issue(ROOT, SUB, CA)]])
      expect(await judge(issue(DEV, SUB, NAMES), { ...options, enclosed })).toMatch(/name outside/);
  });

  test('the search checks 256 signatures, and no more', async () => {
    const strangers = Array.from({ length: 256 }, () => issue({ ...OTHER, name: 'Root' }, OTHER));
    const signer = issue(DEV, ROOT, { ...NAMES, keyIds: false });
    expect(await judge(signer, { listed: [root, ...strangers.slice(1)] })).toMatch(GOOD);
    expect(await judge(signer, { listed: [root, ...strangers] })).toMatch(/^untrusted: .* limit of 256 signatures$/);
  });

  test('is validated once for each signer, its enclosures and the time', async () => {
    const trust = trustOf([root], { revoked: [list({ to: T })] });
    const chainOf = async (...args) => (await verdictOf(trust, ...args)).details.chain;
    const first = await chainOf(signed(below, [team]));
    expect(await judged(trust, signed(below))).toMatch(/^untrusted: the issuer/);
    expect(await judged(trust, signed(leaf))).toMatch(GOOD);
    expect(await chainOf(signed(below, [team]))).toBe(first);
    expect(await judged(trust, signed(below, [team]), { now: T + 1 })).toMatch(/ran out/);
  });
});

describe('a signer', () => {
  const byKeyId = { byKeyId: true };
  const lapsed = issue(DEV, ROOT, { to: T - 1 });

  test('needs a certificate in the signature or at hand', async () => {
    const bare = (enclosed) => signData(DATA, leaf, enclosed, { at: T });
    expect(await judged(trustOf([root]), bare([]))).toMatch(/^unknown-key: the signer's certificate is neither/);
    expect(await judged(trustOf([leaf]), bare([]))).toMatch(GOOD);
    const odd = issue(TEAM, ROOT, { more: [['551d11', '0500']] });
    expect(await judged(trustOf([root]), bare([odd]))).toMatch(
      /^malformed: a certificate in the signature cannot be read/,
    );
    expect(await judge(issue(DEV, ROOT, { to: T - 1 }), { enclosed: [odd] })).toMatch(/^expired .* UTC$/);
  });

  test('on a card that needs no touch meets requireAttestation, and not requireTouch', async () => {
    const maker = new Maker();
    const evidence = Buffer.from(maker.cardEvidence(DEV));
    const listed = [root, keepEvidence('', keyFingerprint(parseCertificate(leaf.der).publicKey), evidence)];
    const attestationRoots = async () => [{ label: 'roots', data: Buffer.from(maker.pem) }];
    expect(await judge(leaf, { listed, attestationRoots, requireAttestation: true })).toMatch(GOOD);
    expect(await judge(leaf, { listed, attestationRoots, requireTouch: true })).toMatch(/^not-allowed .*requireTouch/);
  });

  test('has a verdict of its own, whatever the thread pool has found of another', async () => {
    const [honest, overOther] = [signed(), signData('other', leaf, [], { at: T })].map(signerIn);
    const unreadable = honest.slice(0, 2);
    const trust = trustOf([root]);
    await trust.x509();
    async function statusesOf(...signers) {
      const signature = withSigners(...signers);
      const checks = (await trust.prepare(parsed(signature)))({ now: T, match: await matchOf(trust, signature) });
      for (const check of checks) check.update(DATA);
      return checks.map((check) => check.finish().status);
    }
    expect(await statusesOf(honest, overOther)).toEqual(['good', 'bad']);
    expect(await statusesOf(unreadable, honest)).toEqual(['malformed', 'good']);
    expect(await statusesOf(unreadable)).toEqual(['malformed']);
  });

  test('who is named by key id gets the best of up to 16 certificates', async () => {
    const others = (count) => Array.from({ length: count }, () => issue(DEV, ROOT, { to: T - 1 }));
    expect(await judge(lapsed, { signing: byKeyId, enclosed: [...others(14), leaf], listed: [root, leaf] })).toMatch(
      GOOD,
    );
    expect(await judge(leaf, { signing: byKeyId, enclosed: others(16) })).toMatch(/more than 16 certificates/);
  });

  test('whose key is of an unknown kind is unsupported, unless another certificate has a known one', async () => {
    const odd = issue({ ...DEV, spki: derSequence(derSequence(derOid('883701')), der(3, Buffer.of(0, 1))) }, ROOT);
    expect(await judge(odd)).toMatch(/^unsupported: the signer's certificate has a key that keysign cannot/);
    expect(await judge(odd, { signing: byKeyId, enclosed: [leaf] })).toMatch(GOOD);
    const trust = trustOf([root]);
    await trust.x509();
    expect(await matchOf(trust, signed(odd))).toBeNull();
  });

  test('is checked on the thread pool once the judge is loaded, and read anew under another trust', async () => {
    const [trust, other, signature] = [trustOf([leaf]), trustOf([leaf]), signed()];
    expect(await matchOf(trust, signature)).toBeNull();
    await trust.x509();
    const asked = { match: await matchOf(trust, signature), data: Buffer.from('not read') };
    for (const one of [trust, other]) expect(await judged(one, signature, asked)).toMatch(GOOD);
    expect([trust.mayKnow(parsed(signature)), trustOf([]).mayKnow(parsed(signature))]).toEqual([true, false]);
  });

  test.each([
    [{ from: T, to: T }, () => [], () => [], true],
    [{ from: T + 1 }, () => [], () => [], false],
    [{ to: T - 1 }, () => [], () => [], false],
    [{ to: T - 1 }, () => [root], () => [], true],
    [{}, (one) => [retired(one, 1)], () => [], true],
    [{}, (one) => [retired(one, 0)], () => [], false],
    [{}, () => [], (one) => [one.fingerprint], false],
  ])('can go on signing, or not (%#)', async (dates, more, revoked, expected) => {
    const one = issue(DEV, DEV, dates);
    expect(await trustOf([one, ...more(one)], { revoked: revoked(one) }).hasSignerAt(T)).toBe(expected);
  });

  test('counts as revoked by a file, or by any CRL that is no hold and no removal', async () => {
    const isRevoked = async (...revoked) =>
      (await trustOf([root], { revoked }).x509()).revokedBy(parseCertificate(leaf.der)) !== null;
    expect([await isRevoked(), await isRevoked(leaf), await isRevoked(list())]).toEqual([false, true, false]);
    const forReasons = [1, 6, 8].map((reason) => isRevoked(list(), list({ revoked: [[leaf, reason]] })));
    expect(await Promise.all(forReasons)).toEqual([true, false, false]);
  });
});

describe('a CRL', () => {
  const [HOLD, REMOVAL] = [6, 8];
  const held = (options) => list({ revoked: [[leaf, HOLD]], ...options });
  const stale = (options) => list({ to: T - 1, ...options });
  const scope = (...members) => ({ more: [['551d1c', derSequence(...members)]] });
  const reasons = (...bytes) => scope(der(0x83, Buffer.of(0, ...bytes)));
  const FORGER = { ...party('Root'), keyId: ROOT.keyId };

  test.each([
    ['in its last second', [list({ to: T })], GOOD],
    ['that has run out', [stale()], /^untrusted: the CRL in revoked ran out on/],
    ['with no end', [list({ to: null })], GOOD],
    ['that has run out, beside a current one', [stale({ from: T - 9 }), list()], GOOD],
    [
      'that is forged, beside an older one that has run out',
      [stale(), list({ from: T - 9 }, FORGER)],
      /not validly signed/,
    ],
    ['with a delta in its last second', [stale(), list({ number: 2, deltaOf: 1, to: T })], GOOD],
    ['with a delta that has run out', [stale(), stale({ number: 2, deltaOf: 1 })], /ran out/],
    ['with a forged delta', [stale(), list({ number: 2, deltaOf: 1 }, FORGER)], /ran out/],
    ['with a delta that is no later', [stale(), list({ deltaOf: 1 })], /ran out/],
    ['with a later one for authorities', [stale(), list({ number: 2, only: 'authorities' })], /ran out/],
    [
      'that is only a delta',
      [list({ number: 2, deltaOf: 1 })],
      /no complete CRL of "\/CN=Root" covers "\/CN=Dev": add/,
    ],
    ['for attribute certificates', [list({ only: 'attributes' })], /no complete CRL/],
    ['of another scope that has run out', [stale({ only: 'authorities' })], /no complete CRL/],
    ['for some reasons', [list(reasons(0x60))], /covers "\/CN=Dev" for every reason/],
    ['for some reasons, with one for the rest', [list(reasons(0x60)), list(reasons(0x9f, 0x80))], GOOD],
    ['of another issuer', [revocationList(OTHER, { to: T - 1 })], GOOD],
    ['with an unknown demand', [list({ more: [['883701', NULL]] })], /has a critical extension/],
    [
      'with an unknown demand on an entry',
      [list({ revoked: [team], onEntries: [['883701', NULL]] })],
      /has a critical extension/,
    ],
    [
      'that names issuers, and is not indirect',
      [list({ revoked: [team], onEntries: [['551d1d', derSequence(der(0xa4, dn('Root')))]] })],
      /has a critical extension/,
    ],
    ['that names issuers, and is indirect', [list({ revoked: [team], indirect: true })], GOOD],
    ['that lists the signer', [list({ revoked: [leaf] })], /^revoked dev@example.com: "\/CN=Dev" was revoked on/],
    [
      'that is forged, and lists the signer',
      [list({ revoked: [leaf] }, FORGER)],
      /^untrusted: .* no authority at hand has validly signed it$/,
    ],
    ['that holds the signer, before one that revokes', [held(), list({ revoked: [leaf] })], /put on hold/],
    ['that revokes and then holds', [list({ revoked: [leaf, [leaf, HOLD]] })], /was revoked/],
    ['that holds and then revokes', [list({ revoked: [[leaf, HOLD], leaf] })], /was revoked/],
    ['that is complete, with a removal', [list({ revoked: [[leaf, REMOVAL]] })], /^revoked/],
    ['that is a delta, with a revocation', [list(), list({ number: 2, deltaOf: 1, revoked: [leaf] })], /^revoked/],
    ['that revokes, before one that does not', [list({ revoked: [leaf] }), list({ number: 2 })], /^revoked/],
    ['that holds, beside one of the same number', [held(), list({ from: T - 9 })], /^revoked/],
    ['that holds, before one of another scope', [held(), list({ number: 2, only: 'users' })], /^revoked/],
    ['that holds, before one with no number', [held(), list({ number: null, from: T - 9 })], GOOD],
    ['that holds, beside one with no number', [held(), list({ number: null })], /^revoked/],
    [
      'with no number that holds, after one that has a number',
      [held({ number: null, from: T - 9 }), list()],
      /^revoked/,
    ],
  ])('%s', async (_, revoked, expected) => expect(await judge(leaf, { revoked })).toMatch(expected));

  test('of version 1 counts too', async () => {
    const old = (options) => ({ revoked: [asVersion1(list(options), ROOT)], requireCrl: true });
    expect(await judge(leaf, old())).toMatch(GOOD);
    expect(await judge(leaf, old({ revoked: [leaf] }))).toMatch(/^revoked/);
  });

  test('must have been current only when an old commit was signed', async () => {
    const signedAt = (at) => judge(leaf, { revoked: [stale()], signing: { at }, asked: { asOfThen: true } });
    expect(await signedAt(T - 1)).toMatch(GOOD);
    expect(await signedAt(T)).toMatch(/ran out/);
  });

  test('that is indirect covers only the reasons for which the certificate names its issuer', async () => {
    const by = (name) => der(0xa2, der(0xa4, dn(name)));
    const points = derSequence(derSequence(by('Sub')), derSequence(der(0x81, Buffer.of(0, 0x60)), by('Other')));
    const options = { enclosed: [issue(OTHER, ROOT)], revoked: [list({ indirect: true }, OTHER)] };
    expect(await judge(issue(DEV, ROOT, { optional: [['551d1f', points]] }), options)).toMatch(
      /^untrusted: .* for every reason/,
    );
  });

  test('for attribute certificates covers no authority either', async () => {
    expect(await judge(below, { enclosed: [team], revoked: [list({ only: 'attributes' })] })).toMatch(
      /no complete CRL/,
    );
  });

  test('needs a signer that may sign CRLs, and that is valid now', async () => {
    const listed = [issue(ROOT, ROOT, { ...CA, more: [usage('04')] })];
    expect(await judge(leaf, { listed, revoked: [list()] })).toMatch(/not validly signed/);
    const second = party('Root');
    const bySecond = (options, more = () => []) => {
      const signer = issue(second, ROOT, options);
      return judge(leaf, { enclosed: [signer], revoked: [list({}, second), ...more(signer)] });
    };
    expect(await bySecond({})).toMatch(GOOD);
    expect(await bySecond({ to: T - 1 })).toMatch(/not validly signed/);
    expect(await bySecond({}, ({ fingerprint }) => [fingerprint])).toMatch(/not validly signed/);
    const twice = [
      list(reasons(0x60), second),
      list(reasons(0x9f, 0x80), second),
      list({ from: T - 600, ...reasons(0x60) }),
    ];
    expect(await judge(leaf, { enclosed: [issue(second, ROOT, { to: T - 1 })], revoked: twice })).toMatch(
      /not validly signed/,
    );
  });

  test('of an issuer on the path counts though that has expired since', async () => {
    const options = { enclosed: [issue(TEAM, ROOT, { ...CA, to: T - 1 })], signing: { at: T - 9 } };
    expect(await judge(below, { ...options, revoked: [list({}, TEAM)] })).toMatch(GOOD);
  });

  test('of the issuer that a certificate names for it must be indirect', async () => {
    const points = (...names) => derSequence(...names.map((name) => derSequence(der(0xa2, der(0xa4, dn(name))))));
    const signer = issue(DEV, ROOT, { ...NAMES, optional: [['551d1f', points('Sub', 'Other')]] });
    const withList = (options) => judge(signer, { enclosed: [issue(OTHER, ROOT)], revoked: [list(options, OTHER)] });
    expect(await withList({ indirect: true })).toMatch(GOOD);
    expect(await withList({})).toMatch(/no complete CRL/);
    const elsewhere = issue(DEV, ROOT, { optional: [['551d1f', points('Sub')]] });
    expect(
      await judge(elsewhere, { revoked: [list({ indirect: true }, OTHER), stale()], enclosed: [issue(OTHER, ROOT)] }),
    ).toMatch(/ran out/);
  });
});

describe('name constraints', () => {
  const [IN, OUT, UNCLEAR] = [/^good/, /has a name outside the name/, /has a name that keysign cannot compare/];
  const under = (constraints, names, holder = DEV) =>
    judge(issue(holder, ROOT, { names }), { listed: [issue(ROOT, ROOT, { ...CA, ...constraints })] });

  test.each([
    ['email:', 'email:dev@example.com', IN, OUT],
    ['email:', 'email:dev', UNCLEAR, UNCLEAR],
    ['email:example.com', 'email:@example.com', UNCLEAR, UNCLEAR],
    ['email:', 'email:dev@', UNCLEAR, UNCLEAR],
    ['email:example.com', 'email:dev@example.com@example.org', UNCLEAR, UNCLEAR],
    ['email:example.com.', 'email:dev@example.com', UNCLEAR, UNCLEAR],
    ['email:.example.com', 'email:dev@example.com', OUT, IN],
    ['email:dev@example.com', 'email:dev@EXAMPLE.com', IN, OUT],
    ['email:dev@example.com', 'email:ops@example.com', OUT, IN],
    ['email:dev@example.com', 'email:dev@example.org', OUT, IN],
    ['email:dev@example.com', 'email:DEV@example.com', OUT, OUT],
    ['email:@example.com', 'utf8:dév@example.com', OUT, OUT],
    ['email:example.com', 'utf8:dev@ｅxample.com', UNCLEAR, UNCLEAR],
    ['email:example.com', 'email:dev@%65xample.com', UNCLEAR, UNCLEAR],
    ['dns:xn--bcher-kva.example', 'dns:xn--bcher-kva.example', IN, OUT],
    ['dns:1.2', 'dns:1.2', IN, OUT],
    ['dns:', 'dns:example.com.', IN, OUT],
    ['dns:.example.com', 'dns:example.com', OUT, IN],
    ['dns:.example.com', 'dns:a.example.com', IN, OUT],
    ['dns:example.com', 'dns:example.com', IN, OUT],
    ['dns:example.com', 'email:dev@example.org', IN, IN],
    ['uri:example.com', 'uri:example.com', UNCLEAR, UNCLEAR],
    ['ip:0000000000000000', `ip:${'00'.repeat(16)}`, OUT, IN],
    [`ip:${'00'.repeat(32)}`, 'ip:c0000207', OUT, IN],
  ])('%s, permitted and excluded, for %s', async (base, name, ifPermitted, ifExcluded) => {
    expect(await under({ permitted: [base] }, [name])).toMatch(ifPermitted);
    expect(await under({ excluded: [base] }, [name])).toMatch(ifExcluded);
  });

  test('one permission is enough, and so is one exclusion', async () => {
    const bases = ['dns:example.org', 'dns:example.com'];
    expect(await under({ permitted: bases }, ['dns:example.com'])).toMatch(IN);
    expect(await under({ excluded: bases }, ['dns:example.com'])).toMatch(OUT);
  });

  const constraint = (...subtrees) => ({
    more: [['551d1e', derSequence(der(0xa0, ...subtrees.map((one) => derSequence(...one)))).toString('hex')]],
  });

  test('on a directory name hold for the subject, if there is one', async () => {
    const within = constraint([der(0xa4, dn({ '55040a': 'Example', '55040b': 'Team' }))]);
    const named = (unit) => ({ ...DEV, name: { '55040a': 'Example', '55040b': unit, '55040c': 'Dev' } });
    expect(await under(within, NAMES.names, named('Team'))).toMatch(IN);
    expect(await under(within, NAMES.names, named('Other'))).toMatch(OUT);
    expect(await under(within, NAMES.names, { ...DEV, name: null })).toMatch(IN);
  });

  test('on another kind of name refuse just that kind', async () => {
    const otherName = (oid) => der(0xa0, derOid(oid), der(0xa0, der(0x0c, Buffer.from('x'))));
    const listed = [issue(ROOT, ROOT, { ...CA, ...constraint([otherName('883701')]) })];
    const withName = (oid) =>
      judge(issue(DEV, ROOT, { optional: [['551d11', derSequence(otherName(oid))]] }), { listed });
    expect(await withName('883701')).toMatch(UNCLEAR);
    expect(await withName('883702')).toMatch(IN);
  });

  test('with a bound spoil the others of their kind', async () => {
    const host = der(0x82, Buffer.from('example.com'));
    expect(await under(constraint([host], [host, der(0x80, Buffer.of(1))]), ['dns:example.com'])).toMatch(UNCLEAR);
  });

  test('are compared 65,536 times, and no more', async () => {
    const many = (count, name) => Array(count).fill(name);
    const constraints = { permitted: many(256, 'dns:a') };
    expect(await under(constraints, many(255, 'ip:c0000207'))).toMatch(IN);
    expect(await under(constraints, [...many(254, 'ip:c0000207'), ...NAMES.names])).toMatch(IN);
    expect(await under(constraints, many(256, 'ip:c0000207'))).toMatch(/more names than the limit/);
  });
});

describe('certificate policies, from the root down', () => {
  const NONE = (name) => new RegExp(`^untrusted: "/CN=${name}" demands an explicit certificate policy`);
  const DEMAND = { requirePolicy: 0 };
  const [ANY, ONE] = [{ policies: [0] }, { policies: [1] }];
  const MAPPING = { policies: [1], mappings: [[1, 2]] };

  test.each([
    [[{}, {}, {}], /^good/],
    [[DEMAND, ONE, ONE], /^good/],
    [[DEMAND, ONE, { policies: [2] }], NONE('Root')],
    [[DEMAND, {}, ONE], NONE('Root')],
    [[{ ...DEMAND, policies: [2] }, ONE, ONE], /^good/],
    [[{ requirePolicy: 2 }, {}, {}], NONE('Root')],
    [[{ requirePolicy: 3 }, {}, {}], /^good/],
    [[{ requirePolicy: 1 }, DEMAND, {}], NONE('Root')],
    [[{ requirePolicy: 2 }, DEMAND, {}], NONE('Team')],
    [[DEMAND, ANY, ONE], /^good/],
    [[DEMAND, ONE, ANY], /^good/],
    [[{ ...DEMAND, noAny: 0 }, ANY, ONE], NONE('Root')],
    [[{ ...DEMAND, noAny: 1 }, ANY, ONE], /^good/],
    [[{ ...DEMAND, noAny: 1 }, ANY, ANY], NONE('Root')],
    [[DEMAND, MAPPING, { policies: [2] }], /^good/],
    [[DEMAND, MAPPING, ONE], NONE('Root')],
    [[DEMAND, { policies: [1], mappings: [[3, 2]] }, { policies: [2] }], NONE('Root')],
    [[{ ...DEMAND, noMapping: 0 }, MAPPING, { policies: [2] }], NONE('Root')],
    [[{ ...DEMAND, noMapping: 1 }, MAPPING, { policies: [2] }], /^good/],
    [[{ ...DEMAND, noMapping: 1 }, ONE, MAPPING], /^good/],
    [
      [
        {},
        {
          mappings: [
            [1, 2],
            [0, 1],
          ],
        },
        {},
      ],
      /maps anyPolicy/,
    ],
  ])('%j', async ([ofRoot, ofTeam, ofDev], expected) => {
    const options = {
      listed: [issue(ROOT, ROOT, { ...CA, ...ofRoot })],
      enclosed: [issue(TEAM, ROOT, { ...CA, ...ofTeam })],
    };
    expect(await judge(issue(DEV, TEAM, ofDev), options)).toMatch(expected);
  });

  test('a renewed key takes no step, and may assert any policy', async () => {
    const renewed = party('Root');
    const through = (ofRoot, ofRenewal, ofDev) =>
      judge(issue(DEV, renewed, ofDev), {
        listed: [issue(ROOT, ROOT, { ...CA, ...ofRoot })],
        enclosed: [issue(renewed, ROOT, { ...CA, ...ofRenewal })],
      });
    expect(await through({ requirePolicy: 2 }, {}, {})).toMatch(/^good/);
    expect(await through({ ...DEMAND, noAny: 0 }, ANY, ONE)).toMatch(/^good/);
    expect(await judge(issue(renewed, ROOT), { listed: [issue(ROOT, ROOT, { ...CA, requirePolicy: 1 })] })).toMatch(
      NONE('Root'),
    );
  });

  test('an anchor with no policies of its own is open to any', async () => {
    expect(await judge(issue(DEV, TEAM, ONE), { listed: [issue(TEAM, ROOT, { ...CA, ...DEMAND })] })).toMatch(/^good/);
  });
});

describe('a timestamp', () => {
  const STAMPING = { more: [purposes(FOR_TIME)] };
  const [other, authority] = [issue(OTHER, OTHER, CA), issue(CLOCK, OTHER, STAMPING)];
  const lapsed = issue(DEV, ROOT, { ...NAMES, to: T - 100 });
  const stamped = (times, by = authority) => ({
    tokensFor: (value) => times.map((time) => timestampToken(value, by, T + time)),
  });
  const roots = (...entries) => ({ timestampRoots: storeOf(entries) });
  const NO_TIME = (why) => new RegExp(`^expired .* UTC; a timestamp does not hold, and gives no time: ${why}`);
  const ATTESTED = /^good dev@example.com: the time 2026-01-14 23:58:20 UTC is attested by "\/CN=Clock"$/;

  test.each([
    ['gives the time', stamped([-100]), roots(other), ATTESTED],
    [
      'that is a second late does not help',
      stamped([-99]),
      roots(other),
      /^expired .* UTC; the time .* is attested by/,
    ],
    ['is the earliest of four', stamped([-1, -100, -2, -3]), roots(other), ATTESTED],
    ['is none of five', stamped([-100, -100, -100, -100, -100]), roots(other), NO_TIME('there are more than 4 tokens')],
    [
      'stands beside one that does not hold',
      stamped([301, -100, 999]),
      roots(other),
      /^good .*"; a timestamp does not hold, .*00:05:01 UTC, in the future/,
    ],
    ['that is not there', stamped([]), roots(other), /^expired .* UTC$/],
    [
      'needs a trusted authority',
      stamped([-100]),
      roots(team),
      NO_TIME('its authority "/CN=Clock" is not trusted for timestamps'),
    ],
    [
      'needs one that is not revoked',
      stamped([-100]),
      { ...roots(other), revoked: [authority] },
      NO_TIME('"/CN=Clock" is revoked'),
    ],
    [
      'heeds a CRL among the roots',
      stamped([-100]),
      roots(other, list({ revoked: [authority] }, OTHER)),
      NO_TIME('"/CN=Clock" was revoked'),
    ],
    [
      'needs a root that allows it',
      stamped([-100]),
      roots(issue(OTHER, OTHER, { ...CA, more: [purposes(FOR_EMAIL)] })),
      NO_TIME('the extended key usage of "/CN=Other"'),
    ],
    [
      'under a root for several purposes',
      stamped([-100]),
      roots(issue(OTHER, OTHER, { ...CA, more: [purposes(FOR_EMAIL, FOR_TIME)] })),
      ATTESTED,
    ],
    [
      'under a root for any purpose',
      stamped([-100]),
      roots(issue(OTHER, OTHER, { ...CA, more: [purposes('551d2500')] })),
      ATTESTED,
    ],
    [
      'needs a root that is not only for addresses',
      stamped([-100]),
      roots(`${other.pem}${other.fingerprint} valid-for="a@example.com"`),
      NO_TIME('its anchor is listed only'),
    ],
    [
      'may come through another signer',
      stamped([-100]),
      { listed: [root, other] },
      /attested by "\/CN=Other" through "\/CN=Clock"$/,
    ],
    [
      "may come from the signer's own root if that is named",
      stamped([-100], issue(CLOCK, ROOT, STAMPING)),
      roots(root),
      ATTESTED,
    ],
    [
      'but not otherwise',
      stamped([-100], issue(CLOCK, ROOT, STAMPING)),
      {},
      NO_TIME('"/CN=Root" is trusted only as a signer'),
    ],
    [
      "nor from the signer's name",
      stamped([-100], issue({ ...CLOCK, name: 'Dev' }, OTHER, STAMPING)),
      { listed: [root, other] },
      NO_TIME('"/CN=Dev" is trusted only'),
    ],
    [
      "nor from the signer's key",
      stamped([-100], issue({ ...DEV, name: 'Clock' }, OTHER, STAMPING)),
      { listed: [root, other] },
      NO_TIME('"/CN=Clock" is trusted only'),
    ],
    ['does not stand for the present', stamped([-100]), { ...roots(other), asked: { validAt: T } }, /^expired/],
  ])('%s', async (_, signing, options, expected) =>
    expect(await judge(lapsed, { signing, ...options })).toMatch(expected),
  );

  test("from under the signer's own authorities is refused in the name of the highest", async () => {
    const signing = stamped([-100], issue(CLOCK, TEAM, STAMPING));
    expect(await judge(below, { signing, listed: [root, team] })).toMatch(/: "\/CN=Root" is trusted only as a signer/);
  });

  test('among attributes that cannot be read gives no time, and spoils nothing', async () => {
    const signature = withSigners([...signerIn(signed()), der(0xa1, NULL)]);
    expect(await judged(trustOf([root]), signature)).toMatch(/^good dev@example.com: a timestamp does not hold/);
  });

  test('is told apart from a claimed time in the details', async () => {
    const detailsWith = async (signing) =>
      (await verdictOf(trustOf([root], roots(other)), signed(leaf, [], signing))).details;
    expect(await detailsWith(stamped([-100]))).toMatchObject({ time: T - 100, isTimeAttested: true });
    expect(await detailsWith(stamped([999]))).toMatchObject({ time: T, isTimeAttested: false });
  });
});

describe('odd hierarchies', () => {
  test('an issuer that cannot be checked still stands above a listed authority', async () => {
    const spki = derSequence(derSequence(derOid('883701')), der(3, Buffer.of(0, 1)));
    const unreadable = issue({ ...ROOT, spki }, OTHER, CA);
    expect(await judge(below, { listed: [team, unreadable] })).toMatch(/^untrusted/);
    const stranger = issue({ ...party('Root'), spki }, OTHER, CA);
    expect(await judge(below, { listed: [team, stranger] })).toMatch(GOOD);
  });

  test('so does one whose signature is of an unknown kind', async () => {
    const [fenced, odd] = [issue(ROOT, ROOT, { ...CA, excluded: ['email:example.com'] }), withUnknownAlgorithm(team)];
    expect(await judge(below, { listed: [odd] })).toMatch(GOOD);
    expect(await judge(below, { listed: [odd, fenced] })).toMatch(/^untrusted/);
  });

  test('but a root whose own signature is of an unknown kind does not stand below a namesake', async () => {
    const namesake = party('Root');
    const odd = withUnknownAlgorithm(issue(ROOT, ROOT, { ...CA, keyIds: false }));
    expect(await judge(leaf, { listed: [odd, issue(namesake, namesake, CA)] })).toMatch(GOOD);
  });

  test('a listed authority does not get out from under another by certifying the issuer of that', async () => {
    const listed = [issue(ROOT, OTHER, { ...CA, excluded: ['email:example.com'] }), team];
    for (const enclosed of [[], [issue(OTHER, TEAM, CA)]])
      expect(await judge(below, { listed, enclosed })).toMatch(/^untrusted/);
  });

  test('a version 1 certificate is an authority only as the anchor', async () => {
    const renewed = party('Root');
    const [old, signer] = [asVersion1(issue(renewed, ROOT).pem, ROOT), issue(DEV, renewed, NAMES)];
    expect(await judge(leaf, { listed: [asVersion1(root.pem, ROOT)] })).toMatch(GOOD);
    expect(await judge(signer, { enclosed: [old] })).toMatch(/^untrusted: "\/CN=Root" has issued .* is not a CA$/);
  });

  test('a listed authority is an anchor under one that is not listed, or that has not signed it', async () => {
    expect(await judge(below, { listed: [team], enclosed: [root] })).toMatch(GOOD);
    const namesake = { ...party('Root'), keyId: ROOT.keyId };
    expect(await judge(below, { listed: [team, issue(namesake, namesake, CA)] })).toMatch(GOOD);
  });

  test('a key may be certified under two names on one path', async () => {
    const renamed = { ...TEAM, name: 'Renamed' };
    expect(await judge(issue(DEV, renamed, NAMES), { enclosed: [issue(renamed, TEAM, CA), team] })).toMatch(GOOD);
  });

  test('the search takes 1,024 steps, and no more', async () => {
    const parties = Array.from({ length: 6 }, (_, index) => party(`Level ${index}`));
    const enclosed = parties
      .slice(1)
      .flatMap((issuer, index) => [1, 2, 3, 4].map(() => issue(parties[index], issuer, CA)));
    const signer = issue(DEV, parties[0]);
    expect(await judge(signer, { enclosed })).toMatch(/^untrusted: .* limit of 1024 steps$/);
    // With three ways up from the signer, the steps are 1 + 3 * (1 + 4 + 16 + 64 + 256).
    expect(await judge(signer, { enclosed: enclosed.slice(1) })).toMatch(/is missing or not trusted$/);
  });

  test('a CRL of another issuer than the one that a certificate names is not asked for', async () => {
    const points = derSequence(derSequence(der(0xa2, der(0xa4, dn('Sub')))));
    const named = issue(DEV, ROOT, { ...NAMES, optional: [['551d1f', points]] });
    expect(await judge(named, { revoked: [list({ to: T - 1 }, OTHER)] })).toMatch(GOOD);
  });

  test('a signature with no token has no note', async () => {
    const { details } = await verdictOf(trustOf([root]), signed(leaf, [], { tokensFor: () => [] }));
    expect(details.timestampNote).toBeUndefined();
  });
});
