// The ways to each service's credentials, and where they may go.
import { createPrivateKey } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { importPublicKey, resolveKey, sign, sshPublicKey } from '../../../src/index.js';
import { mockTool } from '../../support/clouds/all.js';
import { newKey } from '../../support/clouds/server.js';
import { startVault } from '../../support/clouds/vault.js';
import { ACCOUNT_KEY, attempt, box, clouds, KEY, temporary, webIdentity } from '../../support/clouds/with-key.js';
import { stockSshCheck } from '../../support/ssh.js';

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
  // Vault's address may be that of a proxy which logs in.
  const sent = clouds[service].requests.map(({ headers }) => headers['x-vault-token']);
  expect(sent).toEqual(service === 'vault' ? [undefined] : []);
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
  const member = (client_secret) => ({
    type: 'external_account_authorized_user',
    client_id: 'id',
    client_secret,
    refresh_token: 'secret.refresh',
    token_url: url('/token'),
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
    ['a user of a workforce pool', () => [member('secret.client'), member('secret.wrong')]],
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

  test.each([
    ['a program', () => external({ executable: { command: 'true' } })],
    ['a certificate', () => external({ certificate: { use_default_certificate_config: true } })],
    ["another cloud's identity", () => external({ environment_id: 'aws1', url: url('/oidc') })],
    ['an unknown type', () => ({ type: 'other' })],
    ['an unknown type behind an account', () => ({ ...wrapped('release'), source_credentials: { type: 'other' } })],
  ])('with %s are left to gcloud', async (kind, content) => {
    const { google } = clouds;
    expect(await using(content())).toMatch(/only gcloud reads its kind of login\n.*gcloud: it is not on PATH/);
    expect(google.requests).toEqual([]);
    const tool = mockTool(box, google, `echo ${google.newToken()}`);
    const env = { ...tool.env, GOOGLE_APPLICATION_CREDENTIALS: 'google.json', AWS_SESSION_TOKEN: 'secret.aws' };
    expect(await attempt(google, env)).toBe('signed');
    expect(tool.runs()).toEqual(['auth application-default print-access-token in /']);
    expect(tool.variables()).toContain(`GOOGLE_APPLICATION_CREDENTIALS=${box.path('google.json')}`);
    expect(tool.variables().includes('secret.aws')).toBe(kind.includes('another cloud'));
  });

  test("give way to gcloud's own choice of an identity", async () => {
    const { google } = clouds;
    temporary('.config/gcloud/application_default_credentials.json', JSON.stringify(user('secret.refresh')));
    const acting = { CLOUDSDK_AUTH_IMPERSONATE_SERVICE_ACCOUNT: 'release@app' };
    for (const [env, command] of [
      [acting, 'auth'],
      [{ ...acting, ...google.env }, 'config'],
      [{ CLOUDSDK_AUTH_ACCESS_TOKEN_FILE: 'token' }, 'config'],
      [{ CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE: 'other.json' }, 'config'],
    ]) {
      expect(await attempt(google, env)).toContain(`${Object.keys(env)[0]}: only gcloud follows it`);
      const tool = mockTool(box, google, command === 'auth' ? `echo ${google.newToken()}` : undefined);
      expect(await attempt(google, { ...env, ...tool.env })).toBe('signed');
      expect(tool.runs()[0].split(' ')[0]).toBe(command);
    }
    expect(google.requests.filter(({ path }) => path === '/token')).toEqual([]);
  });

  test('that are damaged are refused with nothing asked', async () => {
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
  expect(await attempt(bao, { ...both, BAO_CACERT: 'tls.pem' }, 'openbao://key')).toContain(
    'no credentials for OpenBao',
  );
  expect(bao.requests.map(({ headers }) => headers['x-vault-token'])).toEqual([undefined]);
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
