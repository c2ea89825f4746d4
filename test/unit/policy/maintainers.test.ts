// Whose signature counts on a seal, and who could still make one, where a certificate ends in less plain ways.
import { describe, expect, test } from 'vitest';
import { encodeArmor } from '../../../src/encoding/armor.js';
import { uint32 } from '../../../src/encoding/bytes.js';
import { Judge, STANDARDS } from '../../../src/history/judge.js';
import { judgeUnder, Policies, unfitness } from '../../../src/policy/policies.js';
import { atItsDate, tally } from '../../../src/policy/sealed/fit.js';
import { viewOf } from '../../../src/team/describe.js';
import { entriesOf } from '../../../src/team/signing-ends.js';
import { CLOCK, DATA, stamp, T, trustOf, verdictOf } from '../../support/judges.js';
import {
  bindSubkey,
  certificate,
  flags,
  lifetime,
  pgpKey,
  revokeSubkey,
  signature,
  subpacket,
} from '../../support/openpgp.js';
import { Objects } from '../../support/parts.js';
import { certify, DAY, party, revocationList, signData } from '../../support/pki.js';
import { bareContext } from '../../support/property.js';

const context = {
  ...bareContext({ env: { PATH: process.env.PATH, GIT_CONFIG_NOSYSTEM: '1' }, cwd: '/' }),
  clock: CLOCK,
};

function load(parts) {
  const objects = new Objects();
  return new Policies(context, objects, {}, []).get(objects.policy(Object.entries(parts)));
}

const root = party('Root');
const dates = { from: T - 9 * DAY, to: T + 9 * DAY };
const [authority, leaf] = [certify(root, root, { ...dates, ca: true }), certify(party('Dev'), root, dates)];
const crl = (options) => revocationList(root, { from: T - 2 * DAY, to: T + DAY, ...options });
const byLeaf = signData(DATA, leaf, [leaf], { at: T });

const [primary, subkey] = [pgpKey(), pgpKey()];
const pgp = (...packets) =>
  encodeArmor(
    'PGP PUBLIC KEY BLOCK',
    Buffer.concat([...certificate(primary, ['Dev <dev@example.com>']), subkey.asSubkey, ...packets]),
  );
const bound = bindSubkey(primary, subkey);
const bySubkey = encodeArmor('PGP SIGNATURE', signature(subkey, 0, [DATA], { at: T }));
const retiring = ({ fingerprint }) => `${fingerprint} valid-before=${stamp(-DAY)}\n`;

async function statusOnSeal(parts, armored, date = T) {
  const seal = { number: 2, date, payload: DATA, signatures: [armored] };
  const { verdicts } = await tally(seal, await load(parts), atItsDate(seal, { seal: null }));
  return verdicts[0].status;
}

describe("a file in signers/ withdraws a maintainer's key", () => {
  test.each([
    ['by a revoked subkey', pgp(bound), pgp(bound, revokeSubkey(primary, subkey)), bySubkey, 'revoked'],
    ['by retiring a subkey', pgp(bound), retiring(subkey), bySubkey, 'expired'],
    ['by a CRL', authority.pem, crl({ revoked: [leaf] }), byLeaf, 'revoked'],
    ['by retiring a certificate', authority.pem, retiring(leaf), byLeaf, 'expired'],
    ['by retiring its authority', leaf.pem, authority.pem + retiring(authority), byLeaf, 'expired'],
  ])('%s', async (_, maintainers, signers, armored, status) => {
    expect(await statusOnSeal({ maintainers }, armored)).toBe('good');
    expect(await statusOnSeal({ maintainers, signers }, armored)).toBe(status);
  });
});

test("a certificate must be valid at the seal's date, whenever it has signed", async () => {
  expect(await statusOnSeal({ maintainers: authority.pem }, byLeaf, T - 8 * DAY)).toBe('good');
  expect(await statusOnSeal({ maintainers: authority.pem }, byLeaf, T - 10 * DAY)).toBe('expired');
});

