// Modules other than plain SoftHSM, and what keysign asks a token in place of assuming it.
import { mkdirSync } from 'node:fs';
import { beforeEach, describe, expect, test } from 'vitest';
import {
  expectSignsInEveryFormat,
  libraryPath,
  PIN,
  pkcs11Tool,
  SOFTHSM,
  signerOf,
  startTpm,
  takeLogins,
  tpmFailures,
  useTokens,
} from '../../support/devices.js';
import { certify, party } from '../../support/pki.js';
import { sandbox, sharedSandbox, until } from '../../support/sandbox.js';
import { describeSshKey } from '../../support/ssh.js';

const withPin = { KEYSIGN_PASSPHRASE: PIN };
const keys = {};

/** The keys that ssh-keygen finds in a module, by label. */
async function keysIn(on, module, env) {
  const found = {};
  for (const line of (await on.ok('ssh-keygen', ['-D', module], { env })).split('\n'))
    found[line.split(' ')[2]] = await describeSshKey(on, line);
  return found;
}

const generate = (label, id, type, ...more) =>
  pkcs11Tool(box, 'hsm', '--keypairgen', '--key-type', type, '--label', label, '--id', id, ...more);
const box = sharedSandbox(async () => {
  await useTokens(box, 'hsm', 'spare');
  await generate('plain', '01', 'EC:prime256v1');
  const notForSigning = '--login --generate-privkey ecdsa --mark-decrypt --label decrypts pkcs11:token=hsm'.split(' ');
  await box.ok('p11tool', ['--provider', SOFTHSM, ...notForSigning], { env: { GNUTLS_PIN: PIN } });
  const bound = {
    sha256: 'RSA-PKCS,SHA256-RSA-PKCS',
    hashing: 'SHA256-RSA-PKCS',
    sha512: 'SHA512-RSA-PKCS',
    pss: 'SHA256-RSA-PKCS-PSS',
  };
  for (const [index, [label, allowed]] of Object.entries(bound).entries())
    await generate(label, `1${index}`, 'rsa:2048', '--allowed-mechanisms', allowed);
  Object.assign(keys, await keysIn(box, SOFTHSM));
});
beforeEach(() => {
  box.write('token.log', '');
});

const signer = (uri, env = {}) => signerOf(box, uri, { ...withPin, ...env });
const PLAIN = 'pkcs11:token=hsm;object=plain';

describe('locking', () => {
  test("p11-kit's client, which demands it, signs with a forwarded token", async () => {
    box.start('p11-kit', ['server', '-f', '-n', box.path('forwarded'), '--provider', SOFTHSM, 'pkcs11:token=hsm']);
    await until(() => box.has('forwarded'), 'p11-kit server');
    const env = { P11_KIT_SERVER_ADDRESS: `unix:path=${box.path('forwarded')}` };
    expect(await signer(`${PLAIN}?module-name=p11-kit-client`, env)).toBe(keys.plain.fingerprint);
  });

  test('a module that has none signs too', async () => {
    expect(await signer(PLAIN, { TOKEN_FAULT: 'lockless' })).toBe(keys.plain.fingerprint);
  });
});

