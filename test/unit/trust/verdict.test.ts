import { expect, test } from 'vitest';
import { KeysignError, malformed, unsupported, usesMd5 } from '../../../src/errors.js';
import { unreadableEvidence } from '../../../src/trust/attestation/judge.js';
import { bareVerdict, toVerdict, unreadable } from '../../../src/trust/verdict.js';

test("only a parser's error becomes a verdict, and any other is thrown on", () => {
  for (const judge of [unreadable, unreadableEvidence]) {
    expect(judge(malformed('cut'), null)).toMatchObject({ status: 'malformed', reason: 'cut' });
    expect(judge(unsupported('new'), null)).toMatchObject({ status: 'unsupported', reason: 'new' });
    expect(() => judge(new KeysignError('io', 'unread'), null)).toThrow('unread');
  }
});

test('only MD5 is given as a cause', () => {
  expect([usesMd5(), unsupported('new')].map((error) => unreadable(error, null).cause)).toEqual(['md5', undefined]);
});

test("a verdict has the released fields, and a field for Sigstore only where that is the signature's", () => {
  expect(Object.keys(toVerdict(bareVerdict('unsigned', null, 'none')))).toEqual(
    'status format signer fingerprint primaryFingerprint reason'.split(' '),
  );
});
