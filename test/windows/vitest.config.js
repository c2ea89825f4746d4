import { defineConfig } from 'vitest/config';

export default defineConfig({
  define: { KEYSIGN_VERSION: '"0.0.0"' },
  test: {
    // Not *.test.ts, which `npm test` takes.
    include: ['test/windows/*.wine.ts'],
    globalSetup: 'test/windows/wineserver.ts',
    // There is one Windows, and OpenSSH's pipe has one name in it.
    fileParallelism: false,
    testTimeout: 300_000,
    hookTimeout: 300_000,
  },
});
