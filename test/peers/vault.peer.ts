// The real Vault: its server, its proxy, and its tool as the judge of which settings work and whose token is sent.
import { once } from 'node:events';
import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { gpg, stockGpgCheck } from '../support/gpg.js';
import { sharedSandbox, until } from '../support/sandbox.js';
import { stockSshCheck } from '../support/ssh.js';
import { peer } from './programs.js';

const TYPES = ['ed25519', 'ecdsa-p256', 'ecdsa-p384', 'ecdsa-p521', 'rsa-2048'];
const NAME = 'hashivault://ed25519';
const POLICY = `
  path "transit/keys/*" { capabilities = ["read"] }
  path "transit/sign/*" { capabilities = ["update"] }`;

let [plain, mutual, socket, signer, powerless] = [];

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((closed) => server.close(closed));
  return port;
}

/** As the operator. */
async function api(path, body = {}) {
  const headers = { 'x-vault-token': 'root' };
  const reply = await fetch(`${plain}/v1/${path}`, { method: 'POST', headers, body: JSON.stringify(body) });
  const text = await reply.text();
  if (!reply.ok) throw new Error(`${path}: ${text}`);
  return text && JSON.parse(text);
}

const newToken = async (policy) => (await api('auth/token/create', { policies: [policy] })).auth.client_token;

async function startVault(args, isReady) {
  const { done, output } = box.start(peer('vault'), args);
  let ended;
  done.then((result) => {
    ended = result;
  });
  await until(() => ended || isReady(output()), output);
  if (ended) throw new Error(ended.stdout + ended.stderr);
}

const box = sharedSandbox(async () => {
  const [first, second] = [await freePort(), await freePort()];
  [plain, mutual, socket] = [
    `http://127.0.0.1:${first}`,
    `https://127.0.0.1:${second}`,
    `unix://${box.path('v.sock')}`,
  ];
  mkdirSync(box.path('bin'));
  symlinkSync(peer('vault'), box.path('bin/vault'));
  Object.assign(box.env, { PATH: `${box.path('bin')}:${box.env.PATH}`, VAULT_ADDR: plain, CHECKPOINT_DISABLE: '1' });
  for (const name of ['server', 'client', 'stranger']) {
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name}`;
    const names = '-addext subjectAltName=IP:127.0.0.1,DNS:vault.test';
    await box.ok('openssl', `${request} ${names} -keyout ${name}.key -out ${name}.pem`.split(' '));
  }
  box.write('authorities/inner/server.pem', box.read('server.pem'));
  box.write(
    'server.hcl',
    `disable_clustering = true
    listener "unix" { address = "${box.path('v.sock')}" }
    listener "tcp" {
      address = "127.0.0.1:${second}"
      tls_cert_file = "server.pem"
      tls_key_file = "server.key"
      tls_client_ca_file = "client.pem"
      tls_require_and_verify_client_cert = true
    }`,
  );
  const dev = `-dev -dev-no-store-token -dev-root-token-id=root -dev-listen-address=127.0.0.1:${first}`;
  await startVault(`server ${dev} -config=server.hcl`.split(' '), (said) => said.includes('Root Token'));
  await api('sys/mounts/transit', { type: 'transit' });
  await api('sys/policies/acl/signer', { policy: POLICY });
  for (const type of TYPES) await api(`transit/keys/${type}`, { type });
  [signer, powerless] = [await newToken('signer'), await newToken('default')];
});

async function ok(args, env = { VAULT_TOKEN: signer }) {
  const { status, stdout, stderr } = await box.call(args, { env });
  expect(status, stderr).toBe(0);
  return stdout;
}

const sign = (env, name = NAME) => box.call(['sign', '--key', name, '--output', '-', 'data'], { env });

/** The vault tool must get as far as expected, and keysign just as far. */
async function expectBoth(env, works) {
  const [tool, ours] = await Promise.all([box.run('vault', ['read', 'transit/keys/ed25519'], { env }), sign(env)]);
  expect({ vault: tool.status === 0, keysign: ours.status === 0 }, tool.stderr + ours.stderr).toEqual({
    vault: works,
    keysign: works,
  });
  if (works) await stockSshCheck(box, ours.stdout);
  return ours.stderr;
}

function temporary(name, content) {
  onTestFinished(() => rmSync(box.path(name)));
  box.write(name, content);
}

test.each(TYPES)('a key of the type %s signs as SSH and as OpenPGP', async (type) => {
  const signing = ['sign', '--key', `hashivault://${type}`, '--output', '-', 'data'];
  expect(await stockSshCheck(box, await ok(signing))).toMatch(/^SHA256:/);
  const certificate = await ok(['key', 'cert', '--format', 'openpgp', `hashivault://${type}`]);
  await gpg(box, ['--import', box.write('certificate', certificate)]);
  expect(await stockGpgCheck(box, await ok([...signing, '--certificate', 'certificate']))).toBeTruthy();
});

test("the server's refusals are told apart", async () => {
  await api('transit/keys/cipher');
  await api('transit/keys/old', { type: 'ed25519' });
  await api('transit/keys/old/rotate');
  await api('transit/keys/old/config', { min_encryption_version: 2 });
  for (const [VAULT_TOKEN, name, words] of [
    ['', NAME, 'there are no credentials for Vault'],
    ['unknown', NAME, 'does not accept the credentials from VAULT_TOKEN'],
    [powerless, NAME, 'denies read'],
    [signer, 'hashivault://absent', 'has no key'],
    [signer, 'hashivault://cipher', 'it is for encryption'],
    [signer, 'hv:old/1', 'min_encryption_version'],
  ])
    expect((await sign({ VAULT_TOKEN }, name)).stderr).toContain(words);
});