describe("p11-kit's options", () => {
  const register = (name, text) => {
    box.write(`${name}/pkcs11/modules/${name}.module`, text);
    return { XDG_CONFIG_HOME: box.path(name) };
  };

  test("NSS's module gets its x-init-reserved, to the last character", async () => {
    mkdirSync(box.path('db'));
    const database = ['-d', 'sql:db', '-f', box.write('pin', `${PIN}\n`)];
    await box.ok('certutil', ['-N', ...database]);
    const making = '-S -z data -n key -s CN=Dev -x -t u,u,u -k ec -q nistp256'.split(' ');
    await box.ok('certutil', [...making, ...database]);
    const certificate = await box.ok('certutil', ['-L', '-a', '-n', 'key', ...database]);
    const line = await box.ok('ssh-keygen', [
      '-i',
      '-m',
      'PKCS8',
      '-f',
      box.write('nss.pem', await publicPem(certificate)),
    ]);
    const module = `# NSS\n  module : ${libraryPath('libsoftokn3.so')}\n`;
    const uri = 'pkcs11:token=NSS%20Certificate%20DB;object=key?module-name=NSS';
    expect(await signer(uri, register('nss', `${module}x-init-reserved: configdir=sql:${box.path('db')}`))).toBe(
      (await describeSshKey(box, line)).fingerprint,
    );
    expect(await signer(uri, register('nss', module))).toContain('cannot load');
  });

  const publicPem = async (input) => `${await box.ok('openssl', ['x509', '-pubkey', '-noout'], { input })}\n`;

  test.each([
    ['priority: 5', true],
    ['enable-in: ssh, keysign', true],
    ['enable-in: firefox', false],
    ['disable-in: keysign', false],
    ['module:', false],
  ])('the user\'s "%s" is laid over the system\'s file', async (option, isFound) => {
    const env = { ...register('softhsm2', `${option}\n`), GIT_CONFIG_GLOBAL: '/dev/null' };
    expect(await signer('pkcs11:library-manufacturer=SoftHSM;object=plain', env)).toContain(
      isFound ? keys.plain.fingerprint : 'no token fits',
    );
  });

  test('a remote module is left to p11-kit', async () => {
    const env = register('far', 'remote: unix:path=nowhere\n');
    expect(await signer(`${PLAIN}?module-name=far`, env)).toMatch(/remote one.*\n.*leave module-name out/);
  });

  test.each(['SoftHSM2', 'FAULTY'])('a module is found as %s', async (name) => {
    expect(await signer(`${PLAIN}?module-name=${name}`)).toBe(keys.plain.fingerprint);
  });
});

describe('what a key allows', () => {
  test('one that takes only a digest of SHA-256 signs, and names that for another hash', async () => {
    const [uri, env] = ['pkcs11:token=hsm;object=sha256', { TOKEN_FAULT: 'sha256-only' }];
    expect(await signer(uri, env)).toBe(keys.sha256.fingerprint);
    expect(await signer(`${uri}?x-hash=sha512`, env)).toContain('signs only with sha256');
  });

  test('one that must hash the data itself signs commits in every format', () =>
    expectSignsInEveryFormat(box, 'pkcs11:token=hsm;object=hashing', keys.hashing.line, { env: withPin }));

  test('and is not sent a large file', async () => {
    const uri = 'pkcs11:token=hsm;object=hashing';
    const own = await box.call(['key', 'cert', '--format', 'openpgp', uri], { env: withPin });
    const args = ['sign', '--key', uri, '--certificate', box.write('own.asc', own.stdout), '--output', '-'];
    const sign = (format) =>
      box.call([...args, '--format', format, box.write('large', Buffer.alloc(2 ** 21))], { env: withPin });
    expect((await sign('openpgp')).stderr).toContain('too much to send it');
    expect((await sign('ssh')).status).toBe(0);
  });

  test('one that is bound to SHA-512, and shows that only after a login, says what to add', async () => {
    expect(await signer('pkcs11:object=sha512')).toMatch(/signs only with sha512\n.*x-hash=sha512/);
    expect(await signer('pkcs11:object=sha512?x-hash=sha512')).toBe(keys.sha512.fingerprint);
  });

  test.each([
    ['pss', 'is bound to mechanisms other than'],
    ['decrypts', 'is not allowed to sign'],
  ])('the key "%s" gets its own message', async (label, message) => {
    expect(await signer(`pkcs11:object=${label}`)).toContain(message);
  });

  test('a PIN that is too short for the token is not sent', async () => {
    expect(await signer(PLAIN, { KEYSIGN_PASSPHRASE: '123' })).toContain('4 to 255 bytes long');
    expect(takeLogins(box)).toEqual([]);
  });
});

