// moto in the place of AWS, and the real aws tool as the judge of which identity and which endpoint the settings mean.
import { once } from 'node:events';
import { mkdirSync, symlinkSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { processContext } from '../../src/main.js';
import { endpointOf } from '../../src/sources/kms/aws/place.js';
import { KEYSIGN, sharedSandbox, until } from '../support/sandbox.js';
import { stockSshCheck } from '../support/ssh.js';
import { directoryOf, peer } from './programs.js';

const KEYS = { AWS_ACCESS_KEY_ID: 'VARIABLES', AWS_SECRET_ACCESS_KEY: 'secret' };
const roleOf = (name) => `arn:aws:iam::123456789012:role/${name}`;
const keysOf = (id) => `aws_access_key_id = ${id}\naws_secret_access_key = secret\n`;

let moto;
const keyIds = new Map();
/** Who has asked KMS: an access key, or the role that it was given out for. */
const callers = [];

/** It stands before moto, which does not say who has called. */
function recorder() {
  const roles = new Map();
  return createServer(async (incoming, response) => {
    const { method, headers } = incoming;
    const body = Buffer.concat(await incoming.toArray());
    const [reply] = await once(request(moto, { method, headers }).end(body), 'response');
    const text = Buffer.concat(await reply.toArray()).toString();
    const role = new URLSearchParams(body.toString()).get('RoleArn');
    if (role) roles.set(/<AccessKeyId>(\w+)/.exec(text)[1], role.split('/')[1]);
    const id = /Credential=(\w+)/.exec(headers.authorization)?.[1];
    if (headers['x-amz-target']) callers.push(roles.get(id) ?? id);
    response.writeHead(reply.statusCode, reply.headers).end(text);
  });
}

async function kms(action, content) {
  const authorization = 'AWS4-HMAC-SHA256 Credential=ADMIN/20260101/eu-west-1/kms/aws4_request';
  const headers = {
    authorization,
    'x-amz-target': `TrentService.${action}`,
    'content-type': 'application/x-amz-json-1.1',
  };
  const reply = await fetch(moto, { method: 'POST', headers, body: JSON.stringify(content) });
  expect(reply.status).toBe(200);
  return reply.text();
}

const box = sharedSandbox(async () => {
  mkdirSync(box.path('bin'));
  symlinkSync(peer('aws'), box.path('bin/aws'));
  Object.assign(box.env, { PATH: `${box.path('bin')}:${box.env.PATH}`, AWS_EC2_METADATA_DISABLED: 'true' });
  const { child } = box.start(peer('moto_server'), ['--host', '127.0.0.1', '--port', '0']);
  child.stderr.on('data', (said) => {
    moto ??= /http:\/\/127\.0\.0\.1:\d+/.exec(said)?.[0];
  });
  await until(() => moto, 'moto');
  const front = recorder().listen(0, '127.0.0.1');
  await once(front, 'listening');
  box.onClose(() => front.close().closeAllConnections());
  // It stays set in every test, so that no request can go to AWS.
  Object.assign(box.env, { AWS_ENDPOINT_URL: `http://127.0.0.1:${front.address().port}`, AWS_REGION: 'eu-west-1' });
  for (const KeySpec of ['ECC_NIST_P256', 'ECC_NIST_P384', 'RSA_2048']) {
    const { KeyMetadata } = JSON.parse(await kms('CreateKey', { KeySpec, KeyUsage: 'SIGN_VERIFY' }));
    keyIds.set(KeySpec, KeyMetadata.KeyId);
  }
  const program = box.script('process', `echo '{"Version":1,"AccessKeyId":"PROCESS","SecretAccessKey":"secret"}'`);
  box.write('oidc', 'token');
  box.write('.aws/credentials', `[default]\n${keysOf('DEFAULT')}[static]\n${keysOf('STATIC')}`);
  box.write(
    '.aws/config',
    [
      `[profile role]\nrole_arn = ${roleOf('assumed')}\nsource_profile = static`,
      `[profile web]\nrole_arn = ${roleOf('web')}\nweb_identity_token_file = ${box.path('oidc')}`,
      `[profile process]\ncredential_process = ${program}`,
      `[profile prompting]\ncli_auto_prompt = on\n${keysOf('PROMPTING')}`,
    ].join('\n'),
  );
});

const sign = (env, spec = 'ECC_NIST_P256') =>
  box.call(['sign', '--key', `awskms:///${keyIds.get(spec)}`, '--output', '-', 'data'], { env });

test.each(['ECC_NIST_P256', 'ECC_NIST_P384', 'RSA_2048'])('a key of the type %s signs', async (spec) => {
  const { stdout, stderr } = await sign(KEYS, spec);
  expect(stderr).not.toContain('error');
  expect(await stockSshCheck(box, stdout)).toMatch(/^SHA256:/);
});

async function callerOf(work) {
  callers.length = 0;
  const { status } = await work();
  return status === 0 ? [...new Set(callers)].join() : ['fails', ...callers].join();
}

const POD = { AWS_WEB_IDENTITY_TOKEN_FILE: 'oidc', AWS_ROLE_ARN: roleOf('pod') };

test.each([
  ['DEFAULT', {}],
  ['VARIABLES', { ...KEYS, ...POD, AWS_PROFILE: 'role' }],
  ['pod', POD],
  ['pod', { ...POD, AWS_PROFILE: 'static' }],
  ['pod', { ...POD, AWS_PROFILE: 'web' }],
  ['assumed', { ...POD, AWS_PROFILE: 'role' }],
  ['assumed', { ...POD, AWS_PROFILE: 'role', AWS_DEFAULT_PROFILE: 'static' }],
  ['web', { AWS_PROFILE: 'web', AWS_WEB_IDENTITY_TOKEN_FILE: 'oidc' }],
  ['PROCESS', { AWS_PROFILE: 'process' }],
  ['VARIABLES', { ...KEYS, AWS_USE_FIPS_ENDPOINT: 'true' }],
  ['fails', { ...POD, AWS_PROFILE: 'gone' }],
  ['fails', { ...KEYS, AWS_PROFILE: 'gone' }],
  ['fails', { AWS_ACCESS_KEY_ID: 'HALF' }],
])('the caller is %s for both, with %j', async (expected, env) => {
  const args = ['kms', 'get-public-key', '--key-id', keyIds.get('ECC_NIST_P256')];
  const aws = await callerOf(() => box.run('aws', args, { env }));
  expect({ aws, keysign: await callerOf(() => sign(env)) }).toEqual({ aws: expected, keysign: expected });
});

test('a profile that prompts, and an empty AWS_PROFILE, do not stop the tool', async () => {
  expect(await callerOf(() => sign({ AWS_PROFILE: 'prompting' }))).toBe('PROMPTING');
  expect(await callerOf(() => sign({ AWS_PROFILE: '' }))).toBe('DEFAULT');
});

/** It only evaluates the tool's rules for endpoints, and sends nothing. */
const LIST_ENDPOINTS = `
import itertools, json, awscli
from botocore.endpoint_provider import EndpointProvider
from botocore.loaders import Loader
loader = Loader()
partitions = loader.load_data('partitions')
regions = [name for one in partitions['partitions'] for name in one['regions'] if not name.endswith('global')]
rows = []
for service in ['kms', 'sts']:
    rules = EndpointProvider(loader.load_service_model(service, 'endpoint-rule-set-1'), partitions)
    for region, fips, dual in itertools.product(regions, [False, True], [False, True]):
        rows.append([service, region, fips, dual, rules.resolve_endpoint(Region=region, UseFIPS=fips, UseDualStack=dual).url])
print(json.dumps(rows))`;

test("each region's endpoints, with and without FIPS and dual stack, are the tool's", async () => {
  const rows = JSON.parse(await box.ok(join(directoryOf('aws'), 'bin/python'), ['-c', LIST_ENDPOINTS]));
  expect(rows.length).toBeGreaterThan(300);
  const ours = rows.map(([service, region, fips, dual]) => {
    const env = { HOME: box.dir, AWS_USE_FIPS_ENDPOINT: String(fips), AWS_USE_DUALSTACK_ENDPOINT: String(dual) };
    return [service, region, fips, dual, endpointOf({ ...processContext(KEYSIGN), env }, service, region)];
  });
  expect(ours).toEqual(rows);
});
