// keysign.cacheSeconds

import { expect, test } from 'vitest';
import { remembered } from '../../../src/agent/remembered.js';
import { obtainSecret } from '../../../src/host/prompt/secrets.js';
import { processContext } from '../../../src/main.js';
import { lockOn } from '../../../src/sources/file/unlock.js';
import { agentStatus, compileFront, stopAgentAtClose, useAskpass } from '../../support/agent.js';
import { PIN, pkcs11Tool, startTpm, takeLogins, tpmFailures, useTokens } from '../../support/devices.js';
import { exportSecret, gpgKey } from '../../support/gpg.js';
import { KEYSIGN, sandbox, until } from '../../support/sandbox.js';
import { allow, SSH_TYPES, sshKey } from '../../support/ssh.js';
import { issue } from '../../support/x509.js';

async function remembering(answer, seconds = 600) {
  const box = sandbox();
  stopAgentAtClose(box);
  await box.config({ 'keysign.cacheSeconds': String(seconds) });
  const sign = (key, options) => box.call(['sign', '--key', key], options);
  return { box, sign, asked: useAskpass(box, answer) };
}

test.each(['directly', 'through the front'])('a rebase of 20 commits prompts once, %s', async (way) => {
  const { box, asked } = await remembering('secret');
  const key = await sshKey(box, 'key', SSH_TYPES.ed25519, 'secret');
  await allow(box, key);
  await box.git('init', '--quiet');
  await box.ok('sh', ['-c', 'for n in $(seq 0 20); do git commit --quiet --allow-empty -m $n; done']);
  await box.config({
    'gpg.program': way === 'directly' ? KEYSIGN : await compileFront(box),
    'user.signingKey': key.path,
  });
  await box.git('rebase', '--force-rebase', '--gpg-sign', 'HEAD~20');
  expect(asked()).toBe(1);
  expect((await box.call(['log', '--json', '-20'])).stdout.match(/"good"/g)).toHaveLength(20);
  expect(await agentStatus(box)).toMatchObject({ calls: way === 'directly' ? 0 : 19, direct: 0 });
});

test('the agent signs with each kind of opened key file, and has not kept its passphrase', async () => {
  const { box, asked } = await remembering('secret');
  const front = await compileFront(box, { sanitized: false });
  await sshKey(box, 'openssh', SSH_TYPES.rsa, 'secret');
  await issue(box, 'leaf');
  const passphrase = ['--old-passphrase', 'answer', '--new-passphrase', 'answer'];
  await box.ok('puttygen', ['openssh', '-o', 'putty', '--ppk-param', 'passes=1,memory=64', ...passphrase]);
  await box.ok('openssl', 'pkey -in leaf.key -aes256 -passout pass:secret -out pkcs8'.split(' '));
  await box.ok(
    'openssl',
    'pkcs12 -export -in leaf -inkey leaf.key -iter 3000 -passout pass:secret -out pkcs12'.split(' '),
  );
  box.write('openpgp', await exportSecret(box, await gpgKey(box, { passphrase: 'secret' }), { passphrase: 'secret' }));
  const names = ['openssh', 'putty', 'pkcs8', 'pkcs12', 'openpgp'];
  for (const name of names) {
    const signedBy = async () =>
      /SIG_CREATED .* (\S+)/.exec((await box.run(front, ['--status-fd=2', '-bsau', `./${name}`])).stderr)[1];
    expect(await signedBy(), name).toBe(await signedBy());
  }
  expect([asked(), (await agentStatus(box)).calls]).toEqual([names.length, names.length]);
  const context = { ...processContext(KEYSIGN), env: box.env, cwd: box.dir, remembered };
  const { recalled } = await lockOn(context, box.bytes('pkcs12'));
  expect([recalled.includes('secret'), recalled.includes('Example')]).toEqual([false, true]);
});

