// No browser runs here, so the assertions are put together as WebAuthn lays them out, and ssh-keygen judges them too.

import { createHash, sign } from 'node:crypto';
import { expect, test } from 'vitest';
import { sshMpints, sshStrings } from '../../../src/encoding/ssh-wire.js';
import { armorSshsig, encodeSshsig, signedMessage } from '../../../src/formats/ssh/sshsig.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox();
const hash = (name, data) => createHash(name).update(data).digest();
const TYPE = 'sk-ecdsa-sha2-nistp256@openssh.com';

test.each([
  ['as it should be', 0, {}],
  ['with extensions', 0, { flags: 0x81, extensions: 'ext' }],
  ['for other data', 255, { data: 'other' }],
  ['for another origin', 255, { origin: 'https://other.example' }],
  ['from a registration', 255, { type: 'webauthn.create' }],
  ['with extensions that its flags deny', 255, { extensions: 'ext' }],
  ['with attested data', 255, { flags: 0x41 }],
])(
  'a webauthn signature %s',
  async (_, status, {
    flags = 1,
    extensions = '',
    data = 'data',
    origin = 'https://example.com',
    type = 'webauthn.get',
  }) => {
    const { privateKey, publicKey } = newKeyPair('ec', { namedCurve: 'P-256' });
    const blob = sshStrings(
      TYPE,
      'nistp256',
      publicKey.export({ type: 'spki', format: 'der' }).subarray(-65),
      'example.com',
    );
    const challenge = signedMessage('file', 'sha512', hash('sha512', data)).toString('base64url');
    const clientData = JSON.stringify({ type, challenge, origin, crossOrigin: false });
    const state = Buffer.of(flags, 0, 0, 0, 9);
    const signed = Buffer.concat([
      hash('sha256', 'example.com'),
      state,
      Buffer.from(extensions),
      hash('sha256', clientData),
    ]);
    const raw = sign('sha256', signed, { key: privateKey, dsaEncoding: 'ieee-p1363' });
    const signature = Buffer.concat([
      sshStrings(`webauthn-${TYPE}`, sshMpints(raw.subarray(0, 32), raw.subarray(32))),
      state,
      sshStrings('https://example.com', clientData, extensions),
    ]);
    box.write('sig', armorSshsig(encodeSshsig({ blob }, 'file', 'sha512', signature)));

    const args = ['-Y', 'check-novalidate', '-n', 'file', '-s', 'sig'];
    const [stock, ours] = [
      await box.run('ssh-keygen', args, { input: 'data' }),
      await box.call(args, { input: 'data' }),
    ];
    expect([stock.status, ours.status, ours.stdout]).toEqual([status, status, stock.stdout]);
  },
);
