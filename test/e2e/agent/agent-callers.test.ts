// No caller holds up another, and nothing of the one that started the agent reaches another's call.

import { readdirSync, rmSync, statSync } from 'node:fs';
import { getPriority } from 'node:os';
import { resolve } from 'node:path';
import { expect, test } from 'vitest';
import { canServe, parseConditions } from '../../../src/agent/conditions.js';
import { parseArmor } from '../../../src/encoding/armor.js';
import { parsePackets } from '../../../src/encoding/packets.js';
import { agentStatus, compileFront, startAgent, stopAgentAtClose, untilAgentRuns } from '../../support/agent.js';
import { exportSecret, gpgKey } from '../../support/gpg.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { KEYSIGN, ROOT, sandbox, sharedSandbox, until } from '../../support/sandbox.js';
import { sshKey, stockSshCheck } from '../../support/ssh.js';

let front;
sharedSandbox(async (box) => {
  front = await compileFront(box, { sanitized: false });
});

async function withKey() {
  const box = sandbox();
  const key = await sshKey(box);
  stopAgentAtClose(box);
  /** `before` is shell code that changes the caller's conditions. */
  const inShell = (before, line) => box.run('sh', ['-c', `${before}\n${line}`, front]);
  const burst = (before = '') => inShell(before, 'for n in 1 2 3; do "$0" -Y sign -n file -f key < data; done');
  async function signFile(before = '') {
    rmSync(box.path('data.sig'), { force: true });
    expect(await inShell(before, '"$0" -q -Y sign -n file -f key data')).toMatchObject({ status: 0, stderr: '' });
    expect(await stockSshCheck(box, box.read('data.sig'))).toBe(key.fingerprint);
    return statSync(box.path('data.sig')).mode & 0o777;
  }
  return { box, inShell, burst, signFile };
}

test('a commit and a look at it leave no process behind, and a burst starts the agent', async () => {
  const { box, burst, signFile } = await withKey();
  // An agent takes its note of the calls away as it is started.
  for (let call = 0; call < 2; call++) await signFile();
  expect(readdirSync(box.path('keysign'))).toEqual(['calls']);
  await box.ok('touch', ['-d', '1 minute ago', 'keysign/calls']);
  await signFile();
  expect(readdirSync(box.path('keysign'))).toEqual(['calls']);
  await until(async () => (await burst()) && (await agentStatus(box)).running, 'the agent');
});

test("a signature file gets its own caller's umask", async () => {
  const { box, burst, signFile } = await withKey();
  await until(async () => (await burst('umask 077')) && (await agentStatus(box)).running, 'the agent');
  const { calls } = await agentStatus(box);
  expect([await signFile('umask 022'), await signFile('umask 002'), await signFile('umask 077')]).toEqual([
    0o644, 0o664, 0o600,
  ]);
  expect((await agentStatus(box)).calls).toBe(calls + 3);
});

test("a signature file that is replaced keeps its mode, within its caller's umask", async () => {
  const { box, inShell, signFile } = await withKey();
  await startAgent(box);
  await signFile();
  const modes = [];
  for (const umask of ['002', '077']) {
    await inShell(`chmod 664 data.sig; umask ${umask}`, '"$0" -q -Y sign -n file -f key data');
    modes.push(statSync(box.path('data.sig')).mode & 0o777);
  }
  expect([modes, (await agentStatus(box)).calls]).toEqual([[0o664, 0o600], 3]);
});

test.each([
  ['ssh-keygen', '-q -Y sign -n file -f key data', 'data.sig'],
  ['gpg', '-bsau ./key.asc data', 'data.asc'],
])('a pipe where %s would put its signature has the call run directly', async (_, args, name) => {
  const { box, inShell } = await withKey();
  box.write('key.asc', await exportSecret(box, await gpgKey(box)));
  await startAgent(box);
  const { stdout } = await inShell(`mkfifo ${name}`, `cat ${name} & "$0" ${args}; wait`);
  expect(stdout).toMatch(/^-----BEGIN (SSH|PGP) SIGNATURE/);
  expect(await agentStatus(box)).toMatchObject({ calls: 0, direct: 1 });
});

test('a large file in the GnuPG home has the call run directly', async () => {
  const { box, inShell } = await withKey();
  await startAgent(box);
  box.write('.gnupg/gpg.conf', '# A comment\n'.repeat(400_000));
  expect((await inShell('', '"$0" -bsau ABCDEF0123456789 < data')).stderr).toContain('ABCDEF0123456789');
  expect(await agentStatus(box)).toMatchObject({ calls: 0, direct: 1 });
});

test("the front tells its caller's groups, and the agent serves only its own", async () => {
  const { box, signFile } = await withKey();
  await startAgent(box);
  await signFile();
  expect(await agentStatus(box)).toMatchObject({ calls: 1, direct: 0 });
  const agent = { limits: {}, groups: [100, 20] };
  const serves = (groups) => canServe(agent, parseConditions(`18 1 1 1 1 1 1 0 ${groups}`));
  expect(['100 20', '20 20 100', '100', '100 20 30', '100 30'].map(serves)).toEqual([true, true, false, false, false]);
});

