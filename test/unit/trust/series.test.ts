// The stores of a series share what they have parsed. None may gain a signer, or lose a revocation, through another.
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { parseKeyLine } from '../../../src/crypto/ssh/identity.js';
import { encodeArmor } from '../../../src/encoding/armor.js';
import { StoreSeries } from '../../../src/trust/store/series.js';
import type { TrustStore } from '../../../src/trust/store/store.js';
import type { TrustSource } from '../../../src/trust/store/trust-file.js';
import { certificate, pgpKey } from '../../support/openpgp.js';

const clock = { now: () => 0, utcOffset: () => 0 };
const ED25519_HEADER = Buffer.from('0000000b7373682d6564323535313900000020', 'hex');
const newKey = (): string => `ssh-ed25519 ${Buffer.concat([ED25519_HEADER, randomBytes(32)]).toString('base64')}`;
const [dev, pat] = [newKey(), newKey()];

const file = (label: string, ...lines: string[]): TrustSource => ({ label, data: Buffer.from(lines.join('\n')) });
const listedAt = ({ ssh }: TrustStore, key: string): string[] =>
  ssh.linesFor(parseKeyLine(key)).map((one) => one.where);
const revokedBy = ({ revocations }: TrustStore, key: string): string | null => revocations.ofSsh(parseKeyLine(key));

test('a store lists only the lines of its own files, each at its own place', () => {
  const [devLine, patLine] = [`dev@example.com ${dev}`, `pat@example.com ${pat}`];
  const both = file('team', devLine, patLine);
  const series = new StoreSeries(clock, []);
  const versions = [[both], [file('team', patLine)], [file('guests', '#', patLine), both], []];
  const stores = versions.map((signers) => series.storeOf(signers, []));
  expect(stores.map((store) => listedAt(store, dev))).toEqual([['team:1'], [], ['team:1'], []]);
  expect(stores.map((store) => listedAt(store, pat))).toEqual([['team:2'], ['team:1'], ['guests:2', 'team:2'], []]);
});

test("a store has the series' revocations and its own, and no other store's", () => {
  const series = new StoreSeries(clock, [file('configured', dev)]);
  const lost = file('lost', dev, pat);
  const versions = [[], [lost], [lost], [file('lost', dev)], [], [lost]];
  const stores = versions.map((revoked) => series.storeOf([], revoked));
  expect(stores.map((store) => revokedBy(store, dev))).toEqual(versions.map(() => 'configured'));
  expect(stores.map((store) => revokedBy(store, pat))).toEqual([null, 'lost', 'lost', null, null, 'lost']);
});

test('a file that cannot be read is an error each time', () => {
  const damaged = [file('damaged', 'nonsense')];
  const [series, besideDamage] = [new StoreSeries(clock, []), new StoreSeries(clock, damaged)];
  for (let round = 0; round < 2; round++) {
    expect(() => series.storeOf(damaged, [])).toThrow(/no signer can be read from damaged:1/);
    expect(() => series.storeOf([], damaged)).toThrow(/damaged: line 1/);
    expect(() => besideDamage.storeOf([], [])).toThrow(/damaged: line 1/);
  }
});

test('a remark may name only a key that an earlier file of the same store revokes', () => {
  const fingerprint = 'AB'.repeat(20);
  const block = encodeArmor(
    'PGP PUBLIC KEY BLOCK',
    Buffer.concat(certificate(pgpKey(), ['Other <other@example.com>'])),
  );
  const [entry, remark] = [[file('entry', fingerprint)], [file('remark', `We lost ${fingerprint} too`, block, dev)]];
  const series = new StoreSeries(clock, remark);
  expect(revokedBy(series.storeOf([], entry), dev)).toBe('remark');
  expect(() => series.storeOf([], [])).toThrow(/remark: line 1/);
  expect(() => new StoreSeries(clock, entry).storeOf([], remark)).toThrow(/remark: line 1/);
});
