import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseArmor } from '../../../src/encoding/armor.js';
import { uint32 } from '../../../src/encoding/bytes.js';
import { splitCommand } from '../../../src/encoding/command-line.js';
import { sshStrings } from '../../../src/encoding/ssh-wire.js';
import { createTrust, importKey, sign, sshPublicKey, verify } from '../../../src/index.js';
import { parseKeyName } from '../../../src/keys/name.js';
import { parseSshConfig } from '../../../src/sources/ssh-agent/locate.js';
import { parseListReply, parseSignReply } from '../../../src/sources/ssh-agent/protocol.js';
import { exportSecret, gpgKey } from '../../support/gpg.js';
import { bareContext, bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';
import { quote, sharedSandbox } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey } from '../../support/ssh.js';

const files = {};
const binary = (armored) => parseArmor(armored).blocks[0].data;
const box = sharedSandbox(async () => {
  for (const name of ['ed25519', 'p256', 'rsa']) await sshKey(box, name, SSH_TYPES[name]);
  await sshKey(box, 'pem', [...SSH_TYPES.p256, '-m', 'PEM']);
  await sshKey(box, 'locked', SSH_TYPES.ed25519, 'sesame');
  await box.ok('puttygen', ['p256', '-o', 'v3']);
  await box.ok('puttygen', [
    'ed25519',
    '-o',
    'v2',
    '--ppk-param',
    'version=2',
    '--new-passphrase',
    box.write('secret', 'sesame'),
  ]);
  const pgp = [
    await exportSecret(box, await gpgKey(box)),
    await exportSecret(box, await gpgKey(box, { algorithm: 'rsa1024' })),
  ];
  files.OpenSSH = [box.read('ed25519'), ...['ed25519', 'p256', 'rsa'].map((name) => binary(box.read(name)))];
  files['PEM and DER'] = [box.read('pem'), binary(box.read('pem'))];
  files.PuTTY = [box.read('v2'), box.read('v3')];
  files.OpenPGP = [pgp[0], ...pgp.map(binary)];
});

test.each(['OpenSSH', 'PEM and DER', 'PuTTY', 'OpenPGP'])(
  'a damaged %s key gives a typed error, or a signature that holds',
  (kind) =>
    forAll(
      [mutated(...files[kind])],
      async (data) => {
        const key = await resultOrTypedError(() => importKey(data, { passphrase: 'sesame' }));
        const signature = key && (await resultOrTypedError(() => sign('data', key, { format: 'ssh' })));
        if (signature)
          expect(
            (await verify('data', signature.binary, createTrust({ signers: [`x ${sshPublicKey(key.publicKey)}`] })))
              .status,
          ).toBe('good');
      },
      1000,
    ),
);

test('a key that asks for endless work is refused at once', async () => {
  const data = binary(box.read('locked'));
  data.writeUInt32BE(2 ** 31, data.indexOf('bcrypt') + 30);
  await expect(importKey(data)).rejects.toMatchObject({ code: 'limit' });
  await box.ok('puttygen', ['p256', '-o', 'argon', '--ppk-param', 'passes=1,memory=64', '--new-passphrase', 'secret']);
  await expect(importKey(box.read('argon').replace('Memory: 64', 'Memory: 99999999'))).rejects.toMatchObject({
    code: 'limit',
  });
});

test("an agent's list comes back as it went in, and damaged answers give typed errors", async () => {
  const list = (entries) =>
    Buffer.concat([
      Buffer.of(12),
      uint32(entries.length),
      ...entries.map(({ blob, comment }) => sshStrings(blob, comment)),
    ]);
  await forAll([fc.array(fc.record({ blob: bytes(), comment: fc.string() }, { noNullPrototype: true }))], (entries) =>
    expect(parseListReply(list(entries))).toEqual(entries),
  );
  await forAll(
    [mutated(list([{ blob: 'key', comment: 'c' }]), Buffer.concat([Buffer.of(14), sshStrings('signature')]))],
    async (reply) => {
      for (const parse of [parseListReply, parseSignReply]) await resultOrTypedError(() => parse(reply));
    },
  );
});

test('any text is a key name or a typed error', () =>
  forAll(
    [mutated('file:///a%20b#0123ABCD', 'env:NAME#0123ABCD!', 'key::ssh-ed25519 AAAA', '~/x', 'Dev <d@example.com>')],
    async (text) => {
      const name = await resultOrTypedError(() => parseKeyName(bareContext({ cwd: box.dir }), text.toString()));
      expect(['file', 'variable', 'literal', undefined]).toContain(name?.source?.kind);
    },
    1000,
  ));

test('quoted words come back from a command and from ssh_config', async () => {
  await forAll([fc.array(fc.string())], (words) => expect(splitCommand(words.map(quote).join(' '))).toEqual(words));
  await forAll([fc.array(fc.string().filter((word) => !word.includes('"')))], (values) =>
    expect(parseSshConfig(`Keyword ${values.map((word) => `"${word}"`).join(' ')}`)).toEqual([
      { keyword: 'keyword', values },
    ]),
  );
  expect(splitCommand('a "b')).toBeNull();
});
