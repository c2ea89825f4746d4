// The TPM. Its keys are named by a TSS2 key file, or by a persistent handle.
import type { Source } from '../source.js';

const keys = (): Promise<typeof import('./keys.js')> => import('./keys.js');

export const tpmSource: Source = {
  kind: 'tpm',
  reaches: 'device',
  names: {
    includes: (text) => text.startsWith('handle:'),
    open: async ({ context }, { text }) => (await keys()).openHandle(context, text.slice('handle:'.length)),
  },
  readKeyFile: (context, file) =>
    file.privateKey.label === 'TSS2 PRIVATE KEY' ? keys().then(({ readTpmKey }) => readTpmKey(context, file)) : null,
  generate: async ({ context }, target, request) => (await keys()).generate(context, target, request),
};
