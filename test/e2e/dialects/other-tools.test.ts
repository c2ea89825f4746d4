// Who answers a call that is not git's, with which key, and in which format.
import { rmSync } from 'node:fs';
import * as openpgp from 'openpgp';
import { describe, expect, test } from 'vitest';
import { sniffFormat } from '../../../src/formats/sniff.js';
import { exportPublic, exportSecret, gpg, gpgKey, stockGpgCheck } from '../../support/gpg.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';
import { issue } from '../../support/x509.js';

const keys = {};
const box = sharedSandbox(async () => {
  keys.GPGS = await gpgKey(box);
  keys.OWN = await gpgKey(box, { userId: 'Own <own@example.com>' });
  box.write('own.asc', await exportSecret(box, keys.OWN));
  box.write('public.asc', await exportPublic(box, keys.OWN));
  await gpg(box, ['--delete-secret-keys', keys.OWN]);
  await Promise.all([sshKey(box), issue(box, 'certificate')]);
  box.write('x509.pem', box.read('certificate.key') + box.read('certificate'));
  keys.X509 = (await box.ok('openssl', ['x509', '-in', 'certificate', '-noout', '-fingerprint', '-sha1'])).split(
    '=',
  )[1];
  // Mocks, which only tell who got which arguments.
  for (const tool of ['gpg', 'gpgsm', 'ssh-keygen']) box.script(`mocks/${tool}`, `echo ${tool} "$@" > ~/reached`);
  await box.config({ 'keysign.key': ['~/own.asc', '~/x509.pem'] });
});

const fill = (line) => line.replace(/GPGS|OWN|X509/, (name) => keys[name]);

function call(line, settings = {}, env = {}) {
  const parameters = Object.entries(settings).map(([name, value]) => `'${name}=${value}'`);
  const args = fill(line).split(' ');
  return box.call(args, { input: box.bytes('data'), env: { GIT_CONFIG_PARAMETERS: parameters.join(' '), ...env } });
}

async function route(line, settings) {
  rmSync(box.path('reached'), { force: true });
  const result = await call(line, settings, { PATH: `${box.path('mocks')}:${box.env.PATH}` });
  return { ...result, reached: box.has('reached') ? box.read('reached').trim() : null };
}

describe('a call that keysign does not answer', () => {
  test.each([
    ['gpg', '--textmode -bau GPGS'],
    ['gpg', '--digest-algo SHA1 -bu GPGS'],
    ['gpg', '-s -u GPGS'],
    ['gpg', '-e -u ./own.asc -r GPGS'],
    ['gpg', '--with-colons --fingerprint GPGS'],
    ['gpg', '--homedir .gnupg --clearsign data'],
    ['gpg', '--homedir .gnupg --with-colons --list-keys'],
    ['gpg', '-e -f public.asc'],
    ['gpg', '-se -f public.asc'],
    ['gpg', '-e -R GPGS -f key.pub'],
    ['gpg', '-K'],
    ['gpg', '-c data'],
    ['gpgsm', '--include-certs=1 --status-fd=2 -bsau GPGS', { 'gpg.format': 'x509' }],
    ['ssh-keygen', '-lf key'],
    ['ssh-keygen', '-y -f key'],
    ['ssh-keygen', '-e -f key.pub'],
    ['ssh-keygen', '-c -f key'],
    ['ssh-keygen', '-k -f list key.pub'],
    ['ssh-keygen', '-s key -I name key.pub'],
    ['ssh-keygen', '-b 4096 -t rsa'],
    ['ssh-keygen', '-ted25519 -f new'],
    ['ssh-keygen', '-R host -f known_hosts'],
    ['ssh-keygen', '-Y sign -n file -f key -w provider.so'],
    ['ssh-keygen', '-Y sign -n file -f key -O newer=yes'],
  ])('goes unchanged to %s: %s', async (tool, line, settings) => {
    expect(await route(line, settings)).toMatchObject({ status: 0, reached: `${tool} ${fill(line)}` });
  });

  test('with no key named, gpg takes its default if user.signingKey is for another format', async () => {
    const settings = { 'gpg.format': 'ssh', 'user.signingKey': '~/key' };
    await box.config({ 'keysign.key': [] });
    const { reached } = await route('--armor --detach-sign', settings);
    await box.config({ 'keysign.key': ['~/own.asc', '~/x509.pem'] });
    expect(reached).toBe('gpg --armor --detach-sign');
    const { stdout } = await call('--armor --detach-sign', { ...settings, 'user.signingKey': '~/own.asc' });
    expect(await stockGpgCheck(box, stdout)).toBe(keys.OWN);
  });

  test.each([
    ['-se -r GPGS -u ./key', 'gpg does not have the key ./key'],
    ['-seu./key -r GPGS', 'gcrypt-signingkey'],
    ['--comment x --clearsign --local-user=env:KEY', 'does not take the option --comment'],
    ['--comment x --clearsign --default-key OWN', 'gpg does not have the key'],
    ['--comment x --detach-sign --default-key own.asc', 'gpg does not have the key'],
    ['--homedir .gnupg -bu own@example.com', '--homedir says which keys count'],
    ['--comment x --verify data.asc data', 'does not take the option --comment'],
    ['-o -b data', 'nothing to do'],
    ['-R host', 'run gpg or ssh-keygen itself'],
    ['-l -f pkcs11:object=a?pin-value=1234', /^(?!.*1234).*only keysign knows/s],
    ['-Y verify -n file -f allowed -I x -s data.sig -E md5', "ssh-keygen's option -E"],
    ['-lY verify -n file -f allowed -I x -s data.sig', 'does not take the option -l'],
    ['-Y verify -n file -f allowed -I x -s data.sig -E md5 x -Y sign', "ssh-keygen's option -E"],
  ])('fails with the cause, and reaches no tool: %s', async (line, cause) => {
    const { status, stdout, stderr, reached } = await route(line);
    expect([status > 0, stdout, reached]).toEqual([true, '', null]);
    expect(stderr).toMatch(cause);
  });
});