test('lowering the setting wipes what it no longer allows, with no further call', async () => {
  const { box, sign } = await remembering('secret');
  for (const name of ['one', 'two']) await sshKey(box, name, SSH_TYPES.ed25519, 'secret');
  await box.git('init', '--quiet', 'work');
  await box.config({ 'keysign.cacheSeconds': '600' }, 'work');
  await sign('one');
  await sign('../two', { cwd: 'work' });
  const untilHolds = (count) => until(async () => (await agentStatus(box)).secrets === count, `${count} secrets`);
  await untilHolds(2);
  await box.config({ 'keysign.cacheSeconds': '0' });
  await untilHolds(1);
  await box.config({ 'keysign.cacheSeconds': '1' }, 'work');
  // Its exit takes the copies that cannot be wiped.
  await until(async () => !(await agentStatus(box)).running, 'the end of the agent');
});

test('a passphrase is bound to its key, comes after a given one, and is forgotten on stop', async () => {
  const { box, sign, asked } = await remembering('secret');
  for (const name of ['one', 'two']) await sshKey(box, name, SSH_TYPES.ed25519, 'secret');
  for (const name of ['one', 'one', 'two', 'one']) expect((await sign(name)).status).toBe(0);
  expect(asked()).toBe(2);
  expect((await sign('one', { env: { KEYSIGN_PASSPHRASE: 'wrong' } })).stderr).toMatch(/wrong passphrase/);
  await box.call(['agent', 'stop']);
  await sign('one');
  expect(asked()).toBe(3);
});

test('a wrong one is not kept, a right one only for its time, and none by default', async () => {
  const { box, sign, asked } = await remembering('wrong', 3);
  await sshKey(box, 'key', SSH_TYPES.ed25519, 'secret');
  expect((await sign('key')).status).toBe(2);
  expect((await agentStatus(box)).running).toBe(false);
  box.write('answer', 'secret');
  await sign('key');
  await until(async () => (await agentStatus(box)).secrets === 0, 'the passphrase to be forgotten');
  await box.config({ 'keysign.cacheSeconds': [] });
  await sign('key');
  await sign('key');
  expect(asked()).toBe(6);
  await box.config({ 'keysign.cacheSeconds': '5m' });
  expect((await sign('key')).stderr).toMatch(/not a number of seconds/);
});

test('a PIN that has been changed is sent once, and then asked for again', async () => {
  const { box, sign, asked } = await remembering(PIN);
  await useTokens(box, 'work');
  await pkcs11Tool(box, 'work', '--keypairgen', '--key-type', 'EC:prime256v1', '--label', 'key', '--id', '01');
  const uri = 'pkcs11:token=work;object=key';
  for (let round = 0; round < 2; round++) expect((await sign(uri)).status).toBe(0);
  expect(asked()).toBe(1);
  await pkcs11Tool(box, 'work', '--change-pin', '--new-pin', '987654');
  takeLogins(box);
  expect((await sign(uri)).stderr).toMatch(/wrong PIN.*\n.*forgotten now/);
  box.write('answer', '987654');
  expect((await sign(uri)).status).toBe(0);
  expect([asked(), takeLogins(box).length]).toEqual([2, 2]);
});

test("a TPM key's password is asked for once", async () => {
  const { box, sign, asked } = await remembering('secret');
  await startTpm(box);
  await box.call(['key', 'generate', '--tpm', 'key'], { env: { KEYSIGN_PASSPHRASE: 'secret' } });
  for (let round = 0; round < 2; round++) expect((await sign('key')).status).toBe(0);
  expect([asked(), await tpmFailures(box)]).toEqual([1, 0]);
});

test('a secret that is in use while the agent stops is not kept anew', async () => {
  const { box } = await remembering('secret');
  const context = { ...processContext(KEYSIGN), env: box.env, cwd: box.dir, remembered };
  const request = { kind: 'PIN', subject: 'a token', key: 'token' };
  await (await obtainSecret(context, request)).settle(true);
  const recalled = await obtainSecret(context, request);
  expect(recalled.origin).toMatch(/agent/);
  expect((await obtainSecret(context, request)).origin, 'it is lent to one caller at a time').toBe(null);
  await box.call(['agent', 'stop']);
  await recalled.settle(true);
  expect((await agentStatus(box)).running).toBe(false);
});
