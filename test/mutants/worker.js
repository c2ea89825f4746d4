// Runs before each test file of a mutation run. It skips the tests that the plan leaves out, and records for each of the
// others how it ended, how long it took, and which mutants it could notice.
import { appendFileSync, readFileSync } from 'node:fs';
import { relative } from 'node:path';
import { beforeEach, expect } from 'vitest';

const { chosen, results } = JSON.parse(readFileSync(process.env.KEYSIGN_MUTANTS_PLAN, 'utf8'));
const file = relative('.', expect.getState().testPath);
const record = (result) => appendFileSync(results, `${JSON.stringify({ file, ...result })}\n`);

/** What imports and shared set-ups have met, which any test of the file may depend on. */
const shared = new Set();
let met = shared;
const leftOperands = new Map();

/** By the kind of probe, whether the mutant would differ at this value. */
const DIFFERS = {
  reached: () => true,
  truthy: (value) => Boolean(value),
  falsy: (value) => !value,
  'not true': (value) => value !== true,
  'not false': (value) => value !== false,
  equal: (value, id) => leftOperands.get(id) === value,
};

globalThis.mutantProbe = function probe(id, when, value) {
  if (when === 'left') leftOperands.set(id, value);
  else if (DIFFERS[when](value, id)) met.add(id);
  return value;
};

beforeEach(({ task, skip, onTestFinished }) => {
  if (chosen && !chosen.includes(task.id)) skip();
  const start = performance.now();
  met = new Set();
  onTestFinished(() => {
    const seconds = (performance.now() - start) / 1000;
    record({
      id: task.id,
      name: task.name,
      hasFailed: task.result.state === 'fail',
      seconds,
      met: [...met, ...shared],
    });
    met = shared;
  });
});
