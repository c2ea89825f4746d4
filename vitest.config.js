import { defineConfig } from 'vitest/config';

export default defineConfig({
  define: { KEYSIGN_VERSION: '"0.0.0"' },
  test: {
    include: ['test/**/*.test.ts'],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Most tests wait on child processes, so there is room for one worker more than the default.
    maxWorkers: '100%',
  },
});
