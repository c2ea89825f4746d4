// The agents of Windows do not run under Wine, so a mock listens as each of them does.
import { rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { until } from '../support/sandbox.js';
import { sshKey, stockSshCheck } from '../support/ssh.js';
import { windowsUser } from './user.js';

const MOCK = fileURLToPath(new URL('mock-agent.cjs', import.meta.url));
const SIGN = 'keysign sign --key ./public.pub data';

async function userWithPublicKey() {
  const user = windowsUser();
  const { box } = user;
  const { fingerprint } = await sshKey(box, 'held');
  box.write('public.pub', box.read('held.pub'));
  rmSync(box.path('held.pub'));
  async function startAgent(kind, path) {
    const { output, done } = user.start(`node "${user.path(MOCK)}" ${kind} ${path} held`);
    box.onClose(() => {
      box.write('stop', '');
      return done;
    });
    await until(
      () => output().stdout.includes('listening'),
      () => `the agent: ${output().stderr}`,
    );
  }
  const expectSigned = async () => expect(await stockSshCheck(box, box.read('data.sig'))).toBe(fingerprint);
  return { ...user, startAgent, expectSigned };
}

test("OpenSSH's pipe is asked when SSH_AUTH_SOCK is not set", async () => {
  const { ok, startAgent, expectSigned } = await userWithPublicKey();
  await expect(ok(SIGN)).rejects.toThrow(
    /openssh-ssh-agent.*run: sc.exe config ssh-agent start= auto\n.*run: net start ssh-agent\n.*run: ssh-add\n/s,
  );
  await startAgent('pipe', '\\\\.\\pipe\\openssh-ssh-agent');
  await ok(SIGN);
  await expectSigned();
});

test("Git Bash's socket signs, and a file that is no socket is named", async () => {
  const { ok, path, startAgent, expectSigned } = await userWithPublicKey();
  const env = { SSH_AUTH_SOCK: path('agent.1') };
  await expect(ok(SIGN, { env })).rejects.toThrow(/cannot reach the ssh-agent at .*agent\.1: .*no such file/);
  await expect(ok(SIGN, { env: { SSH_AUTH_SOCK: path('data') } })).rejects.toThrow('neither a pipe nor a socket');
  await startAgent('cygwin', 'agent.1');
  await ok(SIGN, { env });
  await expectSigned();
});

test('a Pageant that cannot be reached is an error at once', async () => {
  const { run } = await userWithPublicKey();
  const { status, stderr } = await run(SIGN, { env: { SSH_AUTH_SOCK: 'pageant' } });
  expect(stderr).toMatch(/^keysign: error: .*the ssh-agent at pageant(: | hung up)/);
  expect(status).toBe(2);
});

test('a socket of Git Bash that never answers is given up', async () => {
  const { ok, path, startAgent } = await userWithPublicKey();
  await startAgent('silent', 'agent.1');
  const env = { SSH_AUTH_SOCK: path('agent.1'), KEYSIGN_TIMEOUT: '2' };
  await expect(ok(SIGN, { env })).rejects.toThrow('did not answer within 2 s');
}, 60_000);
