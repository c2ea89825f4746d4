// The TPM. Its keys are named by a TSS2 key file, or by a persistent handle.
import type { Source } from '../source.js';

const keys = (): Promise<typeof import('./keys.js')> => import('./keys.js');
const evidence = (): Promise<typeof import('./evidence.js')> => import('./evidence.js');

/** The second is the old type's. */
const LABELS = ['TSS2 PRIVATE KEY', 'TSS2 KEY BLOB'];

export const tpmSource: Source = {
  kind: 'tpm',
  reaches: 'device',
  names: {
    includes: (text) => text.startsWith('handle:'),
    open: async ({ context }, { text }) => (await keys()).openHandle(context, text.slice('handle:'.length)),
  },
  // As ssh-tpm-keygen names them: id_ecdsa.tpm beside id_ecdsa.pub.
  keyFileSuffix: '.tpm',
  readKeyFile: (context, file) =>
    LABELS.includes(file.privateKey.label) ? keys().then(({ readTpmKey }) => readTpmKey(context, file)) : null,
  attest: {
    named: async ({ context }, { text }, _, request) =>
      (await evidence()).handleEvidence(context, text.slice('handle:'.length), request),
    keyFile: (context, file, request) =>
      LABELS.includes(file.privateKey.label)
        ? evidence().then(({ fileEvidence }) => fileEvidence(context, file, request))
        : null,
  },
  generate: async ({ context }, target, request) => (await keys()).generate(context, target, request),
};
