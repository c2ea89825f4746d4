import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { compiledSource, MOCKING } from './test/support/compiled-source.js';
import { useMemoryDisk } from './test/support/memory-disk.js';
import { LongestFirst } from './test/support/order.js';

const define = { KEYSIGN_VERSION: '"0.0.0"' };
useMemoryDisk();
// Starting a program copies the worker's page tables, which are far smaller with huge pages. No sandbox inherits this.
process.env.GLIBC_TUNABLES ??= 'glibc.malloc.hugetlb=1';

export default defineConfig({
  define,
  test: {
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Most tests wait on child processes, so there is room for more workers than cores.
    maxWorkers: availableParallelism() + 1,
    sequence: { sequencer: LongestFirst },
    projects: [
      {
        extends: true,
        plugins: [compiledSource(define)],
        test: { name: 'direct', include: ['test/**/*.test.ts'], globalSetup: 'test/support/relay-front.ts' },
      },
      {
        extends: true,
        plugins: [compiledSource(define)],
        test: {
          name: 'agent',
          include: ['test/e2e/*/{git-*,*-dialect,x509,gnupg-home}.test.ts'],
          globalSetup: 'test/support/through-agent.ts',
        },
      },
      { extends: true, test: { name: 'mocking', include: MOCKING, globalSetup: 'test/support/relay-front.ts' } },
    ],
  },
});
