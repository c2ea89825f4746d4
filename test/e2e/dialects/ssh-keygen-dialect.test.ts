// The same calls go to ssh-keygen and to keysign; stdout and the exit code must be the same.
import { describe, expect, test } from 'vitest';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey, stockSshCheck, stockSshSignature } from '../../support/ssh.js';

const keys = {};
const box = sharedSandbox(async () => {
  for (const name of ['key', 'other', 'ca'])
    keys[name] = await sshKey(box, name, name === 'key' ? SSH_TYPES.rsa : SSH_TYPES.ed25519);
  box.write('plain.sig', await stockSshSignature(box, 'key'));
  box.write('sha256.sig', await stockSshSignature(box, 'key', { args: ['-Ohashalg=sha256'] }));
  const kinds = { host: ['-h', '-n', EMAIL], nameless: [], cert: ['-n', `${EMAIL},root`, '-V', '20200101Z:20300101Z'] };
  for (const [name, args] of Object.entries(kinds)) {
    await box.ok('ssh-keygen', ['-s', 'ca', '-I', 'laptop', '-z', '77', ...args, 'key.pub']);
    box.write(`${name}.sig`, await stockSshSignature(box, 'key-cert.pub'));
  }
});

const fill = (text) =>
  text
    .replace(/\b(KEY|OTHER|CA)\b/g, (name) => keys[name.toLowerCase()].line)
    .replace('CERT', () => box.read('key-cert.pub').trim());

async function same(args, options = {}) {
  const input = box.bytes('data');
  const [stock, ours] = await Promise.all([
    box.run('ssh-keygen', args, { input, ...options }),
    box.call(args, { input, ...options }),
  ]);
  expect([ours.status, ours.stdout], `${args.join(' ')}\n${ours.stderr}`).toEqual([stock.status, stock.stdout]);
  expect(ours.stderr).not.toContain('usage:');
  return ours;
}

const bareVerify = (signature) => ['-Y', 'verify', '-n', 'file', '-f', 'allowed', '-I', EMAIL, '-s', signature];
const verify = (signature, ...more) => [...bareVerify(signature), '-Overify-time=20250601', ...more];