describe('as with the vault tool', () => {
  const TRUSTING = { VAULT_CACERT: 'server.pem' };

  test.each([
    ['VAULT_CACERT', true, () => TRUSTING],
    ['VAULT_CAPATH', true, () => ({ VAULT_CAPATH: 'authorities' })],
    ['VAULT_CACERT_BYTES', true, () => ({ VAULT_CACERT_BYTES: box.read('server.pem') })],
    ['SSL_CERT_FILE', true, () => ({ SSL_CERT_FILE: 'server.pem' })],
    ['SSL_CERT_DIR', true, () => ({ SSL_CERT_DIR: 'authorities/inner' })],
    ['no authority', false, () => ({})],
    ['another VAULT_CACERT first', false, () => ({ VAULT_CACERT: 'stranger.pem', VAULT_CAPATH: 'authorities' })],
    ["the server's name", true, () => ({ ...TRUSTING, VAULT_TLS_SERVER_NAME: 'vault.test' })],
    ['another name', false, () => ({ ...TRUSTING, VAULT_TLS_SERVER_NAME: 'other.test' })],
    ['no client certificate', false, () => ({ ...TRUSTING, VAULT_CLIENT_CERT: '', VAULT_CLIENT_KEY: '' })],
    [
      "a stranger's",
      false,
      () => ({ ...TRUSTING, VAULT_CLIENT_CERT: 'stranger.pem', VAULT_CLIENT_KEY: 'stranger.key' }),
    ],
  ])('mutual TLS with %s works: %s', async (_, works, settings) => {
    const client = { VAULT_CLIENT_CERT: 'client.pem', VAULT_CLIENT_KEY: 'client.key' };
    await expectBoth({ VAULT_ADDR: mutual, VAULT_TOKEN: signer, ...client, ...settings() }, works);
  });

  test('a Unix socket serves', () => expectBoth({ VAULT_ADDR: socket, VAULT_TOKEN: signer }, true));

  test('a token helper comes after VAULT_TOKEN, and in the place of ~/.vault-token', async () => {
    temporary('.vault-token', signer);
    await expectBoth({}, true);
    temporary('.vault', `token_helper = "${box.script('helper', 'cat "$HOME/held"')}"\n`);
    box.write('held', powerless);
    expect(await expectBoth({}, false)).toContain('to the credentials from vault');
    await expectBoth({ VAULT_TOKEN: signer }, true);
    box.write('held', '');
    expect(await expectBoth({}, false)).toContain('the token helper in ~/.vault: there is no token');
    box.write('held', signer);
    box.write('.vault-token', powerless);
    await expectBoth({}, true);
    await expectBoth({ VAULT_CONFIG_PATH: box.write('empty.hcl', '') }, false);
  });

  test('a proxy that logs in is asked with no token', async () => {
    await api('sys/auth/approle', { type: 'approle' });
    await api('auth/approle/role/release', { token_policies: ['signer'], role_id: 'release' });
    box.write('role', 'release');
    box.write('secret', (await api('auth/approle/role/release/secret-id')).data.secret_id);
    box.write(
      'proxy.hcl',
      `vault { address = "${plain}" }
      auto_auth {
        method "approle" { config = { role_id_file_path = "role", secret_id_file_path = "secret" } }
        sink "file" { config = { path = "${box.path('logged-in')}" } }
      }
      api_proxy { use_auto_auth_token = true }
      listener "unix" {
        address = "${box.path('p.sock')}"
        tls_disable = true
        require_request_header = true
      }`,
    );
    await startVault(['proxy', '-config=proxy.hcl'], () => box.has('logged-in') && box.has('p.sock'));
    const proxy = `unix://${box.path('p.sock')}`;
    await expectBoth({ VAULT_ADDR: proxy }, true);
    await expectBoth({ VAULT_AGENT_ADDR: proxy }, true);
    await expectBoth({ VAULT_AGENT_ADDR: proxy, VAULT_TOKEN: powerless }, false);
    await expectBoth({}, false);
  });
});

test("after setup, pushes are signed in each format, by Debian's git and a current one", async () => {
  const env = { VAULT_TOKEN: signer };
  await box.ok('sh', ['-c', 'git init -q work && git init -q --bare server.git']);
  await box.config({ 'receive.certNonceSeed': 'seed' }, 'server.git');
  box.script('server.git/hooks/pre-receive', 'echo "$GIT_PUSH_CERT_STATUS $GIT_PUSH_CERT_NONCE_STATUS" > "$HOME/seen"');
  for (const format of ['ssh', 'openpgp', 'x509']) {
    const { status, stderr } = await box.keysign(
      ['setup', '--no-agent', '--format', format, 'hashivault://ecdsa-p256'],
      { env },
    );
    expect(status, stderr).toBe(0);
    for (const git of ['git', peer('git')]) {
      box.write('seen', '');
      await box.ok(git, ['commit', '--allow-empty', '-m', format], { env, cwd: 'work' });
      await box.ok(git, ['push', '--signed', '../server.git', 'main'], { env, cwd: 'work' });
      expect(box.read('seen'), `${git} as ${format}`).toBe('G OK\n');
    }
  }
});