describe('a self-signature that has run out since', () => {
  const ending = subpacket(3, uint32(T - DAY - primary.created));
  const armor = (packets) => encodeArmor('PGP PUBLIC KEY BLOCK', Buffer.concat(packets));
  const onUserId = armor(certificate(primary, ['Dev <dev@example.com>'], [subkey], { subpackets: [flags(1), ending] }));
  const binding = bindSubkey(primary, subkey, { subpackets: [ending] });
  const onSubkey = armor([...certificate(primary, ['Dev'], [], { subpackets: [flags(1)] }), subkey.asSubkey, binding]);
  const early = (key) => encodeArmor('PGP SIGNATURE', signature(key, 0, [DATA], { at: T - 2 * DAY }));

  test.each([
    ['a user id', onUserId],
    ['a subkey', onSubkey],
  ])('on %s holds for an earlier seal, and for no later one', async (_, maintainers) => {
    expect(await statusOnSeal({ maintainers }, early(subkey), T - DAY - 1)).toBe('good');
    expect(await statusOnSeal({ maintainers }, early(subkey), T - DAY)).toBe('expired');
    expect(await unfitness(await load({ maintainers }), T - DAY - 1)).toBeNull();
    expect(await unfitness(await load({ maintainers }), T - DAY)).toContain('maintainer');
    expect((await verdictOf(trustOf([maintainers]), early(subkey))).status).toBe('unknown-key');
    expect((await entriesOf(await load({ maintainers }), T))[0].signsUntil).toBe(T - DAY - 1);
  });

  test('does not lift the expiry that it states, whatever date a signature claims', async () => {
    const expiring = [lifetime(T - 2 * DAY - subkey.created), subpacket(3, uint32(2 * DAY))];
    const maintainers = pgp(bound, bindSubkey(primary, subkey, { at: T - 3 * DAY, subpackets: expiring }));
    expect(await statusOnSeal({ maintainers }, bySubkey)).toBe('expired');
  });

  const until = (time) => lifetime(time - primary.created);
  test.each([
    ['extends no expiry', [flags(3), until(T - 1)], [flags(3), until(T + DAY)], 'expired'],
    ['lets no key sign', [flags(1)], [flags(3)], 'untrusted'],
    ['keeps an expiry that came before its end', [flags(3)], [flags(3), until(T - DAY - 1)], 'expired'],
    ['takes an expiry at its end with it', [flags(3)], [flags(3), until(T - DAY)], 'good'],
  ])('on a newer user id %s', async (_, lasting, newer, status) => {
    const further = certificate(primary, ['Old'], [], {
      at: primary.created + 1,
      subpackets: [...newer, subpacket(3, uint32(T - DAY - primary.created - 1))],
    }).slice(1);
    const maintainers = armor([...certificate(primary, ['Dev'], [], { subpackets: lasting }), ...further]);
    expect(await statusOnSeal({ maintainers }, early(primary))).toBe(status);
  });

  test('on the last user id ends the key, even beside a direct-key signature', async () => {
    const [key, ...rest] = certificate(primary, ['Dev <dev@example.com>'], [], { subpackets: [flags(3), ending] });
    const maintainers = armor([key, signature(primary, 0x1f, [primary.hashed]), ...rest]);
    const [entry] = await entriesOf(await load({ maintainers }), T);
    expect(entry).toMatchObject({ state: 'expired', validUntil: T - DAY - 1, addresses: [] });
  });

  test('on one of two user ids ends that address alone', async () => {
    const old = certificate(primary, ['Old <old@example.com>'], [], { subpackets: [flags(3), ending] }).slice(1);
    const policy = await load({ signers: armor([...certificate(primary, ['Dev <dev@example.com>']), ...old]) });
    async function statusAs(email, time) {
      const armored = encodeArmor('PGP SIGNATURE', signature(primary, 0, [DATA], { at: time }));
      const commit = new Judge({ ...STANDARDS.audit, now: T }).readSigned({
        payload: DATA,
        signature: armored,
        time,
        email,
      });
      return (await judgeUnder(policy, 'signers', commit, {})).status;
    }
    expect(await statusAs('old@example.com', T - DAY - 1)).toBe('good');
    expect(await statusAs('old@example.com', T - DAY)).toBe('expired');
    expect(await statusAs('dev@example.com', T)).toBe('good');
  });

  test("still makes two keys one person's", async () => {
    const other = pgpKey();
    const userIds = ['Dev <dev@example.com>', 'Ops <ops@example.com>'];
    const signers = armor(certificate(pgpKey(), userIds, [], { subpackets: [flags(3), ending] }));
    const maintainers = pgp(bound) + armor(certificate(other, [userIds[1]]));
    const seal = { number: 2, date: T, payload: DATA, signatures: [early(subkey), early(other)] };
    const people = async (parts) => (await tally(seal, await load(parts), atItsDate(seal, { seal: null }))).people;
    expect([await people({ maintainers }), await people({ maintainers, signers })]).toEqual([2, 1]);
  });

  test('does not hide that the subkey is revoked', async () => {
    const verdict = await verdictOf(trustOf([pgp(bound)]), early(subkey));
    const revocationIn = async (signers) => (await load({ signers })).signers.revocationOf(verdict);
    expect(await revocationIn(pgp(binding))).toBeNull();
    expect((await revocationIn(pgp(binding, revokeSubkey(primary, subkey)))).status).toBe('revoked');
  });
});

