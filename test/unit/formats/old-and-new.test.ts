// No installed tool writes version 3 or 5, so these are put together here and judged by the tools that read them.

import { createHash, sign } from 'node:crypto';
import * as openpgp from 'openpgp';
import { expect, test } from 'vitest';
import { uint16, uint32 } from '../../../src/encoding/bytes.js';
import { encodeMpi, encodePacket } from '../../../src/encoding/packets.js';
import { createTrust, verify } from '../../../src/index.js';
import { essentials, gpg } from '../../support/gpg.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { sandbox, USER_ID } from '../../support/sandbox.js';

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const sha256 = (data) => createHash('sha256').update(data).digest();
const TIME = uint32(1_700_000_000);

test('a version 3 signature', async () => {
  const box = sandbox();
  const { privateKey } = newKeyPair('rsa', { modulusLength: 2048 });
  const certificate = (
    await box.call([
      'key',
      'cert',
      '--format',
      'openpgp',
      box.write('key', privateKey.export({ type: 'pkcs8', format: 'pem' })),
    ])
  ).stdout;
  const keyId = /IMPORTED (\w+)/.exec(await gpg(box, ['--status-fd', '1', '--import'], { input: certificate }))[1];
  const signed = join(box.bytes('data'), [0], TIME);
  box.write(
    'data.sig',
    encodePacket({
      tag: 2,
      body: join(
        [3, 5, 0],
        TIME,
        Buffer.from(keyId, 'hex'),
        [1, 8],
        sha256(signed).subarray(0, 2),
        encodeMpi(sign('sha256', signed, privateKey)),
      ),
    }),
  );
  const args = ['--status-fd=1', '--verify', 'data.sig', 'data'];
  const stock = essentials(await box.run('gpg', args));
  expect([stock.lines[0], essentials(await box.call(args))]).toEqual([`GOODSIG ${keyId} ${USER_ID}`, stock]);
});

test("a version 5 key and signature, as GnuPG 2.4's", async () => {
  const { privateKey, publicKey } = newKeyPair('ed25519');
  const material = join(
    [9],
    Buffer.from('2b06010401da470f01', 'hex'),
    encodeMpi(join([0x40], publicKey.export({ type: 'spki', format: 'der' }).subarray(-32))),
  );
  const key = join([5], TIME, [22], uint32(material.length), material);
  const hashedKey = join([0x9a], uint32(key.length), key);
  function signature(type, data) {
    const subpackets = join([5, 2], TIME, [34, 33, 5], sha256(hashedKey), type === 0 ? [] : [2, 27, 3]);
    const fields = join([5, type, 22, 8], uint16(subpackets.length), subpackets);
    const digest = sha256(
      join(data, fields, Buffer.alloc(type === 0 ? 6 : 0), [5, 0xff], uint32(0), uint32(fields.length)),
    );
    const raw = sign(null, digest, privateKey);
    return encodePacket({
      tag: 2,
      body: join(fields, uint16(0), digest.subarray(0, 2), encodeMpi(raw.subarray(0, 32)), encodeMpi(raw.subarray(32))),
    });
  }
  const certificate = join(
    encodePacket({ tag: 6, body: key }),
    encodePacket({ tag: 13, body: Buffer.from(USER_ID) }),
    signature(0x13, join(hashedKey, [0xb4], uint32(USER_ID.length), USER_ID)),
  );
  const detached = signature(0, 'data');

  const config = { enableParsingV5Entities: true };
  const judged = await openpgp.verify({
    message: await openpgp.createMessage({ binary: Buffer.from('data') }),
    signature: await openpgp.readSignature({ binarySignature: detached, config }),
    verificationKeys: await openpgp.readKey({ binaryKey: certificate, config }),
  });
  expect(await judged.signatures[0].verified).toBe(true);
  expect(await verify('data', detached, createTrust({ signers: [certificate] }))).toMatchObject({
    status: 'good',
    fingerprint: sha256(hashedKey).toString('hex').toUpperCase(),
  });
});
