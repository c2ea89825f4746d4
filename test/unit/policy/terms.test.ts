// The policy's file decides what the server's settings leave open, and cannot loosen what they set.
import { expect, test } from 'vitest';
import { combine } from '../../../src/policy/terms.js';

test.each([
  ['requireIdentity', true, true],
  ['requireSignedTags', true, true],
  ['requirePushCert', true, false],
  ['requireCrl', true, false],
  ['requireAttestation', true, false],
  ['requireTouch', true, false],
  ['trustMerges', false, false],
  ['allowUnlogged', false, false],
])('%s is %s if either place says so, and %s if neither speaks', (term, strict, byDefault) => {
  const [tight, loose] = [{ [term]: strict }, { [term]: !strict }];
  expect([combine(tight, loose)[term], combine(loose, tight)[term]]).toEqual([strict, strict]);
  expect([combine(loose, {})[term], combine({}, loose)[term]]).toEqual([!strict, !strict]);
  expect(combine({}, {})[term]).toBe(byDefault);
});
