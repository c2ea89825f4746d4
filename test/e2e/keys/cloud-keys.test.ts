// Keys in the four services, against mocks on loopback. The stock tools judge the signatures.
import { createHash, randomBytes } from 'node:crypto';
import { beforeEach, describe, expect, test } from 'vitest';
import { importPublicKey, resolveKey, sign, sshPublicKey } from '../../../src/index.js';
import { startClouds } from '../../support/clouds/all.js';
import { newKey, serve, spkiOf } from '../../support/clouds/server.js';
import { asOptions, commit, STOCK, THROUGH_KEYSIGN } from '../../support/git.js';
import { gpg, stockGpgCheck } from '../../support/gpg.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { stockSshCheck } from '../../support/ssh.js';
import { opensslAcceptsHead } from '../../support/x509.js';

const KEYS = Object.fromEntries(
  ['ed25519', 'P-256', 'P-384', 'P-521', 'secp256k1', 'rsa'].map((type) => [type, newKey(type)]),
);
const SERVICES = ['aws', 'google', 'azure', 'vault'];
const lineOf = (key) => sshPublicKey(importPublicKey(key));
const fingerprintOf = (key) =>
  `SHA256:${createHash('sha256').update(lineOf(key).split(' ')[1], 'base64').digest('base64').slice(0, -1)}`;

let clouds;
const box = sharedSandbox(async () => {
  clouds = await startClouds(box);
  for (const cloud of Object.values(clouds)) {
    Object.assign(box.env, cloud.env);
    for (const type of cloud.types) cloud.put(type, KEYS[type]);
  }
});
beforeEach(() => {
  for (const { requests, faults } of Object.values(clouds)) [requests.length, faults.length] = [0, 0];
});