describe('allowed_signers', () => {
  test.each([
    ['plain', 'good', `${EMAIL} KEY a comment`],
    ['sha256', 'good', `# remark\n\n  first@example.com,${EMAIL}\tKEY`],
    ['plain', 'good', '*@example.com KEY'],
    ['plain', 'good', 'd?v@*.com,!ci@* KEY'],
    ['plain', 'untrusted', '*@example.com,!dev@* KEY'],
    ['plain', 'untrusted', '!ci@example.com KEY'],
    ['plain', 'untrusted', 'DEV@example.com KEY'],
    ['plain', 'good', `"Dev Eloper,${EMAIL}" KEY`],
    ['plain', 'untrusted', `${EMAIL} OTHER`],
    ['plain', 'untrusted', `bob OTHER comment\r${EMAIL} KEY`],
    ['plain', 'good', `${EMAIL} namespaces="git,f*" KEY`],
    ['plain', 'untrusted', `${EMAIL} namespaces="*,!file" KEY`],
    ['plain', 'untrusted', `${EMAIL} namespaces="" KEY`],
    ['plain', 'good', `${EMAIL} NameSpaces="a b,\\"c,file",valid-after="20250601" KEY`],
    ['plain', 'expired', `${EMAIL} valid-after="20250601000001" KEY`],
    ['plain', 'good', `${EMAIL} valid-before="202506010000Z" KEY`],
    ['plain', 'expired', `${EMAIL} valid-before="20250531235959UTC" KEY`],
    ['plain', 'good', `old valid-before="20200101" KEY\n${EMAIL} valid-after="20200101" KEY`],
    ['plain', 'good', `${EMAIL} ssh-ed25519 AAAAdamaged\n${EMAIL} KEY`],
    ['plain', 'untrusted', `${EMAIL} unknown-option KEY`],
    ['plain', 'untrusted', `${EMAIL} namespaces=file KEY`],
    ['plain', 'untrusted', `${EMAIL} namespaces="file",namespaces="file" KEY`],
    ['plain', 'untrusted', `${EMAIL} namespaces="file", KEY`],
    ['plain', 'untrusted', `${EMAIL} valid-after="2020" KEY`],
    ['plain', 'untrusted', `${EMAIL} valid-after="20300101",valid-before="20200101" KEY`],
    ['plain', 'untrusted', `"${EMAIL} KEY`],
    ['plain', 'untrusted', `${EMAIL} cert-authority KEY`],
    ['cert', 'good', `${EMAIL} cert-authority CA`],
    ['cert', 'good', '* cert-authority,namespaces="file" CA'],
    ['cert', 'good', `${EMAIL} CERT`],
    ['cert', 'untrusted', `${EMAIL} CA`],
    ['cert', 'untrusted', `${EMAIL} KEY`],
    ['cert', 'untrusted', 'ci@example.com cert-authority CA'],
    ['cert', 'untrusted', `${EMAIL} cert-authority OTHER`],
    ['cert', 'expired', `${EMAIL} cert-authority,valid-before="20240101" CA`],
    ['host', 'untrusted', '* cert-authority CA'],
    ['nameless', 'untrusted', '* cert-authority CA'],
  ])('%s signature is %s under: %s', async (signature, status, allowed) => {
    box.write('allowed', `${fill(allowed)}\n`);
    expect((await same(verify(`${signature}.sig`))).status).toBe(status === 'good' ? 0 : 255);
    await same(['-Y', 'find-principals', '-f', 'allowed', '-s', `${signature}.sig`, '-Overify-time=20250601']);
  });

  test.each([
    ['20191231235959', 255],
    ['20200101', 0],
    ['20291231235959', 0],
    ['20300101', 255],
  ])('a certificate at %s exits %i', async (time, status) => {
    box.write('allowed', fill('* cert-authority CA\n'));
    expect((await same(verify('cert.sig', '-O', `verify-time=${time}`))).status).toBe(status);
  });

  test('times without a zone are local', async () => {
    box.write('allowed', fill(`${EMAIL} valid-before="202501011200Z" KEY\n`));
    for (const [time, status] of [
      ['202501012100', 0],
      ['202501012101', 255],
    ]) {
      const options = { input: box.bytes('data'), env: { TZ: 'Asia/Tokyo' } };
      const args = verify('plain.sig', `-Overify-time=${time}`);
      expect([(await box.run('ssh-keygen', args, options)).status, (await box.keysign(args, options)).status]).toEqual([
        status,
        status,
      ]);
    }
  });

  test('match-principals lists the lines that match', async () => {
    box.write('allowed', fill('dev,ops KEY\nd* OTHER\n*,!dev CA\n'));
    expect((await same(['-Y', 'match-principals', '-f', 'allowed', '-I', 'dev'])).stdout).toBe('dev,ops\nd*\n');
    box.write('allowed', fill('dev KEY\n'));
    expect((await same(['-Y', 'match-principals', '-f', 'allowed', '-I', 'nobody'])).status).not.toBe(0);
  });
});

describe('revocations', () => {
  test.each([
    ['plain', 255, 'KEY'],
    ['plain', 255, '# remark\nOTHER\n  CERT'],
    ['plain', 0, 'OTHER'],
    ['plain', 0, ''],
    ['plain', 255, 'OTHER\nnot a key'],
    ['cert', 255, 'KEY'],
    ['cert', 255, 'CA'],
    ['cert', 0, 'OTHER'],
  ])('%s signature exits %i under the list: %s', async (signature, status, list) => {
    box.write('allowed', fill('* KEY\n* cert-authority CA\n'));
    box.write('revoked', `${fill(list)}\n`);
    expect((await same(verify(`${signature}.sig`, '-r', 'revoked'))).status).toBe(status);
  });

  const odd = (from, to) =>
    Array.from({ length: (to - from) / 2 + 1 }, (_, index) => `serial: ${from + 2 * index}`).join('\n');
  test.each([
    ['plain', 255, 'key: KEY'],
    ['plain', 255, 'sha1: KEY'],
    ['plain', 255, 'sha256: KEY'],
    ['plain', 0, 'key: OTHER\nsha1: OTHER\nsha256: OTHER\nserial: 77'],
    ['cert', 255, 'sha256: CA'],
    ['cert', 255, 'serial: 77'],
    ['cert', 0, 'serial: 76\nserial: 9000'],
    ['cert', 255, 'serial: 77-5000'],
    ['cert', 0, 'serial: 78-5000'],
    ['cert', 255, odd(51, 99)],
    ['cert', 0, odd(50, 100)],
    ['cert', 255, 'id: laptop'],
    ['cert', 0, 'id: desktop'],
    ['cert', 0, 'serial: 77\nid: laptop', 'other.pub'],
    ['cert', 255, 'id: laptop', 'none'],
  ])('%s signature exits %i under KRL %#', async (signature, status, entries, authority = 'ca.pub') => {
    box.write('allowed', fill('* KEY\n* cert-authority CA\n'));
    await box.ok('ssh-keygen', ['-k', '-f', 'krl', '-s', authority, box.write('entries', `${fill(entries)}\n`)]);
    expect((await same(verify(`${signature}.sig`, '-r', 'krl'))).status).toBe(status);
  });

  test('count for a push certificate too, where git puts an empty argument before -r', async () => {
    box.write('allowed', fill('* KEY\n'));
    const args = (list) => [...bareVerify('plain.sig'), '', '-r', list];
    const input = box.bytes('data');
    expect((await box.call(args('key.pub'), { input })).status).toBe(255);
    expect((await box.call(args('other.pub'), { input })).status).toBe(0);
  });
});

