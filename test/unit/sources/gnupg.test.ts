import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BLOB, searchKeybox, searchKeyring } from '../../../src/gnupg/keybox.js';
import { isFresh, readValidities } from '../../../src/gnupg/trustdb.js';
import { parseSexpFields, parseSexpKey } from '../../../src/sources/gpg-agent/sexp.js';
import { sexp } from '../../support/assuan.js';
import { gpg, gpgKey } from '../../support/gpg.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';

const keys = [];
const box = sharedSandbox(async () => {
  for (const name of ['one', 'two', 'three']) keys.push(await gpgKey(box, { userId: `${name} <${name}@example.com>` }));
  await gpg(box, ['--check-trustdb']);
  await gpg(box, ['--output', 'ring', '--export']);
});

test('a search finds just the block that is asked for, and a damaged file is read or refused', async () => {
  const searches = [
    [box.bytes('.gnupg/pubring.kbx'), (data, query) => searchKeybox(data, BLOB.openpgp, query)],
    [box.bytes('ring'), searchKeyring],
  ];
  const queries = [{ id: Buffer.from(keys[1], 'hex') }, { text: 'TWO@' }];
  for (const [file, search] of searches) {
    for (const query of queries)
      expect(search(file, query).map((block) => block.includes('two@example.com'))).toEqual([true]);
    await forAll(
      [mutated(file), fc.constantFrom('all', ...queries)],
      (data, query) => resultOrTypedError(() => search(data, query)),
      2000,
    );
  }
});

test('a damaged trust database is read or refused, and gives a stranger no trust', async () => {
  const file = box.bytes('.gnupg/trustdb.gpg');
  expect([isFresh(file, 0), [...readValidities(file, keys[0]).values()]]).toEqual([true, ['ultimate']]);
  await forAll(
    [mutated(file)],
    async (data) => {
      expect([typeof isFresh(data, 0), readValidities(data, 'AB'.repeat(20)).size]).toEqual(['boolean', 0]);
      for (const key of keys) await resultOrTypedError(() => readValidities(data, key));
    },
    3000,
  );
});

test('an S-expression comes back as it went in, and a damaged one is read or refused', async () => {
  await forAll([bytes(), bytes()], (r, s) =>
    expect(Object.fromEntries(parseSexpFields(sexp(['sig-val', ['ecdsa', ['r', r], ['s', s]]])))).toEqual({ r, s }),
  );
  await forAll(
    [mutated(sexp(['public-key', ['ecc', ['curve', 'NIST P-256'], ['q', Buffer.alloc(65, 4)]]]))],
    (data) => resultOrTypedError(() => parseSexpKey(data)),
    2000,
  );
});

test('a version 5 key is found by the 20 bytes that gpg keeps of its fingerprint', () => {
  const file = box.bytes('.gnupg/trustdb.gpg');
  const [start, middle, end] = [keys[0].slice(24), 'AB'.repeat(12), keys[0].slice(0, 24)];
  expect([...readValidities(file, start + middle + end).values()]).toEqual(['ultimate']);
  expect(readValidities(file, end + middle + start).size).toBe(0);
});
