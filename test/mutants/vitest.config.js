// vitest's settings for one step of a mutation run: the files of the plan, in its order.
import { readFileSync } from 'node:fs';
import { BaseSequencer } from 'vitest/node';
import usual from '../../vitest.config.js';

const { files, bail, workers, cache, targets } = JSON.parse(readFileSync(process.env.KEYSIGN_MUTANTS_PLAN, 'utf8'));
const place = ({ moduleId }) => files.findIndex((file) => moduleId.includes(file));

class AsPlanned extends BaseSequencer {
  async sort(specifications) {
    return specifications.toSorted((a, b) => place(a) - place(b));
  }
}

const { projects, ...common } = usual.test;

export default {
  ...usual,
  test: {
    ...common,
    ...projects.find(({ test }) => test.name === 'direct').test,
    setupFiles: 'test/mutants/worker.js',
    env: { KEYSIGN_TEST_SCENES: 'all' },
    maxWorkers: workers,
    // The hook that repeats a test for each mutant has its own limits.
    ...(targets && { hookTimeout: 0 }),
    bail: bail ? 1 : 0,
    sequence: { sequencer: AsPlanned },
    cache: false,
    // So that the source is compiled once for all steps.
    experimental: { fsModuleCache: true, fsModuleCachePath: cache },
  },
};
