// A setting of a service's own tool is followed, or is an error that names it.
import { mkdirSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { processContext } from '../../../src/main.js';
import { endpointOf } from '../../../src/sources/kms/aws/place.js';
import { googleLogin } from '../../../src/sources/kms/google/credentials.js';
import { googleEndpoint } from '../../../src/sources/kms/google/properties.js';
import { serverOf, urlOf, VAULT } from '../../../src/sources/kms/vault/server.js';
import { mockTool } from '../../support/clouds/all.js';
import { startAws } from '../../support/clouds/aws.js';
import { serve } from '../../support/clouds/server.js';
import { startVault } from '../../support/clouds/vault.js';
import { attempt, box, clouds, KEY, temporary, webIdentity } from '../../support/clouds/with-key.js';
import { KEYSIGN } from '../../support/sandbox.js';

/** For the functions that only work out an address. Nothing is sent to one that is not a mock's. */
const contextWith = (env) => ({ ...processContext(KEYSIGN), cwd: box.dir, env: { HOME: box.dir, ...env } });
const serverTls = () => ({ key: box.read('tls.key'), cert: box.read('tls.pem') });
const NO_EXTRA = { NODE_EXTRA_CA_CERTS: '' };

async function withKey(starting) {
  const cloud = await starting;
  cloud.put('key', KEY);
  return Object.assign(cloud, { env: { ...cloud.place, ...cloud.login(cloud.newToken()) } });
}

describe('AWS', () => {
  const config = (text) => ({ AWS_CONFIG_FILE: box.write('aws-config', text) });
  const FIPS = { AWS_USE_FIPS_ENDPOINT: 'true' };

  test.each([
    ['kms', 'eu-west-1', {}, '', 'kms.eu-west-1.amazonaws.com'],
    ['kms', 'us-east-1', FIPS, '', 'kms-fips.us-east-1.amazonaws.com'],
    ['sts', 'us-east-1', {}, 'use_fips_endpoint = True', 'sts-fips.us-east-1.amazonaws.com'],
    ['kms', 'us-east-1', { AWS_USE_FIPS_ENDPOINT: 'false' }, 'use_fips_endpoint = true', 'kms.us-east-1.amazonaws.com'],
    ['sts', 'us-gov-west-1', FIPS, '', 'sts.us-gov-west-1.amazonaws.com'],
    ['kms', 'us-east-1', FIPS, 'use_dualstack_endpoint = true', 'kms-fips.us-east-1.api.aws'],
    ['kms', 'us-isob-east-1', {}, '', 'kms.us-isob-east-1.sc2s.sgov.gov'],
    ['kms', 'us-east-1', FIPS, 'endpoint_url = https://own.example', 'own.example'],
    [
      'kms',
      'eu-west-1',
      { AWS_ENDPOINT_URL: 'https://own.example' },
      'ignore_configured_endpoint_urls = true',
      'kms.eu-west-1.amazonaws.com',
    ],
  ])('%s in %s with %j and "%s" is at %s', (service, region, env, line, host) => {
    const context = contextWith({ ...env, ...config(`[default]\n${line}\n`) });
    expect(endpointOf(context, service, region)).toBe(`https://${host}`);
  });

  test.each([
    ['services = s\n[services s]\nendpoint_url = https://other.example', 'own'],
    ['services = s\n[services "s"]\nKMS =\n  endpoint_url = https://other.example', 'other'],
    ['services = s\n[services s]\nkms =\n  ENDPOINT_URL = https://other.example', 'own'],
    ['[ default ]\nendpoint_url = https://other.example', 'own'],
    ['[profile  "default" ]\nendpoint_url: https://other.example', 'other'],
    ['; remark\n\nany.odd name = a\n  [and more]\ns3 =\n  endpoint_url = https://other.example', 'own'],
  ])('%j after the endpoint of a profile leads to the %s one', (lines, host) => {
    const context = contextWith(config(`[default]\nendpoint_url = https://own.example\n${lines}\n`));
    expect(endpointOf(context, 'kms', 'eu-west-1')).toBe(`https://${host}.example`);
  });

  test.each([
    ['[default]\n[profile other\nregion = us-east-1', {}, 'line 2 of'],
    ['[default]\nuse_fips_endpoint secret.true', {}, 'line 2 of'],
    ['use_fips_endpoint = true\n[default]', {}, 'line 1 of'],
    ['[default]\nkms =\n  endpoint_url = https://other.example', {}, "profile's kms asks for"],
    ['', { AWS_CONFIG_FILE: '$HOME/config' }, 'AWS_CONFIG_FILE asks for'],
    ['', { AWS_SHARED_CREDENTIALS_FILE: '~ci/credentials' }, 'AWS_SHARED_CREDENTIALS_FILE asks for'],
    ['', { AWS_REGION: 'fips-us-east-1' }, 'AWS_REGION does not give a region'],
  ])('%j with %j is an error, and is not passed over', async (text, env, words) => {
    const { aws } = clouds;
    expect(await attempt(aws, { ...aws.env, ...config(text), ...env })).toContain(words);
    expect(aws.requests).toEqual([]);
  });

  test('the tool gets whole paths, and other values as they are', async () => {
    const tool = mockTool(box, clouds.aws);
    const others = { AWS_SDK_LOAD_CONFIG: '1', AWS_VAULT_MOUNT_PATH: 'aws' };
    expect(await attempt(clouds.aws, { ...tool.env, ...others, AWS_CONFIG_FILE: 'own' })).toBe('signed');
    for (const entry of Object.entries({ ...others, AWS_CONFIG_FILE: box.path('own') }))
      expect(tool.variables()).toContain(entry.join('='));
  });

  test('a profile or a services section that is not there is named, with nothing asked', async () => {
    const { aws } = clouds;
    expect(await attempt(aws, { ...aws.env, AWS_PROFILE: 'gone' })).toContain('AWS_PROFILE names a profile that');
    expect(await attempt(aws, { ...aws.env, ...config('[default]\nservices = gone') })).toContain('names no section');
    expect(aws.requests).toEqual([]);
  });

  test("a profile's role comes after keys in variables, and before a web identity", async () => {
    const { aws } = clouds;
    const env = { ...config('[profile ci]\nrole_arn = other\nsource_profile = base\n'), AWS_PROFILE: 'ci' };
    expect(await attempt(aws, { ...env, ...webIdentity('oidc') })).toContain('role_arn: only aws follows it');
    const tool = mockTool(box, aws);
    expect(await attempt(aws, { ...env, ...tool.env, ...aws.env })).toBe('signed');
    expect(tool.runs()).toEqual([]);
    expect(await attempt(aws, { ...env, ...tool.env, ...webIdentity('oidc'), AWS_DEFAULT_PROFILE: '' })).toBe('signed');
    expect(aws.requests.filter(({ sent }) => sent.RoleArn)).toEqual([]);
    expect(tool.variables()).toContain('AWS_CLI_AUTO_PROMPT=off');
    expect(tool.variables()).not.toContain('AWS_DEFAULT_PROFILE');
  });

  test('version 1 of the tool is named', async () => {
    const { env } = mockTool(box, clouds.aws, 'echo argument subcommand: Invalid choice >&2; exit 2');
    expect(await attempt(clouds.aws, env)).toContain('needs version 2');
  });

  test("a profile's ca_bundle has the only authorities", async () => {
    const aws = await withKey(startAws(box, serverTls()));
    const bundle = (path) => config(`[default]\nca_bundle = ${path}\n`);
    expect(await attempt(aws, { ...aws.env, ...NO_EXTRA, ...bundle(box.write('a b.pem', box.read('tls.pem'))) })).toBe(
      'signed',
    );
    expect(await attempt(aws, { ...aws.env, ...bundle('data') })).toContain("in the AWS profile's ca_bundle count");
    expect(await attempt(aws, { ...aws.env, ...NO_EXTRA, REQUESTS_CA_BUNDLE: 'tls.pem' })).toBe('signed');
  });
});

describe('Google', () => {
  test("gcloud's active configuration gives the endpoint and a proxy", async () => {
    const { google } = clouds;
    const proxy = await serve(box, () => [404, '']);
    box.write('gcloud/active_config', 'work');
    const lines = `[api_endpoint_overrides]\ncloudkms = ${google.url}/\n[proxy]\naddress = 127.0.0.1\nport = ${new URL(proxy.url).port}\n`;
    box.write('gcloud/configurations/config_work', lines);
    const own = { CLOUDSDK_CONFIG: 'gcloud', CLOUDSDK_API_ENDPOINT_OVERRIDES_CLOUDKMS: undefined };
    expect(googleEndpoint(contextWith(own))).toBe(google.url);
    const env = { ...google.env, CLOUDSDK_CONFIG: 'gcloud' };
    await attempt(google, env);
    expect([proxy.requests.length, google.requests.length]).toEqual([1, 0]);
    expect(await attempt(google, { ...env, CLOUDSDK_PROXY_TYPE: 'socks5' })).toContain("gcloud's proxy/address");
    expect(await attempt(google, { ...env, CLOUDSDK_PROXY_ADDRESS: '' })).toBe('signed');
  });

  test.each([
    ['GOOGLE_API_USE_CLIENT_CERTIFICATE', 'true'],
    ['GOOGLE_API_USE_MTLS_ENDPOINT', 'always'],
    ['CLOUDSDK_CONTEXT_AWARE_USE_CLIENT_CERTIFICATE', 'True'],
  ])('%s=%s is an error', async (name, value) => {
    const { google } = clouds;
    expect(await attempt(google, { ...google.env, [name]: value })).toContain(`${name} asks for`);
    expect(await attempt(google, { ...google.env, [name]: 'false' })).toBe('signed');
  });

  test('another universe needs its endpoint named', () => {
    for (const name of ['GOOGLE_CLOUD_UNIVERSE_DOMAIN', 'CLOUDSDK_CORE_UNIVERSE_DOMAIN']) {
      expect(() => googleEndpoint(contextWith({ [name]: 'cloud.example' }))).toThrow(`${name} asks for`);
      expect(googleEndpoint(contextWith({ [name]: 'googleapis.com' }))).toBe('https://cloudkms.googleapis.com');
    }
    const file = {
      type: 'service_account',
      client_email: 'ci@app',
      private_key: 'x',
      universe_domain: 'cloud.example',
    };
    const env = { GOOGLE_APPLICATION_CREDENTIALS: box.write('universe.json', JSON.stringify(file)) };
    expect(() => googleLogin(contextWith(env))).toThrow('the universe_domain in');
    expect(() => googleLogin(contextWith({ ...env, ...clouds.google.place }))).toThrow('"token_uri"');
  });
});

describe('Azure', () => {
  const signedInAs = (name, tenantId) => {
    const subscriptions = [{ tenantId: 'idle' }, { isDefault: true, tenantId, user: { name } }];
    box.write('az/azureProfile.json', `\ufeff${JSON.stringify({ subscriptions })}`);
    return { AZURE_CONFIG_DIR: 'az' };
  };
  const MANAGED = `case "$*" in *--tenant*) echo "Tenant shouldn't be specified" >&2; exit 1;; esac; cat "$HOME/az.json"`;

  test('a managed identity serves for its own tenant, and for no other', async () => {
    const { env } = mockTool(box, clouds.azure, MANAGED);
    const within = (tenant) => attempt(clouds.azure, { ...env, ...signedInAs('systemAssignedIdentity', tenant) });
    expect(await within('TENANT')).toBe('signed');
    expect(await within('other')).toContain("AZURE_TENANT_ID is not the id of this account's tenant");
  });

  test.each([
    ['dev', 'me', 'az'],
    ['AzureCliCredential', 'me', 'az'],
    ['prod', 'me', 'secret'],
    ['WorkloadIdentityCredential', 'me', 'nothing'],
    ['ManagedIdentityCredential', 'me', 'nothing'],
    ['ManagedIdentityCredential', 'userAssignedIdentity', 'az'],
  ])('AZURE_TOKEN_CREDENTIALS=%s, with az signed in as %s, takes %s', async (AZURE_TOKEN_CREDENTIALS, user, taken) => {
    const { azure } = clouds;
    const tool = mockTool(box, azure);
    const said = await attempt(azure, { ...azure.env, ...tool.env, ...signedInAs(user), AZURE_TOKEN_CREDENTIALS });
    expect(said).toContain(taken === 'nothing' ? 'AZURE_TOKEN_CREDENTIALS rules out' : 'signed');
    expect(tool.runs()).toHaveLength(taken === 'az' ? 1 : 0);
  });

  test("a user's password and a regional authority are errors, and lead to no other login", async () => {
    const { azure } = clouds;
    const { env } = mockTool(box, azure);
    expect(await attempt(azure, { ...env, AZURE_USERNAME: 'me', AZURE_PASSWORD: 'secret.word' })).toContain(
      'AZURE_USERNAME asks',
    );
    expect(await attempt(azure, { ...azure.env, AZURE_REGIONAL_AUTHORITY_NAME: 'westus' })).toContain('_NAME asks');
    expect(azure.requests).toEqual([]);
  });
});

describe('Vault', () => {
  const tokensSent = () => clouds.vault.requests.map(({ headers }) => headers['x-vault-token']);

  test.each([
    ['vault', 'hashivault', '.vault', {}],
    ['vault', 'hashivault', 'vault.hcl', { VAULT_CONFIG_PATH: 'vault.hcl' }],
    ['bao', 'openbao', '.bao', {}],
    ['bao', 'openbao', 'bao.hcl', { BAO_CONFIG_PATH: 'bao.hcl' }],
  ])('%s is asked for the token of a helper, for %s and %s', async (program, scheme, file, env) => {
    const { vault } = clouds;
    const [name, token] = [`${scheme}://key`, vault.newToken()];
    temporary('.vault-token', vault.newToken());
    temporary(file, 'token_helper = "/opt/helper"\n');
    expect(await attempt(vault, env, name)).toContain(`${program}: it is not on PATH`);
    const printing = (text) => mockTool(box, { tool: program, toolOutput: () => '' }, `echo ${text}`);
    expect(await attempt(vault, { ...env, ...printing('').env }, name)).toContain('the token helper in');
    const tool = printing(token);
    expect(await attempt(vault, { ...env, ...tool.env }, name)).toBe('signed');
    expect(tool.runs()).toEqual(['print token in /']);
    expect(tokensSent()).toEqual([undefined, token, token]);
    box.write(file, '# token_helper = "/opt/helper"\n');
    expect(await attempt(vault, env, name)).toBe('signed');
  });

  test('settings that are named and cannot be read are left to the tool, and ~/.vault-token is not sent', async () => {
    temporary('.vault-token', clouds.vault.newToken());
    for (const VAULT_CONFIG_PATH of [box.dir, 'gone'])
      expect(await attempt(clouds.vault, { VAULT_CONFIG_PATH })).toContain('vault: it is not on PATH');
    expect(tokensSent()).toEqual([]);
  });

  test("BAO_TOKEN_PATH takes the place of ~/.vault-token, and bao gets no other server's token", async () => {
    const { vault } = clouds;
    const env = { BAO_ADDR: vault.url, VAULT_ADDR: clouds.aws.url, VAULT_TOKEN: 'secret.other', BAO_TOKEN_PATH: 'own' };
    temporary('.vault-token', vault.newToken());
    expect(await attempt(vault, env, 'openbao://key')).toContain('BAO_TOKEN_PATH names: there is no token');
    const token = box.read(box.write('own', vault.newToken()));
    expect(await attempt(vault, env, 'openbao://key')).toBe('signed');
    expect(tokensSent()).toEqual([undefined, token, token]);
    temporary('.bao', '{"token_helper": "/opt/helper"}');
    const tool = mockTool(box, { tool: 'bao', toolOutput: () => '' }, `echo ${token}`);
    expect(await attempt(vault, { ...env, ...tool.env }, 'openbao://key')).toBe('signed');
    expect(tool.variables()).not.toContain('secret.other');
  });

  test.each(['VAULT_ADDR', 'VAULT_AGENT_ADDR', 'BAO_AGENT_ADDR'])(
    '%s may be the socket of a proxy that logs in',
    async (name) => {
      const proxy = await withKey(startVault(box, undefined, box.path(`${name}.sock`)));
      const env = { ...(name.startsWith('BAO') && { VAULT_ADDR: '' }), [name]: proxy.url };
      expect(await attempt(proxy, env)).toContain(`if ${name} is a proxy that logs in`);
      proxy.proxyToken = proxy.newToken();
      expect(await attempt(proxy, env)).toBe('signed');
      expect(clouds.vault.requests).toEqual([]);
    },
  );

  test('its own HTTP proxy and further headers are used, and SRV records are an error', async () => {
    const { vault } = clouds;
    const proxy = await serve(box, () => [404, '']);
    await attempt(vault, { ...vault.env, VAULT_PROXY_ADDR: proxy.url, NO_PROXY: '*' });
    expect([proxy.requests.length, vault.requests.length]).toEqual([1, 0]);
    expect(await attempt(vault, { ...vault.env, VAULT_HEADERS: '{"X-Gate":"a"}', VAULT_MFA: 'totp:1' })).toBe('signed');
    expect(vault.requests[0].headers).toMatchObject({ 'x-gate': 'a', 'x-vault-mfa': 'totp:1' });
    for (const VAULT_HEADERS of ['secret.text', '{"X-Vault-Token":"secret.other"}', '{"a b":"c"}', '{"a":1}'])
      expect(await attempt(vault, { ...vault.env, VAULT_HEADERS })).toContain('VAULT_HEADERS is not a JSON object');
    const address = (VAULT_ADDR) => urlOf(serverOf(contextWith({ VAULT_ADDR, VAULT_SRV_LOOKUP: '1' }), VAULT));
    expect(() => address('https://vault.example')).toThrow('VAULT_SRV_LOOKUP asks for');
    expect(address(vault.url)).toBe(vault.url);
  });

  describe.each(['VAULT', 'BAO'])('TLS under %s_', (prefix) => {
    let server;
    const using = (settings, more) => {
      const all = { CLIENT_CERT: 'tls.pem', CLIENT_KEY: 'tls.key', ...settings };
      const own = Object.entries(all).map(([name, value]) => [`${prefix}_${name}`, value]);
      return attempt(server, { ...server.env, ...NO_EXTRA, ...Object.fromEntries(own), ...more });
    };
    beforeAll(async () => {
      server = await withKey(startVault(box, { ...serverTls(), requestCert: true, ca: box.read('tls.pem') }));
      box.write('authorities/inner/one.pem', box.read('tls.pem'));
      mkdirSync(box.path('none'), { recursive: true });
    });

    test('takes each way to name authorities', async () => {
      const pem = box.read('tls.pem');
      expect(await using({ CAPATH: 'authorities' })).toBe('signed');
      expect(await using({ CACERT_BYTES: pem, CAPATH: 'none' })).toBe('signed');
      expect(await using({}, { SSL_CERT_FILE: 'tls.pem', SSL_CERT_DIR: 'gone' })).toBe('signed');
      expect(await using({ CACERT: 'data', CACERT_BYTES: pem })).toContain(`in ${prefix}_CACERT count`);
      expect(await using({ CAPATH: 'none' }, { SSL_CERT_FILE: 'tls.pem' })).toContain(`in ${prefix}_CAPATH count`);
      expect(await using({ CAPATH: 'none', SKIP_VERIFY: 'true' })).toContain(`does not follow ${prefix}_SKIP_VERIFY`);
    });

    test('checks the name that is set, and shows the client certificate', async () => {
      const trusting = (settings) => using({ CACERT: 'tls.pem', ...settings });
      expect(await trusting({ TLS_SERVER_NAME: 'vault' })).toBe('signed');
      expect(await trusting({ TLS_SERVER_NAME: 'other' })).toContain('ALTNAME_INVALID');
      expect(await trusting({ CLIENT_KEY: '', CLIENT_KEY_BYTES: box.read('tls.key') })).toBe('signed');
      expect(await trusting({ CLIENT_KEY: '' })).toContain(`${prefix}_CLIENT_KEY is not`);
      expect(await trusting({ CLIENT_CERT: '', CLIENT_KEY: '' })).toContain('wants a TLS client certificate');
      for (const content of ['', KEY.export({ type: 'pkcs8', format: 'pem' })])
        expect(await trusting({ CLIENT_KEY: box.write('wrong.key', content) })).toContain(
          'do not give a certificate and',
        );
    });
  });
});
