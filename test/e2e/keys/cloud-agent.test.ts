// What the agent holds of a cloud key between calls: its public half, and fetched tokens.
import { beforeAll, describe, expect, test } from 'vitest';
import { Memo } from '../../../src/agent/memo.js';
import { importPublicKey, sshPublicKey } from '../../../src/index.js';
import { keyCell } from '../../../src/sources/kms/key-cell.js';
import { agentStatus, compileFront, startAgent } from '../../support/agent.js';
import { mockTool } from '../../support/clouds/all.js';
import { newKey } from '../../support/clouds/server.js';
import { box, clouds, KEY, temporary, webIdentity } from '../../support/clouds/with-key.js';
import { describeSshKey, stockSshCheck } from '../../support/ssh.js';

test('a kept public key lasts a minute, and only for its name, endpoint and login', () => {
  let time = 1000;
  const clock = { now: () => time };
  const context = { clock, resident: new Memo().forCall(clock) };
  const place = (name, endpoint, secret) => keyCell(context, name, { endpoint, login: () => ({ madeFrom: [secret] }) });
  place('a', 'b', 'c').keep('key');
  expect(['abc', 'xbc', 'axc', 'abx'].map((parts) => place(...parts).recall())).toEqual(['key', null, null, null]);
  const recallAt = (later) => {
    time = later;
    return place('a', 'b', 'c').recall();
  };
  expect([1059, 1060, 999].map(recallAt)).toEqual(['key', null, null]);
});

test('the agent is given no secret to file a public key under', () => {
  const given = [];
  const cell = (_, name) => void given.push(...name.map(String));
  keyCell({ resident: { cell } }, 'name', { endpoint: 'url', login: () => ({ madeFrom: ['secret.token'] }) });
  expect(given).toEqual(['name', 'url', expect.not.stringContaining('secret.')]);
});

describe('through the agent', () => {
  let front;
  beforeAll(async () => {
    front = await compileFront(box, { sanitized: false });
    await startAgent(box);
  });

  /** Who signed, whether the agent did, and how many requests it took. */
  async function signs(cloud, env, key = 'key') {
    const [{ direct }, asked] = [await agentStatus(box), cloud.requests.length];
    const args = ['-Y', 'sign', '-n', 'file', '-f', cloud.nameOf(key)];
    const { status, stdout, stderr } = await box.run(front, args, { env, input: box.bytes('data') });
    const served = (await agentStatus(box)).direct === direct;
    return {
      by: status === 0 ? await stockSshCheck(box, stdout) : stderr,
      served,
      requests: cloud.requests.length - asked,
    };
  }
  const by = async (key) => (await describeSshKey(box, sshPublicKey(importPublicKey(key)))).fingerprint;

  test.each([
    ['aws', 2],
    ['google', 3],
    ['vault', 2],
  ])('%s costs one request for each signature after the first', async (service, first) => {
    const cloud = clouds[service];
    const signed = { by: await by(KEY), served: true };
    expect(await signs(cloud, cloud.env)).toEqual({ ...signed, requests: first });
    expect(await signs(cloud, cloud.env)).toEqual({ ...signed, requests: 1 });
    expect((await signs(cloud, cloud.login('secret.wrong'))).by).toContain('does not accept');
  });

  test('a key that was replaced or retired is read anew at once', async () => {
    const { vault } = clouds;
    const [second, third] = [newKey('P-256'), newKey('P-256')];
    vault.put('moving', KEY);
    await signs(vault, vault.env, 'moving');
    vault.put('moving', second);
    expect(await signs(vault, vault.env, 'moving')).toMatchObject({ by: await by(second), served: false });
    expect(await signs(vault, vault.env, 'moving')).toMatchObject({ by: await by(second), served: true });
    vault.put('moving', null, { versions: [second, third], oldest: 2 });
    expect((await signs(vault, vault.env, 'moving')).by).toBe(await by(third));
  });

  test('a public key that is paired with a name signs at once after a rotation', async () => {
    const { vault } = clouds;
    const name = vault.nameOf('paired');
    const env = { ...vault.env, GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'keysign.key', GIT_CONFIG_VALUE_0: name };
    const { versions } = vault.put('paired', KEY);
    const byFile = {
      ...vault,
      nameOf: (key) => box.write('paired.pub', `${sshPublicKey(importPublicKey(key))} ${name}`),
    };
    expect(await signs(byFile, env, KEY)).toMatchObject({ by: await by(KEY), served: true });
    versions.push(newKey('P-256'));
    expect((await signs(byFile, env, versions[1])).by).toBe(await by(versions[1]));
  });

  test('a fetched token is kept only as keysign.cacheSeconds allows, for its own caller, and while it lasts', async () => {
    const { azure, aws } = clouds;
    const costs = async (...args) => (await signs(...args)).requests;
    expect([await costs(azure, azure.env), await costs(azure, azure.env)]).toEqual([3, 2]);
    expect((await agentStatus(box)).secrets).toBe(0);

    await box.config({ 'keysign.cacheSeconds': '600' });
    expect([await costs(azure, azure.env), await costs(azure, azure.env)]).toEqual([2, 1]);
    expect((await signs(azure, { AZURE_CLIENT_SECRET: 'secret.wrong' })).by).toContain('is not accepted');
    azure.tokens.clear();
    expect(await signs(azure, azure.env)).toEqual({ by: await by(KEY), served: true, requests: 3 });

    const fetches = async (now) => {
      aws.requests.length = 0;
      await box.call(['key', 'export', aws.nameOf('key')], { env: webIdentity('oidc'), now });
      return aws.requests.filter(({ sent }) => sent.RoleArn).length;
    };
    const pastItsEnd = () => Math.floor(Date.now() / 1000) + aws.lifetime;
    expect([await fetches(), await fetches(), await fetches(pastItsEnd)]).toEqual([1, 0, 1]);
  });

  test("a tool runs in the caller's process, and again for another profile or another sign-in", async () => {
    const { aws } = clouds;
    await box.config({ 'keysign.cacheSeconds': '600' });
    const tool = mockTool(box, aws);
    expect(await signs(aws, tool.env)).toMatchObject({ by: await by(KEY), served: false });
    expect(await signs(aws, tool.env)).toMatchObject({ by: await by(KEY), served: true });
    expect(tool.runs()).toHaveLength(1);
    temporary('.aws/credentials', '[other]\n');
    await signs(aws, { ...tool.env, AWS_PROFILE: 'other' });
    await signs(aws, tool.env);
    expect(tool.runs()).toHaveLength(3);
  });
});