async function ok(args, options) {
  const { status, stdout, stderr } = await box.call(args, options);
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

const signing = (name) => ['sign', '--key', name, '--output', '-', 'data'];
const signerOf = async (name, options) => stockSshCheck(box, await ok(signing(name), options));

/** What is said when signing fails. Every secret of the mocks has the word in it. */
async function refusal(name, options) {
  const { status, stdout, stderr } = await box.call(signing(name), options);
  expect([status, stdout]).toEqual([2, '']);
  expect(stderr).not.toContain('secret.');
  return stderr;
}

/** Has the fault meet the requests to sign, and none before them. */
function whenSigning(cloud, fault, times = 3) {
  let left = times;
  const isToSign = ({ path, headers }) => /sign/i.test(path + headers['x-amz-target']);
  const choose = (call) => (isToSign(call.request) && left-- > 0 ? fault(call) : call.normal());
  cloud.faults.push(...Array(10).fill(choose));
}

describe.each(SERVICES)('%s', (service) => {
  const stockAccepts = (settings) => box.git(...asOptions({ ...STOCK, ...settings }), 'verify-commit', 'HEAD');
  const judges = {
    ssh: (key) => stockAccepts({ 'gpg.ssh.allowedSignersFile': box.write('allowed', `${EMAIL} ${lineOf(key)}\n`) }),
    openpgp: async () => [await gpg(box, ['--import', 'certificate']), await stockAccepts()],
    x509: async () => expect(await opensslAcceptsHead(box, 'certificate')).toBe(true),
  };

  test.each(Object.keys(judges))('signs commits as %s with each type of key', async (format) => {
    const cloud = clouds[service];
    // SSH has no secp256k1, and no Ed25519 key signs as X.509.
    const unfit = { ssh: 'secp256k1', x509: 'ed25519' }[format];
    for (const type of cloud.types.filter((one) => one !== unfit)) {
      const name = cloud.nameOf(type);
      const settings = { 'user.signingKey': name, 'gpg.format': format };
      if (format !== 'ssh')
        settings['keysign.certificate'] = box.write('certificate', await ok(['key', 'cert', '--format', format, name]));
      await commit(box, settings);
      await judges[format](KEYS[type]);
      expect(await box.git('cat-file', 'commit', 'HEAD')).toContain(
        { ssh: 'SSH SIG', openpgp: 'PGP SIG', x509: 'SIGNED M' }[format],
      );
    }
  });

  test('lists, exports and asks for a certificate', async () => {
    const cloud = clouds[service];
    const name = cloud.nameOf('P-256');
    const entry = { name, source: 'kms', type: 'ECDSA P-256', fingerprint: fingerprintOf(KEYS['P-256']), error: null };
    expect(JSON.parse(await ok(['key', 'list', '--json', name]))).toMatchObject(entry);
    expect(await ok(['key', 'export', '--format', 'pem', name])).toBe(spkiOf(KEYS['P-256'], 'pem'));
    const input = await ok(['key', 'csr', cloud.nameOf(cloud.types[0])]);
    expect((await box.run('openssl', ['req', '-verify', '-noout'], { input })).stderr).toContain('verify OK');
  });

  test('is added to the signers by its name', async () => {
    const signers = box.write(`${service}-signers`, '');
    await ok(['signers', 'add', '--signers', signers, EMAIL, clouds[service].nameOf('P-256')]);
    expect(box.read(signers)).toContain(lineOf(KEYS['P-256']));
  });

  test('signs with the version that was read, though the key is rotated meanwhile', async () => {
    const cloud = clouds[service];
    const [name, { versions }] = [cloud.nameOf('rotated'), cloud.put('rotated', KEYS['P-256'])];
    const signer = await resolveKey(name, { env: box.env, cwd: box.dir });
    versions.push(newKey('P-256'));
    const { armored } = await sign(box.bytes('data'), signer, { namespace: 'file' });
    expect(await stockSshCheck(box, armored)).toBe(fingerprintOf(versions[0]));
    expect(await signerOf(name)).toBe(fingerprintOf(versions[1]));
  });

  test('says why a key does not serve, and which permission is missing', async () => {
    const cloud = clouds[service];
    const [read, toSign] = {
      aws: ['kms:GetPublicKey', 'kms:Sign'],
      google: ['cloudkms.cryptoKeyVersions.viewPublicKey', 'cloudkms.cryptoKeyVersions.useToSign'],
      azure: ['the key permission "get"', 'the key permission "sign"'],
      vault: ['read', 'update'],
    }[service];
    const name = cloud.nameOf('odd');
    expect(await refusal(name)).toContain(`has no key ${name}`);
    for (const [oddity, words] of [
      [{ denied: 'read' }, `denies ${read} on ${name}`],
      [{ denied: 'sign' }, `denies ${toSign} on ${name}`],
      [{ use: 'encrypt' }, 'cannot sign: it is for encryption'],
      [{ signsWith: newKey('P-256') }, 'the signature does not verify'],
      service === 'vault' ? [{ derived: true }, 'it is derived'] : [{ disabled: true }, 'is disabled'],
    ]) {
      cloud.put('odd', KEYS['P-256'], oddity);
      expect(await refusal(name)).toContain(words);
    }
    cloud.put('odd', KEYS['P-256']);
    expect(await signerOf(name)).toBe(fingerprintOf(KEYS['P-256']));
  });

  test('tries again when it is throttled', async () => {
    const cloud = clouds[service];
    whenSigning(cloud, cloud.throttle, 1);
    expect(await signerOf(cloud.nameOf('P-256'))).toBe(fingerprintOf(KEYS['P-256']));
  });

  test('writes nothing for a reply that is not what was asked for', async () => {
    const cloud = clouds[service];
    for (const [reply, words] of [
      ['<html>secret.page</html>', 'is not a JSON object'],
      [{}, 'lacks a usable'],
      ['x'.repeat(5 << 20), 'is larger than 4 MiB'],
    ]) {
      cloud.faults.length = 0;
      whenSigning(cloud, () => [200, reply]);
      expect(await refusal(cloud.nameOf('P-256'))).toContain(words);
    }
  });
});

describe('faults on the way', () => {
  const cut = ({ response }) =>
    void response.writeHead(200, { 'content-length': 99 }).write('{', () => response.destroy());

  test('throttling that lasts is named, after three tries', async () => {
    whenSigning(clouds.aws, clouds.aws.throttle);
    expect(await refusal(clouds.aws.nameOf('P-256'))).toContain('AWS KMS is throttling');
    expect(clouds.aws.requests).toHaveLength(4);
  });

  test.each([
    ['a server error', () => [503, { errors: ['Vault is sealed'] }], 'it is sealed'],
    ['a cut reply', cut, 'the connection was reset'],
  ])('%s is borne once, and not for ever', async (_, fault, words) => {
    whenSigning(clouds.vault, fault, 4);
    expect(await refusal('hashivault://ed25519')).toContain(words);
    expect(await signerOf('hashivault://ed25519')).toBe(fingerprintOf(KEYS.ed25519));
  });

  test('a service that never answers meets the deadline', async () => {
    clouds.vault.faults.push(() => null);
    expect(await refusal('hashivault://ed25519', { env: { KEYSIGN_TIMEOUT: '0.2' } })).toContain(
      'did not answer within',
    );
  });

  test('a signature by another version is refused', async () => {
    whenSigning(clouds.vault, ({ normal }) => [200, JSON.stringify(normal()[1]).replace('vault:v1', 'vault:v2')]);
    expect(await refusal('hashivault://ed25519')).toContain('signed with another version');
  });

  test('a redirect is followed within the host, and to no other', async () => {
    const other = await serve(box, () => [404, '']);
    const redirect = (url) => clouds.vault.faults.push(({ request }) => [307, '', { location: url + request.path }]);
    redirect(other.url);
    expect(await refusal('hashivault://ed25519')).toContain('redirects to another host');
    expect(other.requests).toEqual([]);
    redirect(clouds.vault.url);
    expect(await signerOf('hashivault://ed25519')).toBe(fingerprintOf(KEYS.ed25519));
  });
});

describe('names', () => {
  test("are cosign's and securesystemslib's, with or without a version", async () => {
    const { aws, google, azure } = clouds;
    const versions = Array.from({ length: 11 }, () => newKey('P-256'));
    for (const cloud of Object.values(clouds)) cloud.put('many', null, { versions });
    for (const [name, version] of [
      ['awskms:///many-2', 2],
      ['awskms:many-2', 2],
      ['awskms:alias/many', 11],
      [`awskms:///${aws.arn}:key/many-3`, 3],
      [`awskms:///${aws.arn}:alias/many`, 11],
      [google.nameOf('many'), 11],
      [`${google.nameOf('many')}/versions/2`, 2],
      [`${google.nameOf('many').replace('//', '')}/cryptoKeyVersions/3`, 3],
      [`${azure.nameOf('many')}/${'2'.padStart(32, '0')}`, 2],
      [`${azure.nameOf('keys/many')}/${'3'.padStart(32, '0')}`, 3],
      ['openbao://many', 11],
      ['hv:many/2', 2],
    ])
      expect((await ok(['key', 'export', name])).trim(), name).toBe(lineOf(versions[version - 1]));
  });

  test('that are ill-formed reach no service, and are not quoted', async () => {
    for (const name of [
      'awskms://alias/a/b',
      'awskms://me:secret.word@127.0.0.1/a',
      'awskms:///arn:aws:kms:x.example/:1:key/a',
      'gcpkms://projects/a/locations/../keyRings/c/cryptoKeys/d',
      'azurekms://vault',
      'hashivault://../sys/seal',
      'hv:key/0',
    ])
      expect(await refusal(name), name).toContain('the key name is not that of a key in');
    expect(await refusal('azurekms://vault.azure.net.example/key')).toContain('is not a host of Azure Key Vault');
    expect(Object.values(clouds).flatMap(({ requests }) => requests)).toEqual([]);
  });

  test('with a slash too few, or no scheme, are told what they lack', async () => {
    const { aws, google } = clouds;
    for (const [name, hint] of [
      ['awskms://alias/P-256', 'write awskms:///alias/NAME, with three'],
      ['awskms://key/P-256-1', 'write awskms:///ID, with three'],
      [`${aws.arn}:key/P-256-1`, 'write awskms:/// before it'],
      [google.nameOf('P-256').replace('gcpkms://', ''), 'write gcpkms:// before it'],
    ])
      expect(await refusal(name), name).toContain(hint);
  });

  test('with an unknown scheme are never paths', async () => {
    box.write('kms:/key', KEYS.ed25519.export({ type: 'pkcs8', format: 'pem' }));
    expect(await refusal('kms://key')).toContain('knows no keys whose names start with kms://');
    expect(await signerOf('./kms://key')).toBe(fingerprintOf(KEYS.ed25519));
    for (const target of ['new://key', 'hashivault://new'])
      expect((await box.call(['key', 'generate', target])).status).toBe(2);
    expect([box.has('new:'), box.has('hashivault:')]).toEqual([false, false]);
  });

  test('in a file may have no host, which keysign.key may', async () => {
    const { aws, azure } = clouds;
    const expected = fingerprintOf(KEYS['P-256']);
    for (const name of [azure.nameOf('P-256'), `awskms://${azure.host}/alias/P-256`])
      expect(await refusal(box.write('name', name))).toContain('may not have a host');
    expect(azure.requests).toEqual([]);
    expect(await signerOf(box.write('name', aws.nameOf('P-256')))).toBe(expected);
    const env = { GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'keysign.key', GIT_CONFIG_VALUE_0: azure.nameOf('P-256') };
    expect(await signerOf(box.write('name', lineOf(KEYS['P-256'])), { env })).toBe(expected);
  });
});

describe('what one service alone has', () => {
  test('AWS: the region is from the ARN, the variables or the profile', async () => {
    const { aws } = clouds;
    const [name, expected] = [aws.nameOf('P-256'), fingerprintOf(KEYS['P-256'])];
    expect(await refusal(name, { env: { AWS_REGION: 'us-east-1' } })).toMatch(/wrong region\n.*asked in us-east-1/);
    expect(await signerOf(`awskms:///${aws.arn}:alias/P-256`, { env: { AWS_REGION: 'us-east-1' } })).toBe(expected);
    expect(await refusal(name, { env: { AWS_REGION: 'example.com/' } })).toContain('does not give a region');
    const AWS_CONFIG_FILE = box.write(
      'aws-config',
      '[default]\r\noutput = json\r\n[profile ci]\r\nregion=eu-west-1\r\n',
    );
    expect(await refusal(name, { env: { AWS_REGION: '', AWS_CONFIG_FILE } })).toContain('no region of AWS is set');
    expect(await signerOf(name, { env: { AWS_REGION: '', AWS_CONFIG_FILE, AWS_PROFILE: 'ci' } })).toBe(expected);
    const endpoints = { AWS_ENDPOINT_URL_KMS: aws.url, AWS_ENDPOINT_URL: clouds.vault.url };
    expect(await signerOf(name, { env: endpoints })).toBe(expected);
  });

  test("AWS: a profile is read as AWS's own tools read it", async () => {
    const { aws, vault } = clouds;
    const using = (config, credentials = '') => ({
      env: {
        AWS_REGION: '',
        AWS_ENDPOINT_URL: '',
        AWS_CONFIG_FILE: box.write('aws-config', config),
        AWS_SHARED_CREDENTIALS_FILE: box.write('aws-credentials', credentials),
      },
    });
    const here = `endpoint_url = ${aws.url}\n`;
    for (const files of [
      [`[default]\n${here}region = eu-west-1\ns3 =\n  region = us-east-1\n`],
      [`[default] # mine\n  ${here}  Region: eu-west-1\n; region = us-east-1\n[profile other]\nregion = us-east-1\n`],
      [`[default]\n${here}region = us-east-1\n`, '[default]\nregion = eu-west-1\n'],
      [`[default]\nregion = eu-west-1\nendpoint_url = ${vault.url}\nservices = own\n[services own]\nkms =\n  ${here}`],
    ])
      expect(await ok(['key', 'export', aws.nameOf('P-256')], using(...files)), files[0]).toContain(
        lineOf(KEYS['P-256']),
      );
    expect(vault.requests).toEqual([]);
  });

  test.each(['rsa', 'P-384'])('AWS: a long message goes to an %s key as its digest', async (type) => {
    const name = clouds.aws.nameOf(type);
    await gpg(box, ['--import', box.write('certificate', await ok(['key', 'cert', '--format', 'openpgp', name]))]);
    box.write('long', randomBytes(100_000));
    const signature = await ok(['sign', '--key', name, '--certificate', 'certificate', '--output', '-', 'long']);
    expect(clouds.aws.requests.at(-1).sent.MessageType).toBe('DIGEST');
    expect(await stockGpgCheck(box, signature, 'long')).toBeTruthy();
  });

  test('AWS: the key that has signed may be named by its id alone, and must be the same', async () => {
    const { aws } = clouds;
    const naming = (KeyId) =>
      aws.faults.push(
        ({ normal }) => normal(),
        ({ normal }) => [200, { ...normal()[1], KeyId }],
      );
    naming('P-256-1');
    expect(await signerOf(aws.nameOf('P-256'))).toBe(fingerprintOf(KEYS['P-256']));
    naming('P-256-2');
    expect(await refusal(aws.nameOf('P-256'))).toContain('signed with another version');
  });

  test('Google: a raw RSA key signs, and one for PSS, a disabled version and a wrong location are named', async () => {
    const { google } = clouds;
    for (const use of ['raw', 'pss']) google.put(use, KEYS.rsa, { use });
    google.put('off', KEYS.rsa, { disabled: true });
    expect(await signerOf(google.nameOf('raw'))).toBe(fingerprintOf(KEYS.rsa));
    expect(await refusal(google.nameOf('pss'))).toContain('it signs only with RSA-PSS');
    expect(await refusal(`${google.nameOf('off')}/versions/1`)).toContain('it is disabled');
    expect(await refusal(google.nameOf('raw').replace('europe-west1', 'eu'))).toContain('wrong region');
  });

  test('Azure: a key past its date does not sign', async () => {
    const { azure } = clouds;
    azure.put('dated', KEYS.rsa, { expires: 1_600_000_000 });
    expect(await refusal(azure.nameOf('dated'))).toContain('it has expired');
    azure.put('dated', KEYS.rsa, { expires: 4_000_000_000 });
    expect(await signerOf(azure.nameOf('dated'))).toBe(fingerprintOf(KEYS.rsa));
  });

  test('Vault: a namespace and a mount are obeyed, and a retired version is named', async () => {
    clouds.vault.put('inner', null, { versions: [newKey('ed25519'), KEYS.ed25519], oldest: 2, mount: 'team/keys/git' });
    const env = { VAULT_NAMESPACE: 'team', TRANSIT_SECRET_ENGINE_PATH: '/keys/git/' };
    expect(await refusal('hv:inner/2')).toContain('set TRANSIT_SECRET_ENGINE_PATH');
    expect(await signerOf('hv:inner/2', { env })).toBe(fingerprintOf(KEYS.ed25519));
    expect(await refusal('hv:inner/1', { env })).toContain('min_encryption_version');
    expect(await refusal('hv:inner/3', { env })).toContain('not its version 3');
  });
});

test('setup takes OpenPGP for a key that SSH has no type for', async () => {
  const name = clouds.aws.nameOf('secp256k1');
  expect(await ok(['setup', '--dry-run', name])).toContain('gpg.format to openpgp');
  expect((await box.call(['setup', '--dry-run', '--format', 'ssh', name])).stderr).toContain('SSH has no key type');
});

test('setup and doctor take such a key, the launcher passes the authorities on, and verifying asks nobody', async () => {
  const { azure } = clouds;
  const said = await ok(['setup', '--no-agent', '--format', 'openpgp', azure.nameOf('P-256')]);
  expect(said).toMatch(/To keep the service's token .*keysign.cacheSeconds 3600/);
  expect(said).not.toContain('passphrase');
  expect(await ok(['doctor'])).toContain('the key signs');
  await box.git('init', '--quiet');
  await box.git('commit', '--allow-empty', '-m', 'Through the launcher');
  azure.requests.length = 0;
  await box.git(...asOptions(THROUGH_KEYSIGN), 'verify-commit', 'HEAD');
  expect(await ok(['log', '-1'])).toContain('good');
  expect(azure.requests).toEqual([]);

  const env = { NODE_EXTRA_CA_CERTS: '' };
  expect(await refusal(azure.nameOf('P-256'), { env })).not.toContain('keysign setup');
  box.write('.config/keysign/launcher', '#!/bin/sh\nunset NODE_EXTRA_CA_CERTS\n');
  expect(await refusal(azure.nameOf('P-256'), { env })).toMatch(/is not accepted.*run again: keysign setup/s);
});
