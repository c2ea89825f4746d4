// ssh2 reaches Pageant through a 32-bit program, which cannot run here. So its transport gives way to a real ssh-agent.
import { connect } from 'node:net';
import { expect, test, vi } from 'vitest';
import { processContext } from '../../../src/main.js';
import { agentListings } from '../../../src/sources/ssh-agent/signers.js';
import { KEYSIGN, sandbox } from '../../support/sandbox.js';
import { sshKey, startSshAgent } from '../../support/ssh.js';

const getStream = vi.hoisted(() => vi.fn());
vi.mock('ssh2/lib/agent.js', () => ({
  PageantAgent: class {
    getStream = getStream;
  },
}));

async function listings(box, env = {}) {
  const context = { ...processContext(KEYSIGN), platform: 'win32', env: { ...box.env, ...env }, terminal: () => null };
  const found = [];
  for await (const { keys, fault } of agentListings(context)) found.push(fault?.message ?? keys[0].comment);
  return found;
}

const NO_PIPE = expect.stringContaining('openssh-ssh-agent');

test("Pageant is asked after OpenSSH's pipe, or first if it is named", async () => {
  const box = sandbox();
  const agent = await startSshAgent(box);
  await agent.add((await sshKey(box, 'held')).path);
  getStream.mockImplementation((done) => done(null, connect(agent.socket)));
  expect(await listings(box)).toEqual([NO_PIPE, 'held']);
  expect(await listings(box, { SSH_AUTH_SOCK: 'pageant' })).toEqual(['held', NO_PIPE]);
  box.write('.ssh/config', 'IdentityAgent pageant\n');
  expect(await listings(box)).toEqual(['held', NO_PIPE]);
});

test('its absence is a fault only where SSH_AUTH_SOCK names it', async () => {
  const box = sandbox();
  getStream.mockImplementation((done) => done(new Error('Pageant is not running')));
  expect(await listings(box)).toEqual([NO_PIPE]);
  expect(await listings(box, { SSH_AUTH_SOCK: 'pageant' })).toEqual([
    'cannot reach the ssh-agent at pageant: Pageant is not running',
    NO_PIPE,
  ]);
});
