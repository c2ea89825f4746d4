import { defineConfig } from 'vitest/config';

export default defineConfig({
  define: { KEYSIGN_VERSION: '"0.0.0"' },
  test: {
    // Not *.test.ts, which `npm test` takes.
    include: ['test/peers/*.peer.ts'],
    testTimeout: 300_000,
    hookTimeout: 300_000,
  },
});
