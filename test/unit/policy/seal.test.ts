import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeSeal, parseSeal, unsignedSeal } from '../../../src/policy/sealed/seal.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';

const [A, B, C] = ['a', 'b', 'c'].map((digit) => digit.repeat(40));
const HEAD = `keysign policy 1\nnumber 7\ndate 2026-03-01T12:00:00Z\nafter ${A}\nprevious ${B}\ncontent ${C}\n`;
const KEEP = `keep ${A} refs/heads/release/1.0\n`;
const block = (label) => `-----BEGIN ${label}-----\nAAAA\n-----END ${label}-----\n`;
const SIGNATURES = ['SSH SIGNATURE', 'PGP SIGNATURE', 'SIGNED MESSAGE'].map(block);
const SEAL = `${HEAD}${KEEP}\n${SIGNATURES.join('')}`;
const parse = (text) => parseSeal(Buffer.from(text));

test("the manual's example", () => {
  expect(parse(SEAL)).toEqual({
    ...{ number: 7, date: Date.UTC(2026, 2, 1, 12) / 1000, after: A, previous: B, content: C },
    keeps: [{ id: A, ref: 'refs/heads/release/1.0' }],
    payload: Buffer.from(HEAD + KEEP),
    signatures: SIGNATURES,
  });
});

test('what is written comes back', () => {
  const statements = fc.constantFrom(20, 32).chain((length) => {
    const id = bytes({ minLength: length, maxLength: length }).map((data) => data.toString('hex'));
    const name = fc
      .string({ unit: 'binary', minLength: 1 })
      .map((text) => `refs/tags/${text.replace(/[\p{Cc} ]/gu, '_')}`);
    const fields = {
      after: fc.option(id),
      previous: fc.option(id),
      content: id,
      keeps: fc.array(fc.record({ id, ref: name })),
    };
    return fc.record({ number: fc.integer({ min: 1, max: 999_999_999 }), date: fc.integer({ min: 1 }), ...fields });
  });
  return forAll([statements, fc.subarray(SIGNATURES)], (statement, signatures) => {
    const seal = { ...unsignedSeal({ ...statement, previous: statement.after && statement.previous }), signatures };
    expect(parseSeal(encodeSeal(seal))).toEqual(seal);
  });
});

test('a damaged seal is refused, or says just what its signed bytes say', () =>
  forAll(
    [mutated(SEAL, `${HEAD.replace(/^(after|previous).*\n/gm, '')}\n`)],
    async (data) => {
      const seal = await resultOrTypedError(() => parseSeal(data));
      if (!seal) return;
      const { number, date, after, previous, content, keeps, payload, signatures } = seal;
      const lines = Object.entries({
        number,
        date: new Date(date * 1000).toISOString().replace('.000', ''),
        after,
        previous,
        content,
      })
        .filter(([, value]) => value !== null)
        .concat(keeps.map(({ id, ref }) => ['keep', `${id} ${ref}`]));
      expect(`${payload}`).toBe(`keysign policy 1\n${lines.map((line) => `${line.join(' ')}\n`).join('')}`);
      expect(`${payload.toString('latin1')}\n${signatures.join('')}`).toBe(data.toString('latin1'));
    },
    1500,
  ));

test.each([
  ['policy 1', 'policy 2', 'of version 2, which needs a newer keysign'],
  ['keysign', '\ufeffkeysign', 'byte order mark'],
  ['\n', '\r\n', 'carriage return'],
  ['number 7', 'number 07', 'line 2 of the seal has no valid number'],
  ['03-01', '02-30', 'line 3 of the seal has no valid date'],
  [`after ${A}\n`, '', 'line 4 of the seal should start with "content"'],
  [KEEP, `${KEEP}expires never\n`, 'line 8 of the seal is not "keep ID REF"'],
  [`keep ${A}`, `keep ${'a'.repeat(64)}`, 'line 7 of the seal is not "keep ID REF"'],
  [/\n\n.*/s, '\n', 'no empty line'],
  [/$/, 'text\n', 'not a whole signature'],
  ['-----BEGIN SSH', 'text\n-----BEGIN SSH', 'not a whole signature'],
  [/-----\n$/, '-----', 'not a whole signature'],
  ['2026-03-01T12:00:00Z', '1970-01-01T00:00:00Z', 'line 3 of the seal has no valid date'],
])('%j as %j is refused with its cause', (from, to, cause) => {
  expect(() => parse(SEAL.replace(from, to))).toThrow(cause);
});

test('the limits', () => {
  const signedBy = (count) => parse(`${HEAD}\n${SIGNATURES[0].repeat(count)}`);
  expect(signedBy(32).signatures).toHaveLength(32);
  expect(() => signedBy(33)).toThrow('32');
  const ofSize = (size) => parse(`${`${HEAD}${KEEP.repeat(100_000)}keep ${A} refs/`.padEnd(size - 2, 'x')}\n\n`);
  expect(ofSize(8 * 2 ** 20).keeps).toHaveLength(100_001);
  expect(() => ofSize(8 * 2 ** 20 + 1)).toThrow('larger than 8 MiB');
});
