import { randomBytes } from 'node:crypto';
import {
  chmodSync,
  chownSync,
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  utimesSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { resolve } from 'node:path';
import { expect, test } from 'vitest';
import { encodeFrame, FRAME, onFrames } from '../../../src/agent/frames.js';
import { agentStatus, compileFront, startAgent, stopAgentAtClose, useAskpass } from '../../support/agent.js';
import { EMAIL, ROOT, sandbox, sharedSandbox, until } from '../../support/sandbox.js';
import { allow, faultyAgent, SSH_TYPES, sshKey, stockSshCheck, stockSshSignature } from '../../support/ssh.js';

let front;
sharedSandbox(async (box) => {
  front = await compileFront(box);
});

const SIGN = ['-q', '-Y', 'sign', '-n', 'file', '-f', 'key'];
const VERIFY = ['-Y', 'verify', '-n', 'file', '-f', 'allowed', '-I', EMAIL, '-s', 'signature'];

async function withKey() {
  const box = sandbox();
  const key = await sshKey(box);
  const expectSigns = async (data = box.bytes('data'), program = front) => {
    const { stdout, stderr, status } = await box.run(program, SIGN, { input: data });
    expect({ stderr, status }).toEqual({ stderr: '', status: 0 });
    expect(await stockSshCheck(box, stdout, { data })).toBe(key.fingerprint);
  };
  async function untilStarted() {
    const signs = () => box.run(front, SIGN, { input: '' });
    await until(async () => (await agentStatus(box)).running || !(await signs()), 'the agent');
    return agentStatus(box);
  }
  stopAgentAtClose(box);
  return { box, key, expectSigns, untilStarted };
}

test('it starts with no secret in its environment, serves, and stops', async () => {
  const { box, expectSigns, untilStarted } = await withKey();
  expect(await box.call(['agent', 'status'])).toMatchObject({ status: 1, stdout: 'the agent is not running\n' });
  box.env.KEYSIGN_PASSPHRASE = 'hunter2';
  const { pid, calls } = await untilStarted();
  await expectSigns();
  expect((await agentStatus(box)).calls).toBe(calls + 1);
  expect(readFileSync(`/proc/${pid}/environ`, 'utf8')).not.toContain('hunter2');
  await box.call(['agent', 'stop']);
  expect(readdirSync(box.path('keysign')).filter((name) => name !== 'calls')).toEqual([]);
});

test('it leaves when idle', async () => {
  const box = sandbox();
  box.env.KEYSIGN_AGENT_IDLE = '0.5';
  const { done } = box.start(resolve(ROOT, 'bin/keysign.js'), ['--agent-serve']);
  expect(await done).toMatchObject({ status: 0, stderr: '' });
  expect(readdirSync(box.path('keysign'))).toEqual([]);
});

test('it is replaced when the installation changes', async () => {
  const { box, expectSigns, untilStarted } = await withKey();
  for (const part of ['bin', 'dist/program'])
    cpSync(resolve(ROOT, part), box.path(`install/${part}`), { recursive: true });
  await box.ok('install/bin/keysign.js', ['agent', 'start']);
  const { pid } = await agentStatus(box);
  utimesSync(box.path('install/dist/program/main.cjs'), 0, 0);
  await expectSigns();
  expect((await untilStarted()).pid).not.toBe(pid);
});

test('killed in mid-call, it leaves the call to run directly; its stale socket is then replaced', async () => {
  const { box, key, expectSigns, untilStarted } = await withKey();
  const { pid } = await startAgent(box);
  const data = randomBytes(1 << 20);
  const { child, done } = box.start(front, SIGN);
  // The write ends only once the front reads, which it does when the agent has asked for the input.
  await new Promise((written) => child.stdin.write(data, written));
  process.kill(pid, 'SIGKILL');
  child.stdin.end();
  expect(await stockSshCheck(box, (await done).stdout, { data })).toBe(key.fingerprint);
  expect(box.has('keysign/agent.sock')).toBe(true);
  const { calls } = await untilStarted();
  await expectSigns();
  expect((await agentStatus(box)).calls).toBe(calls + 1);
});

/** A mock of a faulty agent, or of another user's. It answers each call with these bytes. */
async function scriptedAgent(box, answer, directory = 'keysign') {
  mkdirSync(box.path(directory), { mode: 0o700, recursive: true });
  let reached = 0;
  const server = createServer((socket) => {
    reached++;
    onFrames(
      socket.on('error', () => {}),
      () => socket.end(answer),
    );
  });
  await new Promise((ready) => server.listen(box.path(`${directory}/agent.sock`), ready));
  box.onClose(() => server.close());
  return () => reached;
}

test.each([
  ['open to others', (path) => chmodSync(path, 0o755), /others can enter/],
  // Only root can give a directory away. For anybody else, a link stands in for it.
  [
    "another user's",
    (path) => (process.getuid() === 0 ? chownSync(path, 65534, 65534) : linkInstead(path)),
    /not a directory of your own/,
  ],
  ['a link', linkInstead, /not a directory of your own/],
])('a socket directory that is %s is not used', async (_, spoil, reason) => {
  const { box, expectSigns } = await withKey();
  const reached = await scriptedAgent(box, encodeFrame(FRAME.result, Buffer.of(0)));
  await spoil(box.path('keysign'), box);
  await expectSigns();
  for (const args of [['agent', 'status'], ['--agent-serve']])
    expect(await box.keysign(args)).toMatchObject({ status: 2, stderr: expect.stringMatching(reason) });
  expect(reached()).toBe(0);
});

function linkInstead(path) {
  renameSync(path, `${path}.real`);
  symlinkSync(`${path}.real`, path);
}

const result = (...parts) => encodeFrame(FRAME.result, Buffer.concat([Buffer.of(0), ...parts]));
test.each([
  ['half an answer', result(encodeFrame(1, 'output')).subarray(0, -2)],
  ['an empty answer', encodeFrame(FRAME.result)],
  ['a write that overruns its frame', result(encodeFrame(1, 'first'), Buffer.of(1, 255, 255, 255, 255))],
  ['a write to another descriptor', result(encodeFrame(7, 'output'))],
  ['an endless frame', Buffer.of(FRAME.result, 255, 255, 255, 255)],
  ['a frame of an unknown type', encodeFrame(0x7a)],
])('after %s, the front runs the call directly', async (_, answer) => {
  const { box, expectSigns } = await withKey();
  const reached = await scriptedAgent(box, answer);
  await expectSigns();
  expect(reached()).toBe(1);
});

test('a huge input, a prompt, a descriptor and a command run directly, with the input whole', async () => {
  const { box, key, expectSigns } = await withKey();
  await startAgent(box);
  const data = randomBytes(9 << 20);
  await expectSigns(data);
  box.write('large', data);
  const inShell = async (line) => (await box.run('bash', ['-c', line, front])).stdout;
  for (const line of [`"$0" ${SIGN.join(' ')} < large`, `"$0" ${SIGN.join(' ')} large && cat large.sig`])
    expect(await stockSshCheck(box, await inShell(line), { data })).toBe(key.fingerprint);
  expect(await stockSshCheck(box, await inShell('"$0" -Y sign -n file -f <(cat key) < data'))).toBe(key.fingerprint);
  expect(await inShell('"$0" --status-fd 3 -bsau ./key < data 3>&1 >/dev/null')).toContain('SIG_CREATED');
  const locked = await sshKey(box, 'locked', SSH_TYPES.ed25519, 'secret');
  const asked = useAskpass(box, 'secret');
  expect(await stockSshCheck(box, await inShell('cat data | "$0" -Y sign -n file -f locked'))).toBe(locked.fingerprint);
  expect(asked()).toBe(1);
  expect(await inShell('"$0" key export key')).toContain(key.line);
  expect(await agentStatus(box)).toMatchObject({ calls: 0, direct: 6 });
});

test('32 callers at once each get their own directory, settings, environment and input', async () => {
  const box = sandbox();
  await startAgent(box);
  const callers = [];
  for (let index = 0; index < 32; index++) {
    const [cwd, data] = [`r${index}`, `payload ${index}`];
    await box.git('init', '--quiet', '--template=', cwd);
    const key = await sshKey(box, `${cwd}/key`);
    box.write(`${cwd}/.git/config`, `[user]\nsigningKey = ${index % 2 ? './key' : 'env:KEY'}\n`);
    callers.push({ key, data, options: { cwd, input: data, env: index % 2 ? {} : { KEY: box.read(key.path) } } });
  }
  const results = await Promise.all(callers.map(({ options }) => box.run(front, ['-bsau', ''], options)));
  for (const [index, { key, data }] of callers.entries())
    expect(await stockSshCheck(box, results[index].stdout, { namespace: 'git', data })).toBe(key.fingerprint);
  expect(await agentStatus(box)).toMatchObject({ calls: 32, direct: 0 });
});

test('a stalled caller and a stalled ssh-agent hold nobody else up', async () => {
  const { box, key, expectSigns } = await withKey();
  await startAgent(box);
  const stalled = box.start(front, SIGN);
  let reached = false;
  const { env } = await faultyAgent(box, () => {
    reached = true;
  });
  box.start(front, [...SIGN.slice(0, -1), 'key.pub'], { env });
  await until(() => reached, 'the call to the ssh-agent');
  await expectSigns();
  stalled.child.stdin.end(box.bytes('data'));
  expect(await stockSshCheck(box, (await stalled.done).stdout)).toBe(key.fingerprint);
  expect((await agentStatus(box)).calls).toBe(2);
});

test("each caller's time zone counts", async () => {
  const { box, key } = await withKey();
  await startAgent(box);
  box.write('signature', await stockSshSignature(box, key.path));
  box.write('allowed', `${EMAIL} valid-after="20300101120000" ${key.line}\n`);
  const statusIn = async (TZ) =>
    (await box.run(front, [...VERIFY, '-Overify-time=20300101120000Z'], { input: box.bytes('data'), env: { TZ } }))
      .status;
  expect([await statusIn('Asia/Tokyo'), await statusIn('America/New_York'), await statusIn('Asia/Tokyo')]).toEqual([
    0, 255, 0,
  ]);
  expect((await agentStatus(box)).calls).toBe(3);
});

test('an edit to a trust, revocation, key or config file counts from the next call on', async () => {
  const { box, key, expectSigns } = await withKey();
  await startAgent(box);
  await allow(box, key);
  box.write('signature', await stockSshSignature(box, key.path, { namespace: 'git' }));
  box.write('revoked', key.line);
  mkdirSync(box.path('work/below'), { recursive: true });
  const revoking = `[keysign]\nrevoked = ${box.path('revoked')}\n`;
  const isGood = async () => {
    const args = ['--status-fd=1', '--verify', box.path('signature'), box.path('data')];
    return (await box.run(front, args, { cwd: 'work/below' })).stdout.includes('TRUST_FULLY');
  };
  const flips = async (change, undo) => {
    expect(await isGood()).toBe(true);
    await change();
    expect(await isGood()).toBe(false);
    await undo();
  };
  const byFile = (name) =>
    flips(
      () => box.write(name, revoking),
      () => rmSync(box.path(name)),
    );
  await flips(
    () => box.write('allowed', ''),
    () => allow(box, key),
  );
  await byFile('.config/git/config');
  await box.config({ 'include.path': 'absent' });
  await byFile('absent');
  await flips(
    () => box.git('init', '--quiet', 'work').then(() => box.write('work/.git/config', revoking)),
    () => box.write('work/.git/config', '[include]\npath = ../extra\n'),
  );
  await byFile('work/extra');
  await box.config({ 'includeIf.onbranch:strict.path': box.write('strict', revoking) });
  const checkOut = (branch) => box.git('-C', 'work', 'symbolic-ref', 'HEAD', `refs/heads/${branch}`);
  await flips(
    () => checkOut('strict'),
    () => checkOut('main'),
  );
  box.write('dot/git/config', '[include]\npath = ../common\n');
  box.write('dot/common', '[include]\npath = local\n');
  rmSync(box.path('.config/git'), { recursive: true });
  symlinkSync(box.path('dot/git'), box.path('.config/git'));
  await byFile('dot/local');
  await box.config({ 'keysign.revoked': box.write('later', '') });
  await flips(
    () => box.write('later', key.line),
    () => {},
  );

  await expectSigns();
  const other = await sshKey(box, 'other');
  box.write('key', box.read('other'));
  expect(await stockSshCheck(box, (await box.run(front, SIGN, { input: box.bytes('data') })).stdout)).toBe(
    other.fingerprint,
  );
  expect((await agentStatus(box)).direct).toBe(0);
});

test('a front that is killed while it feeds a direct call leaves no signature over the cut input', async () => {
  const { box } = await withKey();
  await startAgent(box);
  const { child, done } = box.start(front, SIGN);
  // Only the direct call takes more than the front can hold.
  await new Promise((written) => child.stdin.write(randomBytes(9 << 20), written));
  child.kill('SIGKILL');
  expect(await done).toMatchObject({ stdout: '', stderr: expect.stringMatching(/cut short/) });
});

test('an agent that hangs loses its socket', async () => {
  const box = sandbox();
  const { pid } = await startAgent(box);
  process.kill(pid, 'SIGSTOP');
  const { stderr } = await box.call(['agent', 'status'], { env: { KEYSIGN_TIMEOUT: '0.2' } });
  process.kill(pid, 'SIGKILL');
  expect(stderr).toMatch(/did not answer/);
  expect(box.has('keysign/agent.sock')).toBe(false);
});