describe('searching', () => {
  const store = async (token, type, data, id, label) =>
    pkcs11Tool(box, token, '--write-object', box.write('object', data), '--type', type, '--id', id, '--label', label);
  const storeKey = async (token, holder, issuer, id) => {
    await store(token, 'privkey', holder.privateKey.export({ type: 'pkcs8', format: 'der' }), id, holder.name);
    await store(token, 'cert', certify(holder, issuer).der, id, `Certificate of ${holder.name}`);
  };

  test('a signature takes as many calls among other keys as alone, and still has its chain', async () => {
    const [root, middle, dev] = ['Root', 'Middle', 'Dev'].map((name) => party(name));
    await storeKey('spare', dev, middle, '21');
    await store('spare', 'cert', certify(middle, root, { ca: true }).der, '22', 'Middle');
    async function calls(path) {
      const env = { ...withPin, PKCS11SPY: SOFTHSM, PKCS11SPY_OUTPUT: box.write('calls', '') };
      const uri = `pkcs11:token=spare;${path}?module-path=${libraryPath('pkcs11-spy.so')}`;
      const { stdout } = await box.call(['sign', '--format', 'x509', '--key', uri, '--output', '-', 'data'], { env });
      const input = stdout.replaceAll('SIGNED MESSAGE', 'PKCS7');
      expect(await box.ok('openssl', ['pkcs7', '-print_certs', '-noout'], { input })).toContain('subject=CN = Middle');
      return box.read('calls').match(/^\d+: C_(FindObjects|GetAttribute)/gm).length;
    }
    const count = async () => [await calls('id=%21'), await calls('object=Certificate%20of%20Dev')];
    const alone = await count();
    for (const id of ['31', '32', '33']) await storeKey('spare', party(`Other ${id}`), middle, id);
    expect(await count()).toEqual(alone);
  });

  test('a certificate under another id and label is found, and sought only for X.509', async () => {
    const [issuer, apart] = [party('Issuer'), party('Apart')];
    await store('spare', 'privkey', apart.privateKey.export({ type: 'pkcs8', format: 'der' }), '51', 'apart');
    await store('spare', 'pubkey', apart.publicKey.export({ type: 'spki', format: 'der' }), '51', 'apart');
    async function sign(format, path) {
      const env = { ...withPin, PKCS11SPY: SOFTHSM, PKCS11SPY_OUTPUT: box.write('calls', '') };
      const uri = `pkcs11:token=spare;${path}?module-path=${libraryPath('pkcs11-spy.so')}`;
      const { status } = await box.call(['sign', '--format', format, '--key', uri, '--output', '-', 'data'], { env });
      return { status, calls: box.read('calls').match(/^\d+: C_(FindObjects|GetAttribute)/gm).length };
    }
    const before = await sign('ssh', 'id=%51');
    expect([before.status, (await sign('x509', 'id=%51')).status]).toEqual([0, 2]);
    await store('spare', 'cert', certify(apart, issuer).der, '52', 'elsewhere');
    expect(await sign('ssh', 'id=%51')).toEqual(before);
    for (const path of ['id=%51', 'object=apart', 'object=elsewhere'])
      expect((await sign('x509', path)).status).toBe(0);
    expect((await sign('ssh', 'object=elsewhere')).status).toBe(0);
  });

  test('the same key on two tokens of one make is two keys, as each has its own PIN', async () => {
    const twin = party('Twin');
    await storeKey('hsm', twin, twin, '41');
    expect(await signer('pkcs11:id=%41')).toMatch(/^SHA256:/);
    await storeKey('spare', twin, twin, '41');
    expect(await signer('pkcs11:id=%41')).toContain('fits 2 keys');
  });
});

test('tpm2-pkcs11 over swtpm signs, and a wrong PIN costs one try', async () => {
  const own = sandbox();
  const { env } = await startTpm(own);
  Object.assign(own.env, { TPM2_PKCS11_TCTI: env.TPM2TOOLS_TCTI, TPM2_PKCS11_STORE: own.dir });
  const module = libraryPath('libtpm2_pkcs11.so.1');
  const tool = (...args) => own.ok('pkcs11-tool', ['--module', module, ...args]);
  await tool('--init-token', '--label', 'tpm', '--so-pin', '87654321');
  await tool('--token-label', 'tpm', '--login', '--so-pin', '87654321', '--init-pin', '--pin', PIN);
  const uri = (label) => `pkcs11:token=tpm;object=${label}?module-name=tpm2_pkcs11`;
  await tool(
    '--token-label',
    'tpm',
    '--login',
    '--pin',
    PIN,
    '--keypairgen',
    '--key-type',
    'rsa:2048',
    '--label',
    'rsa',
  );
  expect(await own.call(['key', 'generate', uri('p256')], { env: withPin })).toMatchObject({ status: 0 });
  const found = await keysIn(own, module);
  for (const label of ['rsa', 'p256']) expect(await signerOf(own, uri(label), withPin)).toBe(found[label].fingerprint);
  expect(await signerOf(own, uri('p256'), { KEYSIGN_PASSPHRASE: 'wrong' })).toContain('wrong PIN');
  expect(await tpmFailures(own)).toBe(1);
});
