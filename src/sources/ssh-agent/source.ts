// ssh-agents. Their keys have no names of their own, and are found by their public halves.
import type { Source } from '../source.js';

const keys = (): Promise<typeof import('./keys.js')> => import('./keys.js');

export const sshAgentSource: Source = {
  kind: 'agent',
  title: 'the ssh-agent',
  reaches: 'device',
  search: { turn: 'before-files', find: async (context, wanted) => (await keys()).findInAgents(context, wanted) },
  list: async ({ context }) => (await keys()).listAgents(context),
  defaultSshKey: async (context) => (await keys()).firstAgentKey(context),
};
