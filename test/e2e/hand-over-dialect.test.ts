// What other tools ask of `gpg.program`.
import { describe, expect, test } from 'vitest';
import { gpg, gpgKey } from '../support/gpg.js';
import { EMAIL, KEYSIGN, quote, sharedSandbox } from '../support/sandbox.js';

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

  test.each(['-k', '--fingerprint', '--print-md SHA256 data', '--armor --export', '--decr missing'])(
    'answers %s as gpg does',
    async (line) => {
      await gpg(box, ['--check-trustdb']);
      expect(await box.keysign(line.split(' '))).toEqual(await box.run('gpg', line.split(' ')));
    },
  );

  test('goes to keysign.gpgProgram, and gives its exit code', async () => {
    const result = await box.keysign(['-d', 'a b'], withGpg(box.script('other', 'echo "$2"; exit 7')));
    expect(result).toMatchObject({ status: 7, stdout: 'a b\n' });
  });

  test.each([
    [KEYSIGN, 'leads back to keysign'],
    ['/nonexistent/gpg', 'cannot run /nonexistent/gpg'],
  ])('fails where there is no real gpg (%#)', async (program, message) => {
    const { status, stderr } = await box.keysign(['-d', 'data'], withGpg(program));
    expect([status, stderr]).toEqual([2, expect.stringMatching(`${message}.*\n.*keysign.gpgProgram`)]);
  });
});