test('an agent that keysign starts has neither the descriptors nor the scheduling of its caller', async () => {
  const box = sandbox();
  stopAgentAtClose(box);
  const line = 'exec 63> lock 200> lock; flock 200; taskset 1 chrt -b 0 ionice -c 3 "$0" agent start';
  await box.ok('bash', ['-c', line, front]);
  expect((await box.run('flock', ['-n', 'lock', 'true'])).status).toBe(0);
  const pid = String((await agentStatus(box)).pid);
  expect(await box.ok('chrt', ['-p', pid])).toContain('SCHED_OTHER');
  expect(await box.ok('ionice', ['-p', pid])).toContain('none');
  const processors = async (of) => (await box.ok('taskset', ['-p', of])).split(': ')[1];
  expect(await processors(pid)).toBe(await processors(String(process.pid)));
});

test.each(['ulimit -f 0', 'ulimit -t 50', 'ulimit -n 64', 'ulimit -d 2000000'])(
  'an agent that was started under %s serves its like, and gives way to a caller with more room',
  async (limit) => {
    const { box, burst, signFile } = await withKey();
    await until(async () => (await burst(limit)) && (await agentStatus(box)).calls > 0, 'a served call');
    const { pid } = await agentStatus(box);
    await signFile();
    await until(async () => (await burst()) && (await agentStatus(box)).calls > 0, 'another agent');
    expect((await agentStatus(box)).pid).not.toBe(pid);
  },
);

test('a caller is not served at the priority of the one that started the agent', async () => {
  const { box, burst, signFile } = await withKey();
  await until(async () => (await burst('renice -n 19 $$')) && (await agentStatus(box)).running, 'the agent');
  await signFile();
  await until(async () => (await burst()) && (await agentStatus(box)).calls > 0, 'a served call');
  expect(getPriority((await agentStatus(box)).pid)).toBeLessThanOrEqual(Math.max(0, getPriority()));
});

test('a git that hangs holds up only its own caller', async () => {
  const { box, signFile } = await withKey();
  const { pid } = await startAgent(box);
  const git = await box.ok('sh', ['-c', 'command -v git']);
  box.script('slow/git', `: > "$HOME/started"; until [ -e "$HOME/go" ]; do sleep 0.05; done; exec ${git} "$@"`);
  const env = { PATH: `${box.path('slow')}:${box.env.PATH}` };
  const slow = box.run(front, ['-bsau', './key'], { env, input: 'data' });
  await until(() => box.has('started'), 'git');
  await signFile();
  expect(await agentStatus(box)).toMatchObject({ pid, calls: 1 });
  box.write('go', '');
  expect((await slow).stdout).toContain('SSH SIGNATURE');
  expect(await agentStatus(box)).toMatchObject({ pid, calls: 2 });
});

test.each([
  ['', () => {}],
  [', also one that has lost its socket', (box) => rmSync(box.path('keysign/agent.sock'))],
])('stop ends a frozen agent%s', async (_, spoil) => {
  const box = sandbox();
  const { child, done } = box.start(front, ['--agent-serve']);
  await untilAgentRuns(box);
  child.kill('SIGSTOP');
  spoil(box);
  const stopped = await box.call(['agent', 'stop'], { env: { KEYSIGN_TIMEOUT: '0.2' } });
  expect(stopped).toMatchObject({ status: 0, stderr: expect.stringContaining('was killed') });
  expect((await done).signal).toBe('SIGKILL');
  expect(readdirSync(box.path('keysign'))).toEqual([]);
});

test("stop kills no other process that has taken a dead agent's number", async () => {
  const box = sandbox();
  const { child } = box.start('sleep', ['60']);
  box.write(`keysign/.${child.pid}`, '');
  expect((await box.call(['agent', 'stop'])).stderr).toContain('was not running');
  expect([child.signalCode, readdirSync(box.path('keysign'))]).toEqual([null, []]);
});

test('nothing that the agent keeps holds on to the bytes of a private key', async () => {
  const box = sandbox();
  const secrets = [];
  for (const format of ['ssh', 'x509']) {
    const { privateKey } = newKeyPair('ec', { namedCurve: 'P-256' });
    const pem = privateKey.export({ type: 'pkcs8', format: 'pem' });
    const secret = Buffer.from(privateKey.export({ format: 'jwk' }).d, 'base64url');
    secrets.push(secret.toString('hex'), Buffer.from(pem.split('\n')[2]).toString('hex'));
    box.write(format, pem);
    if (format !== 'ssh') box.write(format, pem + (await box.call(['key', 'cert', '--format', format, format])).stdout);
  }
  const exported = await exportSecret(box, await gpgKey(box));
  const { body } = parsePackets(parseArmor(exported).blocks[0].data)[0];
  secrets.push(body.subarray(-30, -2).toString('hex'));
  box.write('openpgp', exported);

  const preload = resolve(ROOT, 'test/support/live-buffers.cjs');
  const { child } = box.start(process.execPath, ['--require', preload, KEYSIGN, '--agent-serve']);
  await untilAgentRuns(box);
  for (const format of ['ssh', 'openpgp', 'x509']) {
    for (const _ of [1, 2])
      expect(await box.run(front, ['-bsau', `./${format}`], { input: 'data' })).toMatchObject({
        status: 0,
        stderr: '',
      });
  }
  expect(await agentStatus(box)).toMatchObject({ calls: 6, direct: 0 });
  child.kill('SIGUSR2');
  await until(() => box.has('live'), 'the dump');
  const live = box.read('live');
  const publicPart = body.subarray(20, 50).toString('hex');
  expect([live.includes(publicPart), secrets.filter((secret) => live.includes(secret))]).toEqual([true, []]);
});
