import { cpSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { createTrust, resolveKey, sign as signWith, verify } from 'keysign';
import { beforeEach, describe, expect, test } from 'vitest';
import { sshStrings } from '../../../src/encoding/ssh-wire.js';
import {
  expectSignsInEveryFormat,
  PIN,
  pkcs11Tool,
  SOFTHSM,
  signerOf,
  takeLogins,
  useTokens,
} from '../../support/devices.js';
import { commit, STOCK, signatureOf } from '../../support/git.js';
import { gpg } from '../../support/gpg.js';
import { KEYSIGN, ROOT, sandbox, sharedSandbox, until } from '../../support/sandbox.js';
import { describeSshKey, sshKey } from '../../support/ssh.js';

const TYPES = {
  rsa: 'rsa:2048',
  p256: 'EC:prime256v1',
  p384: 'EC:secp384r1',
  p521: 'EC:secp521r1',
  ed25519: 'EC:edwards25519',
};
const keys = {};
const box = sharedSandbox(async () => {
  await useTokens(box, 'my token', 'other');
  const generate = (token, label, id, type, ...more) =>
    pkcs11Tool(box, token, '--keypairgen', '--key-type', type, '--label', label, '--id', id, ...more);
  for (const [index, [label, type]] of Object.entries(TYPES).entries()) {
    await generate('my token', label, `0${index + 1}`, type);
  }
  await generate('my token', 'always', '09', TYPES.p256, '--always-auth');
  await generate('other', 'spare', '02', TYPES.p256);
  await generate('other', 'p384', '03', TYPES.p384);

  // As on a PIV card: no public object, and a certificate whose label is not the key's.
  await box.ok('openssl', [
    'req',
    '-x509',
    '-newkey',
    'ec',
    '-pkeyopt',
    'ec_paramgen_curve:P-256',
    '-nodes',
    '-subj',
    '/CN=Dev',
    '-keyout',
    'piv.pem',
    '-outform',
    'DER',
    '-out',
    'piv.der',
  ]);
  await pkcs11Tool(
    box,
    'my token',
    '--write-object',
    'piv.pem',
    '--type',
    'privkey',
    '--id',
    '0a',
    '--label',
    'SIGN key',
  );
  await pkcs11Tool(
    box,
    'my token',
    '--write-object',
    'piv.der',
    '--type',
    'cert',
    '--id',
    '0a',
    '--label',
    'Certificate',
  );
  await box.ok('openssl', ['genpkey', '-algorithm', 'RSA', '-out', 'hidden.pem']);
  await pkcs11Tool(
    box,
    'my token',
    '--write-object',
    'hidden.pem',
    '--type',
    'privkey',
    '--id',
    '0b',
    '--label',
    'hidden',
  );

  for (const line of (await box.ok('ssh-keygen', ['-D', SOFTHSM])).split('\n'))
    keys[line.split(' ')[2]] ??= await describeSshKey(box, line);
  // ssh-keygen does not list Ed25519 keys, and both tokens have a "p384".
  const listing = await pkcs11Tool(box, 'my token', '--list-objects', '--type', 'pubkey');
  const pointOf = (label) =>
    Buffer.from(new RegExp(`EC_POINT: +04..(\\w+)\\n.*\\n +label: +${label}`).exec(listing)[1], 'hex');
  const lineOf = (type, ...fields) => `${type} ${sshStrings(type, ...fields).toString('base64')}`;
  keys.p384 = await describeSshKey(box, lineOf('ecdsa-sha2-nistp384', 'nistp384', pointOf('p384')));
  keys.ed25519 = await describeSshKey(box, lineOf('ssh-ed25519', pointOf('ed25519')));
  for (const name of ['piv', 'hidden'])
    keys[name] = await describeSshKey(box, await box.ok('ssh-keygen', ['-y', '-f', `${name}.pem`]));
  box.script('askpass', `echo "$1" >>"$HOME/asked"; echo '${PIN}'`);
});
beforeEach(() => {
  for (const name of ['token.log', 'asked']) box.write(name, '');
});

const withPin = { KEYSIGN_PASSPHRASE: PIN };
const typed = () => ({ SSH_ASKPASS: box.path('askpass'), SSH_ASKPASS_REQUIRE: 'force' });
const sign = (uri, env = withPin) =>
  box.call(['sign', '--format', 'ssh', '--key', uri, '--output', '-', 'data'], { env });
const signer = (uri, env = withPin) => signerOf(box, uri, env);
const P256 = 'pkcs11:token=my%20token;object=p256';

test.each(Object.keys(TYPES))('a %s key signs commits in every format', (label) =>
  expectSignsInEveryFormat(box, `pkcs11:token=my%20token;object=${label}`, keys[label].line, { env: withPin }),
);

describe('URIs', () => {
  test('work as p11tool prints them, before and after a login', async () => {
    const listing = await box.ok(
      'p11tool',
      ['--provider', SOFTHSM, '--login', '--list-all', 'pkcs11:token=my%20token'],
      { env: { GNUTLS_PIN: PIN } },
    );
    const uris = listing.match(/pkcs11:\S+/g);
    const expected = { '02': 'p256', '0A': 'piv', '0B': 'hidden' };
    const chosen = uris.filter((uri) => /id=%(\w\w)/.exec(uri)[1] in expected);
    expect(chosen.map((uri) => uri.split('type=')[1]).sort()).toEqual([
      'cert',
      'private',
      'private',
      'private',
      'public',
    ]);
    for (const uri of chosen)
      expect(await signer(uri), uri).toBe(keys[expected[/id=%(\w\w)/.exec(uri)[1]]].fingerprint);
    expect(new Set(takeLogins(box))).toEqual(new Set(['my token']));
  });

  test.each([
    ['pin-value', () => `${P256}?pin-value=${encodeURIComponent(PIN)}`, { KEYSIGN_PASSPHRASE: 'wrong' }],
    ['pin-source', () => `${P256}?pin-source=file:${box.write('pin', `${PIN}\n`)}`, {}],
    ['module-path', () => `${P256}?module-path=${SOFTHSM}`],
    ['module-name', () => `${P256}?module-name=softhsm2`],
    [
      'library and slot attributes',
      () => 'pkcs11:library-manufacturer=SoftHSM;library-version=2.6;slot-manufacturer=SoftHSM%20project;object=p256',
    ],
    ['no module but p11-kit', () => P256, { ...withPin, GIT_CONFIG_PARAMETERS: "'keysign.pkcs11module='" }],
    ['a file that holds the URI', () => box.write('uri', `${P256}\n`)],
  ])('with %s', async (_, uri, env) => {
    expect(await signer(uri(), env)).toBe(keys.p256.fingerprint);
  });

  test.each([
    [() => 'pkcs11:object=p384', /fits 2 keys.*\n(.*hint: pkcs11:.*;id=%03;object=p384\n){2}/],
    [() => 'pkcs11:token=absent;object=p256', /no token fits/],
    [() => 'pkcs11:id=%0a;object=elsewhere', /no key fits/],
    [() => 'pkcs11:objcet=p256', /"objcet", which is unknown/],
    [() => `${P256}?module-path=/nonexistent.so`, /cannot load the PKCS#11 module \/nonexistent.so/],
    [() => 'pkcs11:object=p256&pin-value=secret', /^(?!.*secret).*inside another attribute/s],
    [() => '"pkcs11:object=p256?pin-value=secret"', /^(?!.*secret).*does not start with pkcs11/s],
    [() => `${P256}?pin-value=12&34secret`, /^(?!.*secret).*not NAME=VALUE/s],
    [() => 'pkcs11:token=absent?pin-value=secret', /^(?!.*secret).*no token fits/s],
    [() => box.write('uri', `${P256}?module-path=${SOFTHSM}`), /may not have module-path/],
    [() => box.write('uri', `${P256}?pin-source=/etc/hostname`), /may not have module-path or pin-source/],
  ])('are refused before any PIN is sent: %s', async (uri, message) => {
    expect(await signer(uri())).toMatch(message);
    expect(takeLogins(box)).toEqual([]);
  });
});

describe('PINs', () => {
  test('a wrong one costs exactly one try, and the next call warns', async () => {
    const terminal = box.terminal(`${KEYSIGN} sign --key 'pkcs11:object=spare' data`);
    await terminal.answer('Enter passphrase (PIN) for token "other": ', '9999\r');
    expect(await terminal.done).toMatchObject({ status: 2, stdout: expect.stringContaining('wrong PIN') });
    expect(takeLogins(box)).toEqual(['other']);
    expect(await sign('pkcs11:object=spare')).toMatchObject({
      status: 0,
      stderr: expect.stringContaining('few tries'),
    });
  });

  test('a wrong one is not sent twice, even by callers at once', async () => {
    const key = await resolveKey('pkcs11:object=spare', { cwd: box.dir, env: box.env, passphrase: '9999' });
    const results = await Promise.allSettled([1, 2, 3].map(() => signWith('x', key)));
    expect(results.map(({ reason }) => reason.code)).toEqual(Array(3).fill('wrong-passphrase'));
    expect(takeLogins(box)).toEqual(['other']);
  });

  test('a key that wants a login for each signature prompts once', async () => {
    expect(await signer('pkcs11:object=always', typed())).toBe(keys.always.fingerprint);
    expect([takeLogins(box), box.read('asked')]).toEqual([
      ['my token', 'my token'],
      'Enter passphrase (PIN) for token "my token": \n',
    ]);
  });

  test('the last try is kept for a PIN that is typed', async () => {
    expect(await signer(P256, { ...withPin, TOKEN_FAULT: 'final' })).toContain('one try left');
    expect(takeLogins(box)).toEqual([]);
    expect(await signer(P256, { ...typed(), TOKEN_FAULT: 'final' })).toBe(keys.p256.fingerprint);
    expect(box.read('asked')).toContain('one try is left');
  });

  test("a search sends no token another key's passphrase", async () => {
    const { line, fingerprint } = await sshKey(box, 'file', ['-t', 'ecdsa', '-m', 'PKCS8'], 'sesame');
    const env = {
      KEYSIGN_PASSPHRASE: 'sesame',
      GIT_CONFIG_PARAMETERS: "'keysign.key=pkcs11:token=other;object=gone' 'keysign.key=~/file'",
    };
    expect([await signer(line, env), takeLogins(box)]).toEqual([fingerprint, []]);
  });

  test('a locked token is asked nothing', async () => {
    expect(await signer(P256, { ...typed(), TOKEN_FAULT: 'locked' })).toContain('is locked');
    expect([takeLogins(box), box.read('asked')]).toEqual([[], '']);
  });
});

describe('a faulty token', () => {
  const run = (env) =>
    box.keysign(['-Y', 'sign', '-n', 'file', '-f', P256], { input: box.bytes('data'), env: { ...withPin, ...env } });

  test('that vanishes gives an error, and its session is closed', async () => {
    expect(await run({ TOKEN_FAULT: 'vanish' })).toMatchObject({
      status: 255,
      stdout: '',
      stderr: expect.stringContaining('was removed'),
    });
    expect(takeLogins(box)).toEqual(['my token']);
  });

  test.each([
    ['silent', 'did not answer within 3 s'],
    ['crash', 'crashed'],
  ])('that is %s gives an error', async (fault, message) => {
    expect(await run({ TOKEN_FAULT: fault, KEYSIGN_TIMEOUT: '3' })).toMatchObject({
      status: 255,
      stdout: '',
      stderr: expect.stringContaining(message),
    });
  });

  /** Starts keysign in a process group of its own, and waits until the token has logged `event`. */
  async function startUntil(event, fault) {
    const running = box.start(KEYSIGN, ['sign', '--key', P256, 'data'], { env: { ...withPin, TOKEN_FAULT: fault } });
    await until(() => box.read('token.log').includes(event), `the token's ${event}`);
    return running;
  }

  test.each([
    ['keysign is ended', (pid) => process.kill(pid, 'SIGTERM')],
    ['Ctrl-C reaches the whole process group', (pid) => process.kill(-pid, 'SIGINT')],
    ['the terminal hangs up', (pid) => process.kill(-pid, 'SIGHUP')],
  ])('that is logging in may finish when %s', async (_, interrupt) => {
    const { child, done } = await startUntil('login', 'slow');
    interrupt(child.pid);
    await done;
    expect(box.read('token.log')).toMatch(/sign.*close/s);
  });

  test.each(['SIGTERM', 'SIGKILL'])('that is silent does not outlive a keysign that gets %s', async (signal) => {
    const { child, done } = await startUntil('sign', 'silent');
    const helper = box.read(`/proc/${child.pid}/task/${child.pid}/children`).trim();
    child.kill(signal);
    expect((await done).signal).toBe(signal);
    await until(async () => !(await box.run('cat', [`/proc/${helper}/cmdline`])).stdout, 'the helper to end');
  });

  test('that prints on stdout does not reach the signature', async () => {
    expect((await run({ TOKEN_FAULT: 'chatty' })).stdout).toMatch(/^-----BEGIN SSH SIGNATURE/);
  });
});

test('200 signatures in a row, and 8 processes at once', async () => {
  const key = await resolveKey(P256, { cwd: box.dir, env: box.env, passphrase: PIN });
  const trust = createTrust({ signers: [`dev ${keys.p256.line}`] });
  for (let count = 0; count < 200; count++)
    expect((await verify(`${count}`, (await signWith(`${count}`, key)).binary, trust)).status).toBe('good');
  expect(await Promise.all(Array.from({ length: 8 }, () => signer(P256)))).toEqual(
    Array(8).fill(keys.p256.fingerprint),
  );
});

test('verifying and listing ask for no PIN, and verifying loads no module', async () => {
  const env = {
    GIT_CONFIG_PARAMETERS: `'user.signingkey=${box.write('uri', P256)}' 'keysign.key=${P256}?pin-value=secret'`,
  };
  await box.call(['verify', 'data'], { env });
  expect(box.read('token.log')).toBe('');
  const { stdout } = await box.call(['key', 'list', '--json'], { env });
  const entry = stdout
    .trim()
    .split('\n')
    .map(JSON.parse)
    .find(({ fingerprint }) => fingerprint === keys.piv.fingerprint);
  expect([takeLogins(box), stdout.includes('secret')]).toEqual([[], false]);
  expect(await signer(entry.name)).toBe(keys.piv.fingerprint);
});

test.each(['ed25519', 'p384', 'rsa'])('key generate makes a %s key that cannot leave the token', async (type) => {
  const generate = () =>
    box.call(['key', 'generate', '--type', type, `pkcs11:token=other;object=new-${type}`], { env: withPin });
  const [name, line] = (await generate()).stdout.split('\n');
  expect(await signer(name)).toBe((await describeSshKey(box, line)).fingerprint);
  const object = (await pkcs11Tool(box, 'other', '--list-objects', '--type', 'privkey'))
    .split('Private Key Object')
    .find((text) => text.includes(`new-${type}`));
  expect(object).toContain('sensitive, always sensitive, never extractable, local');
  expect((await generate()).stderr).toContain('already has an object');
});

test('with one certificate and a subkey on each token, whichever is plugged in signs', async () => {
  const own = sandbox();
  await useTokens(own, 'blue', 'red');
  const uris = ['pkcs11:token=blue;object=key', 'pkcs11:token=red;object=key'];
  for (const uri of [...uris, 'pkcs11:token=red;object=unrelated'])
    await own.call(['key', 'generate', uri], { env: withPin });
  const primary = await sshKey(own);
  const { stdout } = await own.call(
    [
      'key',
      'cert',
      '--format',
      'openpgp',
      ...uris.flatMap((uri) => ['--subkey', `${uri}?pin-value=${encodeURIComponent(PIN)}`]),
      primary.path,
    ],
    { env: withPin },
  );
  await gpg(own, ['--import', own.write('certificate.asc', stdout)]);
  const [primaryFingerprint, ...subkeys] = (await gpg(own, ['--with-colons', '--list-keys'])).match(/(?<=^fpr:+)\w+/gm);
  await own.config({
    'user.signingKey': primaryFingerprint,
    'keysign.certificate': own.path('certificate.asc'),
    'keysign.key': ['pkcs11:token=blue', 'pkcs11:token=red'],
  });

  const used = [];
  for (const unplugged of ['red', 'blue']) {
    const directory = (await own.ok('grep', ['-rl', `${unplugged}     `, 'tokens'])).split('/')[1];
    renameSync(own.path(`tokens/${directory}`), own.path('unplugged'));
    takeLogins(own);
    await commit(own, {}, { env: withPin });
    used.push([(await signatureOf(own, STOCK)).fingerprint, ...takeLogins(own)]);
    renameSync(own.path('unplugged'), own.path(`tokens/${directory}`));
  }
  expect(used).toEqual([
    [subkeys[0], 'blue'],
    [subkeys[1], 'red'],
  ]);
});

test('without pkcs11js only tokens fail, and the message says how to get it', async () => {
  for (const part of ['bin', 'dist/program']) cpSync(join(ROOT, part), box.path(`bare/${part}`), { recursive: true });
  const run = (key) => box.run(box.path('bare/bin/keysign.js'), ['sign', '--key', key], { env: withPin });
  expect((await run(P256)).stderr).toMatch(/need the package pkcs11js.*\n.*keysign again: npm install/);
  expect((await run('piv.pem')).status).toBe(0);
});
