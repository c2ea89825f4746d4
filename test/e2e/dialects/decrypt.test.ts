// What `--decrypt` hands to gpg, and what it keeps from it.
import { deflateRawSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { encodePacket } from '../../../src/encoding/packets.js';
import { gpgKey } from '../../support/gpg.js';
import { EMAIL, KEYSIGN, quote, sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(async () => {
  await gpgKey(box, { algorithm: 'future-default', usage: 'default' });
});

describe('gpg gets only a message', () => {
  const join = (...parts) => Buffer.concat(parts);
  const compressed = (data) => encodePacket({ tag: 8, body: join(Buffer.of(1), deflateRawSync(data)) });
  const made = {};
  const decrypt = (args, options) => box.keysign(['--batch', '--yes', '--status-fd', '2', ...args], options);
  const shell = (line) => box.run('sh', ['-c', line.replace('keysign', quote(KEYSIGN))]);
  beforeAll(async () => {
    const calls = { binary: ['-b'], armored: ['-ba'], encrypted: ['-e', '-r', EMAIL] };
    for (const [name, args] of Object.entries(calls))
      made[name] = (await box.run('gpg', args, { input: box.read('data') })).bytes;
    for (const name of ['file', 'secret']) box.write(name, box.read('data'));
    for (const name of ['secret.asc', 'alone.gpg']) box.write(name, made.encrypted);
  });

  test.each([
    ['a blank in its base64', () => String(made.armored).replace(/\n\n./, '$& ')],
    ['an odd header', () => String(made.armored).replace('\n', '\nX.Y: z\n')],
    ['another label first', () => `-----BEGIN PGP NOTE-----\n${made.armored}`],
    ['a long note first', () => 'note\n'.repeat(60_000) + made.armored],
    ['compression', () => compressed(made.binary)],
    ['a message first', () => join(made.encrypted, made.binary)],
  ])('a detached signature with %s is good to gpg, and not through keysign', async (_, make) => {
    box.write('file.asc', make());
    box.write('hidden', make());
    const stock = await box.run('gpg', ['--batch', '--status-fd', '2', '-d', 'file.asc']);
    expect(stock.stderr).toContain('GOODSIG');
    const results = await Promise.all([
      decrypt(['-d', 'file.asc']),
      decrypt(['-d', 'hidden'], { input: box.read('data') }),
      decrypt(['--decrypt-files'], { input: 'file.asc\n' }),
    ]);
    for (const { status, stderr } of results) expect([status > 0, stderr.includes('GOODSIG')]).toEqual([true, false]);
  });

  test.each([
    'echo file.sig | keysign --decrypt-files',
    'echo file.sig | keysign --multifile -d',
    'keysign -d --keyring alone.gpg < file.sig',
    'keysign -d /dev/fd/3 3< file.sig < data',
    "keysign -d -- '-&3' 3< file.sig < data",
  ])('a detached signature is refused in: %s', async (line) => {
    box.write('file.sig', made.binary);
    const refusal = /^keysign: error: .*(holds a detached signature|is not handed to gpg)/;
    expect(await shell(line)).toMatchObject({ status: 2, stderr: expect.stringMatching(refusal) });
  });

  test.each([
    'keysign -d --quiet --yes --compress-algo=none --no-encrypt-to --batch --use-agent alone.gpg',
    'keysign -d secret.asc',
    'keysign -d /dev/stdin < alone.gpg',
    'cat alone.gpg | keysign -d /dev/stdin',
    '(echo pass; cat alone.gpg) | keysign --batch --passphrase-fd 0 -d',
    'echo alone.gpg | keysign --yes --decrypt-files && cat alone',
    'gpg --compress-algo zlib -s < data | keysign -d',
    '(echo Hello; gpg --comment hi -aer dev < data) | keysign -d',
  ])('a message is decrypted in: %s', async (line) => {
    expect(await shell(line)).toMatchObject({ status: 0, stdout: box.read('data') });
  });
});
