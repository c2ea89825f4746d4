// What other tools ask of `gpg.program` and `gpg.ssh.program`.
import { randomBytes } from 'node:crypto';
import { beforeAll, describe, expect, test } from 'vitest';
import { gpg, gpgKey } from '../../support/gpg.js';
import { EMAIL, KEYSIGN, quote, sharedSandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

const box = sharedSandbox(async () => {
  await gpgKey(box, { algorithm: 'future-default', usage: 'default' });
});
const withGpg = (program) => ({ env: { GIT_CONFIG_PARAMETERS: `'keysign.gpgProgram=${program}'` } });

describe('a command that keysign does not do', () => {
  test('encrypts and decrypts, as git-crypt asks', async () => {
    const encrypted = await box.keysign(['--batch', '--trust-model', 'always', '-r', EMAIL, '-e'], { input: 'secret' });
    expect(await gpg(box, ['-d'], { input: encrypted.bytes })).toBe('secret\n');
    box.write('secret.gpg', encrypted.bytes);
    expect(await box.keysign(['-q', '-d', 'secret.gpg'])).toMatchObject({ status: 0, stdout: 'secret', stderr: '' });
  });

  test('gets the descriptors that it names', async () => {
    box.write('phrase', 'sesame\n');
    const line = '--batch --pinentry-mode loopback --passphrase-fd 3 --status-fd=7 --s2k-count 1024 -c data';
    await box.ok('sh', ['-c', `${quote(KEYSIGN)} ${line} 3<phrase 7>status`]);
    expect(box.read('status')).toContain('END_ENCRYPTION');
    expect(await gpg(box, ['-d', 'data.gpg'], { passphrase: 'sesame' })).toBe(box.read('data'));
  });

  test.each(['-k', '--fingerprint', '--print-md SHA256 data', '--armor --export'])(
    'answers %s as gpg does',
    async (line) => {
      await gpg(box, ['--check-trustdb']);
      expect(await box.keysign(line.split(' '))).toEqual(await box.run('gpg', line.split(' ')));
    },
  );

  test('goes to keysign.gpgProgram, and gives its exit code', async () => {
    const result = await box.keysign(['-e', 'a b'], withGpg(box.script('other', 'echo "$2"; exit 7')));
    expect(result).toMatchObject({ status: 7, stdout: 'a b\n' });
  });

  test.each([
    [KEYSIGN, 'leads back to keysign'],
    ['/nonexistent/gpg', 'cannot run /nonexistent/gpg'],
  ])('fails where there is no real gpg (%#)', async (program, message) => {
    const { status, stderr } = await box.keysign(['-e', 'data'], withGpg(program));
    expect([status, stderr]).toEqual([2, expect.stringMatching(`${message}.*\n.*keysign.gpgProgram`)]);
  });
});

describe('a call for ssh-keygen', () => {
  beforeAll(() => sshKey(box));

  test.each(['-l -f key', '-e -f key.pub', '-Y sign -n file -f key -E md5'])('is answered by it: %s', async (line) => {
    const [args, options] = [line.split(' '), { input: 'data' }];
    const stock = await box.run('ssh-keygen', args, options);
    expect([stock.status, await box.keysign(args, options)]).toEqual([0, stock]);
  });

  test('fails if that is keysign', async () => {
    box.script('loop/ssh-keygen', `exec ${quote(KEYSIGN)} "$@"`);
    const { status, stderr } = await box.keysign(['-lf', 'key'], {
      env: { PATH: `${box.path('loop')}:${box.env.PATH}` },
    });
    expect([status, stderr]).toEqual([2, expect.stringContaining('the one on PATH is keysign')]);
  });
});

describe('a detached signature that comes with no --verify', () => {
  const revoked = () => ({ GIT_CONFIG_PARAMETERS: `'keysign.revoked=${box.path('revoked')}'` });
  beforeAll(async () => {
    box.write('revoked', await gpg(box, ['--armor', '--export']));
    // One signature in both forms, as a second could be dated a second later.
    await gpg(box, ['-ba', 'data']);
    await gpg(box, ['--output', 'data.sig', '--dearmor', 'data.asc']);
    box.write('data.sign', `A note\n${box.read('data.asc').replaceAll('SIGNATURE', 'MESSAGE')}`);
  });

  test.each(['-d data.sig', '--decrypt -- data.asc', '-qd data.sign', '--decrypt-files data.sig', 'data.sig'])(
    "is judged by keysign's trust: %s",
    async (line) => {
      const args = ['--batch', '--status-fd', '1', ...line.split(' ')];
      expect(await box.keysign(args)).toMatchObject({ status: 0, stdout: expect.stringContaining('GOODSIG') });
      const refused = await box.keysign(args, { env: revoked() });
      expect(refused).toEqual(await box.keysign(['--status-fd=1', '--verify', 'data.sig'], { env: revoked() }));
      expect(refused.stdout).toContain('REVKEYSIG');
    },
  );

  test.each([
    ['--trust-model always -d data.sig', 'no other --trust-model'],
    ['--textmode -d data.sig', 'does not take the option --textmode'],
    ['--decrypt-files data.sig data', 'among several files'],
    ['-d --status-fd 1', 'stdin holds a detached signature'],
    ['--decrypt-files data.sig --textmode', 'does not take the option --textmode'],
    ['-d -', 'stdin holds a detached signature'],
  ])('is refused with %s', async (line, message) => {
    const result = await box.keysign(line.split(' '), { input: box.bytes('data.sig') });
    expect(result).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(message) });
  });

  test('is still only data to the other commands', async () => {
    expect((await box.keysign(['--list-packets', 'data.sig'])).stdout).toContain(':signature packet:');
    box.write('wrapped', (await box.keysign(['-r', EMAIL, '-o', '-', '-e', 'data.asc'])).bytes);
    expect((await box.keysign(['-o', 'data.asc', '--yes', '-d', 'wrapped'])).status).toBe(0);
    await gpg(box, ['-z', '0', '-o', 'wrapped', '--sign', 'data.sign']);
    expect((await box.keysign(['-d', 'wrapped'])).stdout).toBe(box.read('data.sign'));
  });

  test.each([['--clearsign'], ['--sign'], ['--armor', '--sign'], ['-r', EMAIL, '-se']])(
    'is told from a message on stdin, which gpg gets whole: %s',
    async (...args) => {
      const text = `${randomBytes(300_000).toString('hex').replace(/.{60}/g, '$&\n')}end\n`;
      const { bytes } = await box.run('gpg', args, { input: text });
      const { status, stdout } = await box.keysign(['-d'], { input: bytes });
      expect([status, stdout === text]).toEqual([0, true]);
    },
  );
});
