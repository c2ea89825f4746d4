import { createHash, randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { startDigest } from '../../../src/crypto/digest.js';
import { forAll } from '../../support/property.js';

test('a digest is the same however its data is cut, though each chunk takes the memory of the last', () => {
  const data = randomBytes(70_000);
  const sizes = fc.array(fc.constantFrom(0, 1, 300, 8191, 8192, 16_383, 16_384, 16_385, 40_000), { maxLength: 5 });
  return forAll([fc.constantFrom('sha256', 'sha512', 'ripemd160', 'sha3-512'), sizes], (hash, cuts) => {
    const [ours, expected, memory] = [startDigest(hash), createHash(hash), Buffer.alloc(data.length)];
    for (const [index, size] of cuts.entries()) {
      const chunk = memory.subarray(0, data.copy(memory, 0, index, index + size));
      expected.update(chunk);
      ours.update(chunk);
      chunk.fill(0);
    }
    expect(ours.digest()).toEqual(expected.digest());
  });
});