test("an audit, like a hook, takes a commit that is dated before its signer's certificate", async () => {
  const commit = new Judge({ ...STANDARDS.audit, now: T }).readSigned({
    payload: DATA,
    signature: byLeaf,
    time: T - 10 * DAY,
  });
  const policy = await load({ signers: authority.pem });
  for (const validNow of [true, false])
    expect((await judgeUnder(policy, 'signers', commit, { validNow, notBefore: T - 20 * DAY })).status).toBe('good');
});

test('to ask whom the files list waives a CRL that has run out, and not one that revokes', async () => {
  const statusBeside = async (list) =>
    (await verdictOf(trustOf([authority, list]), byLeaf, { waivesCrls: true })).status;
  expect([await statusBeside(crl({ to: T - 1 })), await statusBeside(crl({ revoked: [leaf] }))]).toEqual([
    'good',
    'revoked',
  ]);
});

test('outside a policy, a certificate must be valid at the time that is asked about, however early', async () => {
  expect((await verdictOf(trustOf([authority]), byLeaf, { validAt: T - 10 * DAY })).status).toBe('expired');
});

describe('a maintainer can seal until', () => {
  const certifying = (...packets) =>
    encodeArmor(
      'PGP PUBLIC KEY BLOCK',
      Buffer.concat([...certificate(primary, ['Dev'], [], { subpackets: [flags(1)] }), subkey.asSubkey, ...packets]),
    );
  const lasting = (end) => bindSubkey(primary, subkey, { subpackets: [lifetime(end + 1 - subkey.created)] });
  const renewed = bindSubkey(primary, subkey, { at: T - DAY });
  const next = pgpKey();
  const replaced = certifying(bound, revokeSubkey(primary, subkey), next.asSubkey, bindSubkey(primary, next));
  const config = '[keysign]\nrequireCrl\n';
  const own = certify(root, root, { ...dates, ca: true, names: ['email:root@example.com'] });
  const certifier = certify(root, root, {
    ...dates,
    ca: true,
    names: ['email:root@example.com'],
    more: [['551d0f', '03020106']],
  });

  test.each([
    ['the last signing subkey expires', { maintainers: certifying(lasting(T)) }, T],
    ['not a second longer', { maintainers: certifying(lasting(T - 1)) }, T - 1],
    ['that is retired', { maintainers: certifying(bound), signers: retiring(subkey) }, T - DAY],
    ['its owner revokes that', { maintainers: certifying(bound, revokeSubkey(primary, subkey)) }, 0],
    ['a file revokes that', { maintainers: certifying(bound), revoked: subkey.fingerprint }, 0],
    [
      'never, by one with no back-signature',
      { maintainers: certifying(bindSubkey(primary, subkey, { signsBack: false })) },
      0,
    ],
    [
      'that, though signers/ has a renewal',
      { maintainers: certifying(lasting(T - 1)), signers: certifying(renewed) },
      T - 1,
    ],
    [
      'never, if only signers/ has the subkey that replaces it',
      { maintainers: certifying(bound), signers: replaced },
      0,
    ],
    ['any time, if the primary key signs', { maintainers: pgp(lasting(T - 1)) }, Infinity],
    [
      "the authority's last CRL runs out",
      { maintainers: authority.pem, revoked: crl({ to: T - 1 }) + crl({}) },
      T + DAY,
    ],
    ['that of the authority above does', { maintainers: leaf.pem, signers: authority.pem + crl({ to: T - 1 }) }, T - 1],
    ['any time, with no CRL', { maintainers: authority.pem }, Infinity],
    ['never, if one is required and only signers/ has it', { maintainers: authority.pem, signers: crl({}), config }, 0],
    [
      "never, if one is required and there is only another's",
      { maintainers: authority.pem, config, revoked: revocationList(party('Other')) },
      0,
    ],
    ['never, if one is required', { maintainers: authority.pem, config }, 0],
    ['never, if the authority has an address and only certifies', { maintainers: certifier.pem, config }, 0],
    ['any time, if the authority signs by itself', { maintainers: own.pem, config }, Infinity],
    [
      'any time, if an indirect one may do',
      { maintainers: authority.pem, config, revoked: revocationList(party('Other'), { indirect: true }) },
      Infinity,
    ],
  ])('%s', async (_, parts, end) => {
    const policy = await load(parts);
    const [entries, { sealers }] = [await entriesOf(policy, T), await viewOf(policy, T)];
    expect(entries.find(({ file }) => file === '.keysign/maintainers').signsUntil).toBe(end);
    expect(sealers).toHaveLength(end >= T ? 1 : 0);
  });
});