describe('options and faults', () => {
  test.each([
    [0, '-Y check-novalidate -n file -s cert.sig'],
    [0, '-vvv -Ycheck-novalidate -nfile -s plain.sig -O print-pubkey'],
    [0, '-qY verify -n file -f allowed -I x -s plain.sig'],
    [255, '-Y check-novalidate -n git -s plain.sig'],
    [255, '-Y check-novalidate -n file -s missing.sig'],
    [255, '-Y check-novalidate -n file -s key.pub'],
    [255, '-Y check-novalidate -n file -s plain.sig -O nonsense'],
    [255, '-Y check-novalidate -n file -s plain.sig -O verify-time=today'],
    [255, '-Y verify -n file -f missing -I x -s plain.sig'],
    [255, '-Y verify -n file -f allowed -I x -s plain.sig -r missing'],
    [255, '-Y find-principals -f missing -s plain.sig'],
    [255, '-Y sign -n file -f key -Ohashalg=sha1'],
    [255, '-Y sign -n file -f missing'],
    [255, '-Y sign -n file -f key - data'],
    [255, '-Y sign -n file -f key -U'],
    [1, '-Y verify -n file -f allowed -s plain.sig'],
    [1, '-Y sign -f key'],
    [1, '-Y encrypt'],
    [0, '-Y sign -n file -f key'],
    [0, '-Y sign -n file -f key-cert.pub -Ohashalg=sha256 -'],
  ])('exits %i: %s', async (status, line) => {
    box.write('allowed', fill('* KEY\n'));
    expect((await same(line.split(' '))).status).toBe(status);
  });

  test('other data does not verify', async () => {
    expect((await same(['-Y', 'check-novalidate', '-n', 'file', '-s', 'plain.sig'], { input: 'other' })).status).toBe(
      255,
    );
  });

  test('scripts find the sentences on stderr that they look for', async () => {
    for (const args of [
      ['-Y', 'check-novalidate', '-n', 'file', '-s', 'plain.sig'],
      ['-Y', 'find-principals', '-n', 'git'],
    ]) {
      expect((await box.call(args, { input: 'other' })).stderr).toContain(
        (await box.run('ssh-keygen', args, { input: 'other' })).stderr.trim(),
      );
    }
  });

  test('several files each get a signature', async () => {
    box.write('second', box.bytes('data'));
    expect(await box.call(['-Y', 'sign', '-q', '-n', 'file', '-f', 'other', 'data', 'second'])).toMatchObject({
      status: 0,
      stdout: '',
      stderr: '',
    });
    for (const name of ['data.sig', 'second.sig'])
      expect(await stockSshCheck(box, box.read(name))).toBe(keys.other.fingerprint);
  });

  test.each([
    ['jj, with a name in a file', () => box.write('name', '~/other')],
    ['gitui, with ~ left as it is', () => '~/other'],
    ['gitui, with a literal', () => keys.other.line],
  ])('signs for %s', async (_, name) => {
    await box.config({ 'keysign.key': '~/other' });
    const { stdout } = await box.call(['-Y', 'sign', '-f', name(), '-n', 'file'], { input: box.bytes('data') });
    expect(await stockSshCheck(box, stdout)).toBe(keys.other.fingerprint);
  });

  test('the settings add no trust here', async () => {
    await box.config({ 'keysign.signers': box.write('everyone', fill('* KEY\n')) });
    box.write('allowed', '');
    expect((await same(verify('plain.sig'))).status).toBe(255);
  });
});
