// gpg-agent, with its cards. Its keys go by the certificates in the GnuPG home, or are found by their public halves.
import type { Source } from '../source.js';

const keys = (): Promise<typeof import('./keys.js')> => import('./keys.js');

export const gpgAgentSource: Source = {
  kind: 'gnupg',
  reaches: 'device',
  search: { turn: 'after-files', find: async (context, wanted) => (await keys()).findInAgent(context, wanted) },
  list: async ({ context }) => (await keys()).listAgent(context),
  homeKeys: async (context, among) => (await keys()).homeKeys(context, among),
  homeKeyAgain: async (context, best) => (await keys()).signerAgain(context, best),
};
