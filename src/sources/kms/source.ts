// Keys in a cloud's key service, or in Vault. Their names are those of cosign and securesystemslib.
import type { Source } from '../source.js';

const keys = (): Promise<typeof import('./keys.js')> => import('./keys.js');

const SCHEMES = ['awskms:', 'gcpkms:', 'azurekms:', 'hashivault:', 'openbao:', 'hv:'];

export const kmsSource: Source = {
  kind: 'kms',
  reaches: 'network',
  names: {
    includes: (text) => SCHEMES.some((scheme) => text.startsWith(scheme)),
    open: async ({ context }, { text }, fromFile) => (await keys()).openKey(context, text, fromFile, null),
    openInSearch: async ({ context }, { text }, fromFile, wanted) =>
      (await keys()).openKey(context, text, fromFile, wanted),
  },
};
