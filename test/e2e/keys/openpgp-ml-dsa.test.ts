// OpenPGP's post-quantum keys, through the commands. The peers' suite has gosop judge them too.
import { expect, test } from 'vitest';
import { encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { parsePackets } from '../../../src/encoding/packets.js';
import { commit, signatureOf, THROUGH_KEYSIGN } from '../../support/git.js';
import { packet } from '../../support/openpgp.js';
import { ed25519Key, halvesHold, keyOf, primaryPackets, subkeyPackets } from '../../support/openpgp-ml-dsa.js';
import { EMAIL, KEYSIGN, quote, ROOT, sharedSandbox, USER_ID } from '../../support/sandbox.js';

let fingerprint;
const box = sharedSandbox(async () => {
  await generate('mldsa65-ed25519', 'key');
  ({ fingerprint } = JSON.parse(await ok(['key', 'list', '--json', './key'])));
});

async function ok(args, options) {
  const { status, stdout, stderr } = await box.call(args, options);
  expect(status, stdout + stderr).toBe(0);
  return stdout;
}

async function generate(type, name, env) {
  const printed = await ok(['key', 'generate', '--format', 'openpgp', '--type', type, name], { env });
  box.write(`${name}.pub`, printed.slice(printed.indexOf('-----')));
}

const signing = (key) => ['sign', '--key', box.path(key), '--output', '-', 'data'];
const firstBody = (armored) => parsePackets(parseArmor(armored).blocks[0].data)[0].body;
const halvesOf = (signature, key) =>
  halvesHold(firstBody(box.read(`${key}.pub`)), firstBody(signature), box.bytes('data'));
const judge = (signature, signers, options) =>
  box.verdict(['--signers', signers, '--signature', box.write('data.asc', signature), 'data'], options);

test('a new key signs, and is listed and exported', async () => {
  const signature = await ok(signing('key'));
  expect(halvesOf(signature, 'key')).toEqual([true, true]);
  expect(await judge(signature, 'key.pub')).toMatchObject({ status: 'good', signer: USER_ID, fingerprint });
  expect(await ok(['key', 'list', './key'])).toContain('ML-DSA-65+Ed25519');
  expect(await ok(['key', 'export', './key'])).toBe(box.read('key.pub'));
});

test('a passphrase protects a new key, and a wrong try does not spoil the next', async () => {
  await generate('mldsa87-ed448', 'locked', { KEYSIGN_PASSPHRASE: 'word' });
  // AEAD, AES-256, OCB and Argon2, each after any length.
  const secretPart = firstBody(box.read('locked')).subarray(firstBody(box.read('locked.pub')).length);
  expect([0, 2, 3, 5].map((offset) => secretPart[offset])).toEqual([253, 9, 2, 4]);
  const { answer, done } = box.terminal(`${quote(KEYSIGN)} sign --key ./locked --output locked.asc data`);
  await answer('assphrase', 'other\r');
  await answer('try again', 'word\r');
  expect((await done).status).toBe(0);
  expect(halvesOf(box.read('locked.asc'), 'locked')).toEqual([true, true]);
});

test('key cert renews its certificate, and adds a subkey of the same version', async () => {
  await ok(['key', 'generate', 'plain']);
  const renewed = await ok(['key', 'cert', '--format', 'openpgp', '--expires', '1d', '--subkey', './plain', './key']);
  box.write('renewed.pub', renewed);
  const [subkey] = parsePackets(parseArmor(renewed).blocks[0].data).filter(({ tag }) => tag === 14);
  expect([subkey.body[0], subkey.body[5]]).toEqual([6, 27]);
  const signature = await ok([...signing('plain'), '--format', 'openpgp', '--certificate', 'renewed.pub']);
  expect(await judge(signature, 'renewed.pub')).toMatchObject({ status: 'good', primaryFingerprint: fingerprint });
  const now = () => Math.floor(Date.now() / 1000) + 2 * 86400;
  expect((await judge(await ok(signing('key'), { now }), 'renewed.pub', { now })).status).toBe('expired');
  const onVersion4 = await box.call(['key', 'cert', '--format', 'openpgp', '--subkey', './key', './plain']);
  expect(onVersion4).toMatchObject({ status: 2, stderr: expect.stringContaining('must be of version 6') });
});

test('ML-KEM subkeys are listed as keys for encryption, with no warning', async () => {
  const [primary, subkey] = [ed25519Key(), keyOf(35, Buffer.alloc(1216), { version: 4 })];
  const subkeys = [subkey, keyOf(36, Buffer.alloc(1624))].map((one) => subkeyPackets(primary, one, { usage: 12 }));
  const path = box.write('kem', Buffer.concat([primaryPackets(primary), ...subkeys]));
  const env = { GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: 'keysign.signers', GIT_CONFIG_VALUE_0: path };
  expect(await box.call(['signers', 'list'], { env })).toMatchObject({ status: 0, stderr: '' });
  const rows = (await ok(['--with-colons', '--list-keys'], { env })).split('\n').map((line) => line.split(':'));
  expect(rows.filter(([type]) => type === 'sub').map((row) => `${row[3]} ${row[11]}`)).toEqual(['35 e', '36 e']);
});

test('the other formats, and devices, refuse it by name', async () => {
  for (const line of [
    'sign --key ./key --format ssh data',
    'sign --key ./key --format x509 data',
    '-Y sign -n git -f key data',
    'key cert --format x509 ./key',
    'key csr ./key',
    'key export --format ssh ./key',
    'key export --format pem ./key',
    'key generate --type mldsa65-ed25519 new',
    'key generate --type mldsa65-ed25519 --format openpgp --tpm new',
    'key generate --type mldsa65-ed25519 --format openpgp pkcs11:object=new',
  ]) {
    const { status, stderr } = await box.call(line.split(' '));
    expect([status > 0, stderr], line).toEqual([true, expect.stringMatching(/ml-?dsa-?65.ed25519 key .*OpenPGP/i)]);
  }
  expect(box.has('new')).toBe(false);
});

test('the built library verifies it', async () => {
  box.write('data.asc', await ok(signing('key')));
  const script = `import { readFileSync as read } from 'node:fs';
import { createTrust, verify } from ${JSON.stringify(`${ROOT}dist/library/index.js`)};
console.log((await verify(read('data'), read('data.asc'), createTrust({ signers: [read('key.pub')] }))).status);`;
  expect(await box.ok(process.execPath, [box.write('library.mjs', script)])).toBe('good');
});

test('commits are signed, trusted, checked in a history, and revoked', async () => {
  const settings = { 'user.signingKey': box.path('key') };
  for (let count = 0; count < 2; count++) await commit(box, settings);
  await ok(['signers', 'add', EMAIL, 'key.pub']);
  expect(await signatureOf(box, THROUGH_KEYSIGN)).toMatchObject({ mark: 'G', signer: USER_ID, fingerprint });

  // The last bytes of the signature are ML-DSA's, so this leaves the EdDSA half and the digest as they were.
  const text = `${await box.git('cat-file', 'commit', 'HEAD')}\n`;
  const [armored] = /-----BEGIN.*END PGP SIGNATURE-----/s.exec(text);
  const body = Buffer.from(firstBody(armored));
  body[body.length - 100] ^= 1;
  const spoilt = encodeArmor('PGP SIGNATURE', packet(2, body)).trim().replaceAll('\n', '\n ');
  const input = text.replace(armored, spoilt);
  await box.git('update-ref', 'HEAD', await box.ok('git', ['hash-object', '-t', 'commit', '-w', '--stdin'], { input }));
  await commit(box, settings);
  const statuses = async () =>
    (await box.call(['log', '--json'])).stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).status);
  expect(await statuses()).toEqual(['good', 'bad', 'good']);
  expect((await box.call(['check', 'HEAD~..HEAD'])).status).toBe(0);
  expect((await box.call(['check', 'HEAD~2..HEAD'])).status).toBe(1);
  await ok(['signers', 'remove', '--compromised', fingerprint]);
  expect(await statuses()).toEqual(['revoked', 'bad', 'revoked']);
});