test.each([
  ['git', '', '--status-fd=2 -bsau ./key', 'ssh'],
  ['git', 'x509', `--status-fd=2 -bsau ${EMAIL}`, 'x509'],
  ['not git', 'ssh', `--status-fd=2 -bsau ${EMAIL}`, 'openpgp'],
  ['not git', 'ssh', '--status-fd=2 -bsau ./key', null],
  ['Maven', 'ssh', `--local-user ${EMAIL} --armor --detach-sign --output - data`, 'openpgp'],
  ['Maven', 'x509', `--local-user ${EMAIL} --armor --detach-sign --output - data`, 'openpgp'],
  ['a script', 'x509', `--local-user ${EMAIL} --armor --sign --detach-sign`, 'openpgp'],
  ['a script', 'x509', `-bsau ${EMAIL} -o - data`, 'openpgp'],
  ['a script', '', '--local-user ./key --armor --detach-sign', null],
  ['a script', 'x509', '--local-user ./x509.pem --armor --detach-sign', null],
  ['rpmsign', 'x509', `--no-verbose --no-armor --no-secmem-warning -u ${EMAIL} -sbo - -`, 'openpgp'],
  ['jj', 'ssh', `-abu ${EMAIL}`, 'openpgp'],
  ['jj', 'x509', `-abu ${EMAIL}`, 'x509'],
  ['jj', 'ssh', '-abu ./x509.pem', 'x509'],
  ['jj', 'openpgp', '-abu X509', 'x509'],
  ['jj', 'x509', '-abu GPGS', 'openpgp'],
  ['jj', 'x509', '-abu ./own.asc', 'openpgp'],
  ['jj', 'x509', '-abu own@example.com', null],
  ['jj', '', '-abu ./key', null],
])('%s, with gpg.format "%s" and %s, gets %s', async (_, configured, line, format) => {
  const { status, bytes } = await call(line, configured ? { 'gpg.format': configured } : {});
  expect([status, sniffFormat(bytes)]).toEqual([format ? 0 : 2, format]);
});

describe('with a key that only keysign has', () => {
  test.each(['-s -u ./own.asc', '--armor --sign --default-key OWN'])('%s makes a signed message', async (line) => {
    const { bytes, stderr } = await call(`--status-fd=2 ${line}`);
    expect(stderr).toMatch(`SIG_CREATED S 22 10 00 `);
    expect(await box.runTool('gpg', ['--status-fd=2', '-d'], { input: bytes })).toMatchObject({
      status: 0,
      stdout: box.read('data'),
      stderr: expect.stringContaining(`VALIDSIG ${keys.OWN}`),
    });
  });

  test('so does a key of version 6', async () => {
    const options = { userIDs: { email: EMAIL }, type: 'curve25519', config: { v6Keys: true }, format: 'object' };
    const { privateKey } = await openpgp.generateKey(options);
    const { bytes } = await call(`-s -u ${box.write('six.asc', privateKey.armor())}`);
    const message = await openpgp.readMessage({ binaryMessage: bytes });
    const { data } = await openpgp.verify({ message, verificationKeys: privateKey.toPublic(), expectSigned: true });
    expect(data).toBe(box.read('data'));
  });

  test.each(['./own.asc', 'own@example.com'])('--fingerprint %s shows its certificate', async (name) => {
    expect((await call(`--with-colons --fingerprint ${name}`)).stdout).toMatch(
      new RegExp(`^pub:.*\nfpr:+${keys.OWN}:`),
    );
  });

  test.each([
    ['--weak-digest SHA1 --weak-digest RIPEMD160 --openpgp --personal-digest-preferences SHA384,SHA256', 'SHA384'],
    ['--personal-digest-preferences SHA1,H8', 'SHA256'],
    ['--personal-digest-preferences SHA256 --digest-algo SHA384', 'SHA384'],
    ['--personal-digest-preferences SHA384,SHA256 --weak-digest SHA384', 'SHA256'],
  ])('%s signs with %s', async (options, hash) => {
    const { stdout } = await call(`${options} --textmode --armor -u ./own.asc --clearsign`);
    expect(stdout).toContain(`Hash: ${hash}\n`);
    expect(await gpg(box, ['-d'], { input: stdout })).toBe(box.read('data'));
  });

  test.each([
    ['--weak-digest SHA384 --digest-algo SHA384', 'turns sha384 off'],
    ['--weak-digest SHA256 --weak-digest SHA512', 'certificate rests on a hash'],
    ['--weak-digest SHA11', 'no hash called "SHA11"'],
  ])('%s does not sign', async (options, cause) => {
    const result = await call(`${options} -u ./own.asc --clearsign`);
    expect(result).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(cause) });
  });
});
