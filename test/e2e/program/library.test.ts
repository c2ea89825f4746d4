import { constants, privateEncrypt, sign as rawSign } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { createServer } from 'node:http';
import { inspect } from 'node:util';
import {
  createTrust,
  importKey,
  importPublicKey,
  KeysignError,
  loadTrust,
  resolveKey,
  sign,
  sshPublicKey,
  verify,
  verifyAll,
} from 'keysign';
import { describe, expect, test } from 'vitest';
import { vaultSigner } from '../../../examples/vault-signer.js';
import { exportPublic, exportSecret, gpgKey, stockGpgCheck } from '../../support/gpg.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { SSH_TYPES, sshKey, stockSshCheck } from '../../support/ssh.js';

let ssh;
const box = sharedSandbox(async () => {
  ssh = await sshKey(box, 'key', SSH_TYPES.ed25519, 'sesame');
  await box.config({ 'user.signingKey': '~/key', 'keysign.signers': box.write('allowed', `${EMAIL} ${ssh.line}`) });
});
const host = () => ({ cwd: box.dir, env: box.env });

test('resolves the configured key, signs a stream, and verifies by the settings', async () => {
  const asked = [];
  const key = await resolveKey(undefined, { ...host(), passphrase: (subject) => asked.push(subject) && 'sesame' });
  expect([asked, sshPublicKey(key.publicKey)]).toEqual([[], ssh.line]);
  const signature = await sign(createReadStream(box.path('data')), key);
  await sign('again', key);
  expect(asked).toEqual([ssh.path]);
  expect(await stockSshCheck(box, signature.armored)).toBe(signature.fingerprint);
  const trust = await loadTrust(host());
  expect(await verify(box.bytes('data'), signature.armored, trust)).toMatchObject({ status: 'good', signer: EMAIL });
  expect((await verify('other', signature.binary, trust)).status).toBe('bad');
});

test('a key in memory signs, and shows no secret', async () => {
  const fingerprint = await gpgKey(box, { algorithm: 'rsa2048' });
  const key = await importKey(await exportSecret(box, fingerprint));
  const { armored, format } = await sign(box.read('data'), key);
  expect([format, await stockGpgCheck(box, armored)]).toEqual(['openpgp', fingerprint]);
  const signers = [await exportPublic(box, fingerprint)];
  const statuses = async (trust) =>
    (await verifyAll(box.bytes('data'), armored + armored, createTrust(trust))).map(({ status }) => status);
  expect(await statuses({ signers })).toEqual(['good', 'good']);
  expect(await statuses({ signers, revoked: [fingerprint] })).toEqual(['revoked', 'revoked']);

  const { privateKey } = newKeyPair('ed25519');
  const seed = Buffer.from(privateKey.export({ format: 'jwk' }).d, 'base64url');
  expect(inspect(await importKey(privateKey), { depth: 9, showHidden: true }).replace(/\s/g, '')).not.toContain(
    seed.toString('hex').slice(0, 16),
  );
});

test('errors are typed, and nothing prompts unless asked to', async () => {
  const code = (promise) =>
    promise.then(
      () => 'none',
      (error) => error instanceof KeysignError && error.code,
    );
  expect(await code(resolveKey('./missing', host()))).toBe('key-not-found');
  expect(await code(importKey(ssh.line))).toBe('key-unusable');
  expect(await code(importKey('nonsense'))).toBe('malformed');
  expect(await code(sign('x', await resolveKey('key', host())))).toBe('no-passphrase');
  expect(await code(sign('x', await importKey(box.read('key'), { passphrase: 'barley' })))).toBe('wrong-passphrase');
  expect(await code(verify('x', 'x', { problems: [] }))).toBe('usage');
});

describe("a caller's own signer", () => {
  const ecdsa = newKeyPair('ec', { namedCurve: 'P-256' });
  const own = (sign) => ({ publicKey: importPublicKey(ecdsa.publicKey), hashes: ['sha256'], sign });

  test('may answer in DER', async () => {
    const { armored, fingerprint } = await sign(
      box.bytes('data'),
      own(async (request) => rawSign('sha256', await request.bytes(), ecdsa.privateKey)),
    );
    expect(await stockSshCheck(box, armored)).toBe(fingerprint);
  });

  test('is checked', async () => {
    const wrong = own(async (request) => rawSign('sha256', await request.digest(), ecdsa.privateKey));
    await expect(sign('x', wrong)).rejects.toThrow(/does not verify/);
    await expect(
      sign(
        'x',
        own(async () => Buffer.alloc(64)),
      ),
    ).rejects.toThrow(/without reading/);
    await expect(sign('x', { ...wrong, hashes: ['sha512'] })).rejects.toThrow(/needs sha256/);
  });

  test('is given up when the signal aborts, even if it pays no attention', async () => {
    const controller = new AbortController();
    const stuck = own(() => new Promise(() => controller.abort(new Error('enough'))));
    await expect(sign('x', stuck, { signal: controller.signal })).rejects.toThrow('enough');
  });

  test('the example signs through a vault', async () => {
    const { privateKey, publicKey } = newKeyPair('rsa', { modulusLength: 2048 });
    const prefix = Buffer.from('3031300d060960864801650304020105000420', 'hex');
    const vault = createServer(async (request, response) => {
      const digest = Buffer.concat(await request.toArray());
      if (request.method === 'GET') response.end(publicKey.export({ type: 'spki', format: 'pem' }));
      else
        response.end(
          privateEncrypt({ key: privateKey, padding: constants.RSA_PKCS1_PADDING }, Buffer.concat([prefix, digest])),
        );
    });
    await new Promise((ready) => vault.listen(0, '127.0.0.1', ready));
    box.onClose(() => vault.close().closeAllConnections());
    const signer = await vaultSigner(`http://127.0.0.1:${vault.address().port}`);
    const { armored, fingerprint } = await sign(box.bytes('data'), signer, { signal: AbortSignal.timeout(30_000) });
    expect(await stockSshCheck(box, armored)).toBe(fingerprint);
  });
});
