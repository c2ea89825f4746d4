// The ways to each service's credentials, where they may go, and what the agent keeps.
import { createPrivateKey } from 'node:crypto';
import { rmSync } from 'node:fs';
import { beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { Memo } from '../../../src/agent/memo.js';
import { importPublicKey, resolveKey, sign, sshPublicKey } from '../../../src/index.js';
import { keyCell } from '../../../src/sources/kms/key-cell.js';
import { agentStatus, compileFront, startAgent } from '../../support/agent.js';
import { mockTool, startClouds } from '../../support/clouds/all.js';
import { newKey } from '../../support/clouds/server.js';
import { startVault } from '../../support/clouds/vault.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { describeSshKey, stockSshCheck } from '../../support/ssh.js';

const KEY = newKey('P-256');
const ACCOUNT_KEY = newKey('rsa');
let clouds;
const box = sharedSandbox(async () => {
  clouds = await startClouds(box);
  for (const cloud of Object.values(clouds)) cloud.put('key', KEY);
  clouds.google.accountKey = ACCOUNT_KEY;
  box.write('oidc', 'secret.oidc\n');
  box.write('other-oidc', 'secret.other\n');
});
beforeEach(() => {
  for (const { requests } of Object.values(clouds)) requests.length = 0;
});

async function attempt(cloud, env, name = cloud.nameOf('key')) {
  const { status, stdout, stderr } = await box.call(['sign', '--key', name, '--output', '-', 'data'], { env });
  expect(stderr).not.toContain('secret.');
  return status === 0 && stdout.includes('SSH SIGNATURE') ? 'signed' : stderr;
}

function temporary(name, content) {
  onTestFinished(() => rmSync(box.path(name)));
  return box.write(name, content);
}

const webIdentity = (file) => ({ AWS_WEB_IDENTITY_TOKEN_FILE: box.path(file), AWS_ROLE_ARN: clouds.aws.role });

test.each([
  ['aws', 'have expired'],
  ['google', 'have expired'],
  ['vault', 'expired or unknown'],
])('%s takes its variables, and tells wrong ones and expired ones', async (service, expired) => {
  const cloud = clouds[service];
  expect(await attempt(cloud, cloud.login(`${cloud.newToken()}\n`))).toBe('signed');
  expect(await attempt(cloud, cloud.login('secret.wrong'))).toContain('does not accept the credentials from');
  expect(await attempt(cloud, cloud.login(cloud.newToken('expired')))).toContain(expired);
  expect(await attempt(cloud, cloud.login('secret.in\ntwo lines'))).toContain('a character that no header can carry');
});

test.each([
  ['aws', /tried AWS_ACCESS_KEY_ID.*tried AWS_WEB_IDENTITY_TOKEN_FILE.*tried aws: it is not on PATH/s],
  ['google', /tried CLOUDSDK_AUTH.*tried GOOGLE_APPLICATION_CREDENTIALS.*application_default.*tried gcloud/s],
  ['azure', /tried AZURE_CLIENT_SECRET.*tried AZURE_FEDERATED_TOKEN_FILE.*tried az/s],
  ['vault', /tried VAULT_TOKEN.*tried ~\/.vault-token.*vault login/s],
])('%s with no credentials lists what was tried', async (service, list) => {
  expect(await attempt(clouds[service], {})).toMatch(list);
  expect(clouds[service].requests).toEqual([]);
});

test('AWS takes a role for an OIDC token, and half a set of variables leads to no other identity', async () => {
  const { aws } = clouds;
  expect(await attempt(aws, webIdentity('oidc'))).toBe('signed');
  expect(aws.requests).toHaveLength(3);
  expect(await attempt(aws, webIdentity('other-oidc'))).toContain('(InvalidIdentityToken)');
  expect(await attempt(aws, { ...webIdentity('oidc'), AWS_ACCESS_KEY_ID: 'A' })).toContain(
    'AWS_SECRET_ACCESS_KEY is not',
  );
  expect(await attempt(aws, webIdentity('secret.pasted'))).toContain('the file that AWS_WEB_IDENTITY_TOKEN_FILE names');
});

describe("Google's credentials files", () => {
  const url = (path) => clouds.google.url + path;
  const actAs = (account) => ({
    service_account_impersonation_url: url(`/v1/projects/-/serviceAccounts/${account}@app:generateAccessToken`),
  });
  const account = (key) => ({
    type: 'service_account',
    client_email: 'ci@app',
    private_key: key.export({ type: 'pkcs8', format: 'pem' }),
    token_uri: url('/token'),
  });
  const user = (refresh_token) => ({
    type: 'authorized_user',
    client_id: 'id',
    client_secret: 'secret.client',
    refresh_token,
    token_uri: url('/token'),
  });
  const external = (credential_source) => ({
    type: 'external_account',
    audience: 'pool',
    subject_token_type: 'jwt',
    token_url: url('/token'),
    credential_source,
  });
  const fromJob = (token) =>
    external({
      url: url('/oidc'),
      headers: { Authorization: `Bearer ${token}` },
      format: { type: 'json', subject_token_field_name: 'value' },
    });
  const wrapped = (name) => ({
    type: 'impersonated_service_account',
    source_credentials: user('secret.refresh'),
    ...actAs(name),
  });
  const using = (content) =>
    attempt(clouds.google, { GOOGLE_APPLICATION_CREDENTIALS: box.write('google.json', JSON.stringify(content)) });

  test.each([
    ['a service account', () => [account(ACCOUNT_KEY), account(newKey('rsa'))]],
    ['a user', () => [user('secret.refresh'), user('secret.wrong')]],
    ['a token in a file', () => [external({ file: box.path('oidc') }), external({ file: box.path('other-oidc') })]],
    ['a token from a URL', () => [fromJob('secret.job'), fromJob('secret.wrong')]],
    [
      'a token, to act as an account',
      () => ['release', 'other'].map((name) => ({ ...fromJob('secret.job'), ...actAs(name) })),
    ],
    ['a user, to act as an account', () => [wrapped('release'), wrapped('other')]],
  ])('for %s', async (_, files) => {
    const [right, wrong] = files();
    expect(await using(right)).toBe('signed');
    expect(await using(wrong)).toContain('is not accepted at');
  });

  test("gcloud's own is found, with its quota project", async () => {
    temporary(
      '.config/gcloud/application_default_credentials.json',
      JSON.stringify({ ...user('secret.refresh'), quota_project_id: 'bill' }),
    );
    expect(await attempt(clouds.google, {})).toBe('signed');
    expect(clouds.google.requests.at(-1).headers['x-goog-user-project']).toBe('bill');
  });

  test('that are damaged, or want a program or metadata, are refused with nothing asked', async () => {
    expect(await using(external({ executable: { command: 'true' } }))).toContain('leave that to gcloud');
    expect(await using(external({ environment_id: 'aws1', url: url('/oidc') }))).toContain('leave that to gcloud');
    expect(await using({ type: 'other' })).toContain('of a type that keysign does not read');
    expect(await using({ ...account(ACCOUNT_KEY), private_key: 'secret.cut' })).toContain('holds no RSA private key');
    expect(await using('secret.text')).toContain('is not a JSON object');
    expect(clouds.google.requests).toEqual([]);
  });
});

test("Azure takes an application's secret, its certificate, or a federated token", async () => {
  const { azure } = clouds;
  const otherKey = ACCOUNT_KEY.export({ type: 'pkcs8', format: 'pem' });
  box.write('other.key', otherKey);
  const otherCertificate = `${await box.ok('openssl', 'req -x509 -key other.key -subj /CN=other'.split(' '))}\n`;
  for (const [name, right, wrong] of [
    ['AZURE_CLIENT_SECRET', 'secret.client', 'secret.wrong'],
    ['AZURE_FEDERATED_TOKEN_FILE', 'oidc', 'other-oidc'],
    [
      'AZURE_CLIENT_CERTIFICATE_PATH',
      box.write('app.pem', box.read('tls.key') + box.read('tls.pem')),
      box.write('wrong.pem', otherKey + otherCertificate),
    ],
  ]) {
    expect(await attempt(azure, { [name]: right }), name).toBe('signed');
    expect(await attempt(azure, { [name]: wrong }), name).toContain('(AADSTS7000215)');
  }
  const using = (text, AZURE_CLIENT_CERTIFICATE_PASSWORD) =>
    attempt(azure, { AZURE_CLIENT_CERTIFICATE_PATH: box.write('app.pem', text), AZURE_CLIENT_CERTIFICATE_PASSWORD });
  expect(await using(otherCertificate + box.read('tls.pem') + box.read('tls.key'))).toBe('signed');
  expect(await using(otherKey + box.read('tls.pem'))).toContain('no certificate for its private key');
  for (const type of ['pkcs1', 'pkcs8']) {
    const locked = createPrivateKey(box.read('tls.key')).export({
      type,
      format: 'pem',
      cipher: 'aes-256-cbc',
      passphrase: 'secret.word',
    });
    expect(await using(box.read('tls.pem') + locked, 'secret.word'), type).toBe('signed');
    expect(await using(box.read('tls.pem') + locked), type).toContain('that can be opened');
  }
  expect(await attempt(azure, { AZURE_CLIENT_CERTIFICATE_PATH: 'tls.pem' })).toContain('a certificate and its key');
  expect(await attempt(azure, { ...azure.env, AZURE_TENANT_ID: '../x' })).toContain('AZURE_TENANT_ID is neither');
  const tool = mockTool(box, azure);
  box.write('az.json', JSON.stringify({ accessToken: azure.newToken('expired') }));
  expect(await attempt(azure, tool.env)).toContain('the credentials from az have expired');
});

test("Vault takes ~/.vault-token and its own authority, and one server's token never goes to the other", async () => {
  const { vault } = clouds;
  const bao = await startVault(box, { key: box.read('tls.key'), cert: box.read('tls.pem') });
  bao.put('key', KEY);
  const both = { ...vault.env, BAO_ADDR: bao.url, NODE_EXTRA_CA_CERTS: '' };
  expect(await attempt(bao, both, 'openbao://key')).toContain('no credentials for OpenBao');
  const withToken = { ...both, BAO_TOKEN: bao.newToken() };
  expect(await attempt(bao, withToken, 'openbao://key')).toContain('TLS certificate');
  expect(await attempt(bao, { ...withToken, BAO_CACERT: 'tls.pem' }, 'openbao://key')).toBe('signed');
  const alone = { ...withToken, BAO_CACERT: box.write('none.pem', ''), NODE_EXTRA_CA_CERTS: 'tls.pem' };
  expect(await attempt(bao, alone, 'openbao://key')).toContain('only the authorities in BAO_CACERT count');
  expect(vault.requests).toEqual([]);

  const socket = { BAO_ADDR: `unix://${box.path('bao.sock')}`, BAO_TOKEN: vault.newToken() };
  expect(await attempt(vault, socket)).toContain('no credentials for Vault');
  expect(await attempt(vault, { ...socket, ...vault.env })).toBe('signed');

  expect(await attempt(vault, { VAULT_ADDR: '' })).toContain('neither VAULT_ADDR nor BAO_ADDR is set');
  expect(await attempt(vault, { ...vault.env, VAULT_ADDR: 'https://me:secret.word@127.0.0.1' })).toContain(
    'not the URL',
  );
  temporary('.vault-token', `\ufeff${vault.newToken()}\r\n`);
  expect(await attempt(vault, {})).toBe('signed');
});

test('with no HOME, a directory named ~ in the checkout gives no credentials and no endpoint', async () => {
  const { aws, google, vault } = clouds;
  const user = {
    type: 'authorized_user',
    client_id: 'id',
    client_secret: 'secret.client',
    refresh_token: 'secret.refresh',
  };
  box.write(
    '~/.config/gcloud/application_default_credentials.json',
    JSON.stringify({ ...user, token_uri: `${google.url}/token` }),
  );
  box.write('~/.vault-token', vault.newToken());
  box.write('~/.aws/config', '[default]\nregion = eu-west-1\n');
  for (const [cloud, env, words] of [
    [google, {}, 'there are no credentials'],
    [vault, {}, 'there are no credentials'],
    [aws, { ...aws.env, AWS_REGION: '' }, 'no region of AWS is set'],
  ]) {
    expect(await attempt(cloud, { ...env, HOME: undefined })).toContain(words);
    expect(await attempt(cloud, { ...env, HOME: box.path('~') })).toBe('signed');
  }
});

test('a key in keysign.key that has no credentials lists what was tried too', async () => {
  const { vault } = clouds;
  const env = { GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'keysign.key', GIT_CONFIG_VALUE_0: vault.nameOf('key') };
  const name = box.write('key.pub', sshPublicKey(importPublicKey(KEY)));
  expect(await attempt(vault, env, name)).toMatch(/tried VAULT_TOKEN.*vault login/s);
  expect(await attempt(vault, { ...env, ...vault.env }, name)).toBe('signed');
});

describe("a cloud's tool", () => {
  const SECRETS = {
    AWS_SESSION_TOKEN: 'secret.aws',
    AZURE_PASSWORD: 'secret.azure',
    VAULT_TOKEN: 'secret.vault',
    KEYSIGN_PASSPHRASE: 'secret.own',
  };

  test.each([
    ['aws', 'configure export-credentials --format process', ['secret.aws']],
    ['google', 'config config-helper --format=json', null],
    [
      'azure',
      'account get-access-token --output json --resource https://vault.azure.net --tenant tenant',
      ['secret.azure'],
    ],
  ])('for %s runs once, outside the checkout, with no secrets but its own', async (service, args, secrets) => {
    const tool = mockTool(box, clouds[service]);
    const authorities = { NODE_EXTRA_CA_CERTS: undefined, KEYSIGN_EXTRA_CA_CERTS: 'tls.pem' };
    expect(await attempt(clouds[service], { ...tool.env, ...SECRETS, ...authorities })).toBe('signed');
    expect(tool.runs()).toEqual([`${args} in /`]);
    expect(tool.variables().match(/secret\.\w+/g)).toEqual(secrets);
    expect(tool.variables()).toContain(`NODE_EXTRA_CA_CERTS=${box.path('tls.pem')}`);
  });

  test.each([
    ['echo secret.out; echo secret.error >&2; exit 253', /tried AWS_ACCESS_KEY_ID.*tried aws: it exits with 253/s],
    ['echo Token has expired >&2; exit 255', /the sign-in of aws has expired\n.*aws sso login/],
    ['echo secret.out', /the output of aws is not a JSON object/],
    ['exec sleep 30', /aws did not answer/],
  ])('that does `%s` is reported, and not quoted', async (body, words) => {
    const { env } = mockTool(box, clouds.aws, body);
    expect(await attempt(clouds.aws, { ...env, KEYSIGN_TIMEOUT: body.includes('sleep') ? '0.2' : '' })).toMatch(words);
  });
});

test('a signer that lives long fetches a new token when the old one is withdrawn', async () => {
  const { azure } = clouds;
  const signer = await resolveKey(azure.nameOf('key'), { env: { ...box.env, ...azure.env }, cwd: box.dir });
  const signs = async () => stockSshCheck(box, (await sign(box.bytes('data'), signer, { namespace: 'file' })).armored);
  const fetched = () => azure.requests.filter(({ path }) => path.endsWith('/token')).length;
  const fingerprint = await signs();
  expect(fetched()).toBe(1);
  azure.tokens.clear();
  expect([await signs(), fetched()]).toEqual([fingerprint, 2]);
});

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
    await signs(aws, { ...tool.env, AWS_PROFILE: 'other' });
    temporary('.aws/credentials', '[default]\n');
    await signs(aws, tool.env);
    expect(tool.runs()).toHaveLength(3);
  });
});
