import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseArmor } from '../../../src/encoding/armor.js';
import { der, derOid, derSequence, parseDerSequence } from '../../../src/encoding/der.js';
import { publicKeyOf } from '../../../src/sources/token/objects.js';
import { encodeTokenUri, parseTokenUri } from '../../../src/sources/token/uri.js';
import { encodeTpmKeyFile, parseTpmKeyFile } from '../../../src/sources/tpm/key-file.js';
import { providerKey, startTpm, tpmAt, tpmRelay } from '../../support/devices.js';
import { newKeyPair } from '../../support/key-pairs.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { faultyAgent } from '../../support/ssh.js';

let tpm;
const box = sharedSandbox(async () => {
  tpm = await startTpm(box);
  await providerKey(box, 'ecc', 'P-256');
  await providerKey(box, 'rsa', 'rsa', 'user-auth:sesame');
});
const keyData = (name) => parseArmor(box.read(name)).blocks[0].data;

test('a URI comes back as it went in, apart from its PIN', () => {
  const text = fc.string({ unit: 'grapheme' });
  const uri = fc.record(
    {
      token: text,
      object: text,
      serial: text,
      model: text,
      'slot-description': text,
      id: bytes().map((id) => id.toString('hex')),
      'module-path': text,
    },
    { requiredKeys: [] },
  );
  return forAll([uri], (attributes) =>
    expect(parseTokenUri(encodeTokenUri({ ...attributes, 'pin-value': 'secret' }))).toEqual({ ...attributes }),
  );
});

test('a damaged URI is read or refused, and an error never shows its PIN', () =>
  forAll(
    [
      mutated('token=my%20token;id=%02;slot-id=3;library-version=2.6;type=cert'),
      fc.constantFrom('?', ';', '?module-name=m&'),
    ],
    async (path, joint) => {
      const text = `pkcs11:${path}${joint}pin-value=hunter2`;
      await resultOrTypedError(() => parseTokenUri(text));
      expect(
        await Promise.resolve(text)
          .then(parseTokenUri)
          .then(
            () => '',
            ({ message }) => message,
          ),
      ).not.toContain('hunter2');
    },
    2000,
  ));

test("a token's point may be bare or wrapped, and Ed25519 may be named in either way", () => {
  const spki = (type, options) => newKeyPair(type, options).publicKey.export({ type: 'spki', format: 'der' });
  const cases = [
    [3, spki('ec', { namedCurve: 'P-256' }).subarray(-65), der(6, Buffer.from('2a8648ce3d030107', 'hex'))],
    [0x40, spki('ed25519').subarray(-32), der(6, Buffer.from('2b6570', 'hex'))],
    [0x40, spki('ed25519').subarray(-32), der(0x13, Buffer.from('edwards25519'))],
  ];
  for (const [keyType, point, parameters] of cases) {
    for (const given of [point, der(4, point)])
      expect(publicKeyOf({ keyType, parameters, point: given }).point).toEqual(point);
  }
});

test('a TPM key file comes back as it went in, and a damaged one is read or refused', async () => {
  for (const file of ['ecc', 'rsa'].map((name) => parseTpmKeyFile(keyData(name))))
    expect(parseTpmKeyFile(parseArmor(encodeTpmKeyFile(file)).blocks[0].data)).toEqual(file);
  await forAll(
    [mutated(keyData('ecc'), keyData('rsa'))],
    (data) => resultOrTypedError(() => parseTpmKeyFile(data)),
    2000,
  );
});

test('a damaged policy, in either layout of the file, is read or refused', async () => {
  const [parent, publicPart, privatePart] = parseDerSequence(keyData('ecc'))
    .slice(-3)
    .map(({ raw }) => raw);
  const step = (code, body) =>
    derSequence(der(0xa0, der(2, Buffer.from(code, 'hex'))), der(0xa1, der(4, Buffer.from(body, 'hex'))));
  const policy = derSequence(
    step('017f', `00000001000b03810000${'11'.repeat(32)}`),
    step('016b', ''),
    step('016c', '0000015d'),
  );
  const files = [
    derSequence(derOid('6781050a0103'), der(0xa1, policy), parent, publicPart, privatePart),
    derSequence(derOid('6781050a02'), der(0xa1, parent), der(0xa2, publicPart), der(0xa3, policy), privatePart),
  ];
  for (const file of files)
    expect(parseTpmKeyFile(file).policy).toMatchObject({
      needsPassword: true,
      steps: [{ pcrs: 'sha256:0,7' }, {}, {}],
    });
  await forAll([mutated(...files)], (data) => resultOrTypedError(() => parseTpmKeyFile(data)), 2000);
});

test("a TPM's damaged replies end in a message or in a sound signature", async () => {
  const args = ['-Y', 'sign', '-q', '-n', 'file', '-f', 'ecc'];
  const relay = await tpmRelay(box, tpm);
  await box.call(args, { env: relay.env });
  const messages = [];
  for (let rest = relay.traffic(); rest.length > 0; rest = rest.subarray(rest.readUInt32BE(2)))
    messages.push(rest.subarray(0, rest.readUInt32BE(2)));
  const recorded = messages.filter((_, index) => index % 2 === 1);

  let replies;
  const { socket } = await faultyAgent(box, (client) =>
    client.on('data', () => (replies.length > 0 ? client.write(replies.shift()) : client.destroy())),
  );
  const damage = fc
    .nat(recorded.length - 1)
    .chain((index) => mutated(recorded[index].subarray(6)).map((body) => [index, body]));
  await forAll(
    [damage],
    async ([index, body]) => {
      const reply = Buffer.concat([recorded[index].subarray(0, 6), body, Buffer.alloc(Math.max(0, 4 - body.length))]);
      reply.writeUInt32BE(reply.length, 2);
      replies = recorded.with(index, reply);
      const { status, stdout, stderr } = await box.call(args, { env: tpmAt(socket) });
      if (status === 0)
        expect((await box.call(['-Y', 'check-novalidate', '-n', 'file', '-s', box.write('sig', stdout)])).status).toBe(
          0,
        );
      else expect(stderr).toMatch(/^(?!.*a bug in keysign).*keysign: error/s);
    },
    400,
  );
});
