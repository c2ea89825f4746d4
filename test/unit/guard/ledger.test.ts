// Each finding is counted once, and reaches the listener once, in its last form.
import { expect, test } from 'vitest';
import { keyHints } from '../../../src/guard/key-hints.js';
import { Ledger } from '../../../src/guard/ledger.js';

/** `ID STATUS`, and perhaps how it passes all the same. An id in capitals is a tag's. */
function finding(text, details = null) {
  const [id, status, passedAs] = text.split(' ');
  return { object: { id, type: id < 'a' ? 'tag' : 'commit', data: null }, verdict: { status, details }, passedAs };
}
const all = (...texts) => texts.map((text) => finding(text));

/** The commits a and b are those that are listed. */
function play(moves) {
  const heard = [];
  const hear = (kind) => (findings) =>
    heard.push(
      `${kind}: ${findings.map(({ object, verdict, passedAs }) => `${object.id} ${passedAs ?? verdict.status}`)}`,
    );
  const note = (value) => heard.push(value);
  const ledger = new Ledger({
    findings: hear('final'),
    judged: hear('judged'),
    progress: note,
    problems: note,
    approved: note,
  });
  moves(ledger, () => ledger.startListing((id) => 'ab'.includes(id)));
  const { total, hasTags, passedOtherwise, stamps } = ledger.close();
  return { heard, totals: [total, hasTags, passedOtherwise], stamps };
}

test('what no rule can change is passed on at once', () => {
  const { heard, totals } = play((ledger, start) => {
    start();
    ledger.warn('a problem');
    ledger.list(all('a good', 'b unsigned excepted'), true);
    ledger.add(all('a good', 'V good'));
    ledger.approved('an approval');
  });
  expect(heard).toEqual([
    'a problem',
    'judged: a good,b excepted',
    2,
    'final: a good,b excepted',
    'an approval',
    'final: V good',
  ]);
  expect(totals).toEqual([3, true, 1]);
});

test('a refusal is passed on even for a commit that was taken for final, and only once', () => {
  const { heard, totals } = play((ledger, start) => {
    start();
    ledger.list(all('a good', 'b unsigned'), true);
    ledger.add(all('a not-allowed', 'b unsigned'));
  });
  expect([heard.slice(2), totals]).toEqual([
    ['final: a good,b unsigned', 'final: a not-allowed'],
    [2, false, 0],
  ]);
});

test("a rule's finding replaces one that passes, and the first refusal stands", () => {
  const { heard, totals } = play((ledger, start) => {
    start();
    ledger.list(all('a good', 'b unsigned'), false);
    ledger.add(all('a not-allowed', 'a revoked', 'b unsigned vouched', 'c bad excepted', 'c expired', 'c revoked'));
  });
  expect(heard.slice(2)).toEqual(['final: a not-allowed,b vouched,c expired']);
  expect(totals).toEqual([3, false, 2]);
});

test('a commit that was listed by mistake is dropped, and nothing counts as listed before the listing', () => {
  const { heard, totals } = play((ledger, start) => {
    ledger.add(all('d bad'));
    start();
    ledger.list(all('a good', 'b unsigned'), false);
    for (const id of 'bc') ledger.drop(id);
  });
  expect([heard.at(-1), totals]).toEqual(['final: d bad,a good', [2, false, 0]]);
});

test('timestamps are counted where an X.509 signature has one', () => {
  const stamped = (id, format, timestampNote, isTimeAttested) =>
    finding(`${id} good`, { format, timestampNote, isTimeAttested });
  const { stamps } = play((ledger) =>
    ledger.list(
      [
        stamped('a', 'x509', 'by X', true),
        stamped('b', 'x509', 'damaged', false),
        stamped('c', 'x509'),
        finding('d good'),
      ],
      true,
    ),
  );
  expect({ ...stamps }).toEqual({ attested: 1, failed: [{ id: 'b', note: 'damaged' }] });
});

test.each([
  [{ status: 'unknown-key' }, 'settings', /give an admin the output of: keysign key export$/],
  [{ status: 'untrusted' }, 'unsealed', /give a maintainer the output of: keysign key export$/],
  [{ status: 'untrusted' }, 'sealed', /give a maintainer the output of: keysign key export$/],
  [{ status: 'untrusted', cause: 'identity-not-listed' }, 'sealed', /ask a maintainer for: keysign signers add EMAIL/],
  [{ status: 'wrong-identity' }, 'settings', /^user.email must be/],
  [{ status: 'not-allowed', unattested: 'no evidence' }, 'settings', /keysign attestation make$/],
  [{ status: 'expired' }, 'unsealed', /^renew the key/],
  [{ status: 'expired' }, 'sealed', /only a seal can change that/],
  [{ status: 'revoked' }, 'settings', /^a revoked key never counts again/],
])('a key with %j gets just its own hint', (verdict, place, hint) => {
  expect(keyHints([{ verdict: { status: 'unsigned' } }, { verdict }], place)).toEqual([expect.stringMatching(hint)]);
});
