// Seeded property tests. KEYSIGN_TEST_SEED and KEYSIGN_TEST_RUNS explore further than the fixed default.
import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { expect } from 'vitest';
import { KeysignError } from '../../src/errors.js';
import { libraryContext } from '../../src/library/host.js';

const seed = Number(process.env.KEYSIGN_TEST_SEED ?? 20260101);

export function forAll(arbitraries, predicate, runs = 300) {
  const property = fc.asyncProperty(...arbitraries, async (...values) => {
    await predicate(...values);
  });
  return fc.assert(property, { seed, numRuns: Number(process.env.KEYSIGN_TEST_RUNS ?? runs) });
}

export const bytes = (options) => fc.uint8Array(options).map((array) => Buffer.from(array));

const EDITS = {
  flip: (data, at, value) =>
    Buffer.concat([data.subarray(0, at), Buffer.of(data[at] ^ (1 << (value % 8))), data.subarray(at + 1)]),
  set: (data, at, value) => Buffer.concat([data.subarray(0, at), Buffer.of(value), data.subarray(at + 1)]),
  huge: (data, at) => Buffer.concat([data.subarray(0, at), Buffer.alloc(4, 0xff), data.subarray(at + 4)]),
  insert: (data, at, value) => Buffer.concat([data.subarray(0, at), Buffer.of(value), data.subarray(at)]),
  remove: (data, at, value) => Buffer.concat([data.subarray(0, at), data.subarray(at + 1 + (value % 16))]),
  repeat: (data, at, value) => Buffer.concat([data.subarray(0, at + value), data.subarray(at)]),
  cut: (data, at) => data.subarray(0, at),
};

/** One of the samples, with one to three edits anywhere in it. */
export function mutated(...samples) {
  const edit = fc.tuple(fc.constantFrom(...Object.keys(EDITS)), fc.noBias(fc.nat(1 << 20)), fc.nat(255));
  return fc
    .tuple(fc.constantFrom(...samples), fc.array(edit, { minLength: 1, maxLength: 3 }))
    .map(([sample, edits]) =>
      edits.reduce((data, [name, at, value]) => EDITS[name](data, at % (data.length || 1), value), Buffer.from(sample)),
    );
}

/** The result, or undefined after a typed error. Anything else that is thrown fails the test. */
export async function resultOrTypedError(work) {
  try {
    return await work();
  } catch (error) {
    expect(error, error?.stack).toBeInstanceOf(KeysignError);
    return undefined;
  }
}

/** A context that knows nothing of this machine. */
export const bareContext = (options) => libraryContext({ env: {}, ...options });

/**
 * Runs a scenario that draws its own choices, once for each of several seeds. KEYSIGN_TEST_SCALE multiplies the runs.
 * A failure names its run, which KEYSIGN_TEST_RUN repeats alone.
 */
export async function scenarios(runs, play) {
  const only = process.env.KEYSIGN_TEST_RUN;
  const all = Array.from({ length: runs * Number(process.env.KEYSIGN_TEST_SCALE ?? 1) }, (_, run) => run);
  for (const run of only ? [Number(only)] : all) {
    let drawn = 0;
    const below = (limit) => createHash('sha256').update(`${seed} ${run} ${drawn++}`).digest().readUInt32BE() % limit;
    const chance = (percent) => below(100) < percent;
    const random = {
      below,
      chance,
      pick: (values) => values[below(values.length)],
      some: (values, percent) => values.filter(() => chance(percent)),
      maybe: (percent, make) => (chance(percent) ? make() : undefined),
    };
    await play(random, run).catch((error) => {
      error.message = `in run ${run}: ${error.message}`;
      throw error;
    });
  }
}

/** For such a test, whose time grows with KEYSIGN_TEST_SCALE. */
export const SCALED = { timeout: 120_000 * Number(process.env.KEYSIGN_TEST_SCALE ?? 1) };
