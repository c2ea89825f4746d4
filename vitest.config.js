import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { LongestFirst } from './test/support/order.js';

export default defineConfig({
  define: { KEYSIGN_VERSION: '"0.0.0"' },
  test: {
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Most tests wait on child processes, so there is room for more workers than cores.
    maxWorkers: availableParallelism() + 1,
    sequence: { sequencer: LongestFirst },
    projects: [
      {
        extends: true,
        test: { name: 'direct', include: ['test/**/*.test.ts'], globalSetup: 'test/support/relay-front.ts' },
      },
      {
        extends: true,
        test: {
          name: 'agent',
          include: ['test/e2e/*/{git-*,*-dialect,x509,gnupg-home}.test.ts'],
          globalSetup: 'test/support/through-agent.ts',
        },
      },
    ],
  },
});
