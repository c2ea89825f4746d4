import { privateDecrypt, randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import {
  PIN,
  pkcs11Tool,
  providerKey,
  startTpm,
  takeLogins,
  tpmFailures,
  tpmLeftovers,
  tpmRelay,
  tpmTools,
  useTokens,
} from '../../support/devices.js';
import { CONTENT, gcmEnvelope, openssl, recipient, recipientFor, unopenable } from '../../support/envelopes.js';
import { sharedSandbox } from '../../support/sandbox.js';

const CURVES = { p256: 'P-256', p384: 'P-384', p521: 'P-521' };
const OPENED = { status: 0, stdout: CONTENT.toString() };
const failure = (pattern) => ({ status: 2, stdout: '', stderr: expect.stringMatching(pattern) });
let tpm;
const box = sharedSandbox(async () => {
  [tpm] = await Promise.all([startTpm(box), useTokens(box, 'work')]);
  for (const [name, type] of Object.entries({ rsa: 'rsa:2048', ...CURVES })) await recipient(box, name, type);
  box.env.KEYSIGN_PASSPHRASE = PIN;
});
const call = (line, options) => box.call(line.split(' '), options);
const decrypt = (input, key, env) => call(`decrypt --key ${key}`, { input, env });
const onToken = (name) => `pkcs11:token=work;object=${name}`;

/** Makes a key and its certificate, `name.pem`, and opens what OpenSSL and keysign encrypt to that and to another. */
async function expectOpens(type, name, target, options = '') {
  expect((await call(`key generate --decrypt --type ${type} ${options}${target}`)).stderr).toBe('');
  box.write(`${name}.pem`, (await call(`key cert --format x509 --decrypt ${target}`)).stdout);
  await openssl(box, `cms -encrypt -binary -in data -out ${name}.p7m ${type} ${name}.pem`);
  expect(await call(`decrypt --key ${target} --certificate ${name}.pem ${name}.p7m`)).toMatchObject(OPENED);
  const { bytes } = await call(`encrypt --to ${type} --to ${name}.pem data`);
  expect(await decrypt(bytes, target)).toMatchObject({ ...OPENED, stderr: '' });
  return bytes;
}

/** What a prompt is answered with, and the count of prompts. */
function asking(answer) {
  box.write('asked', '');
  const SSH_ASKPASS = box.script('askpass', `echo >> ${box.path('asked')}; echo '${answer}'`);
  return { SSH_ASKPASS, SSH_ASKPASS_REQUIRE: 'force', KEYSIGN_PASSPHRASE: '' };
}

/** For three recipients, of whom the last has the content key. */
function forThree(key) {
  const contentKey = randomBytes(32);
  const recipients = [randomBytes(32), randomBytes(32), contentKey].map((one) => recipientFor(key, one));
  return { contentKey, envelope: gcmEnvelope(recipients, contentKey) };
}

describe('a token', () => {
  test.each(Object.keys(CURVES))('opens envelopes with a %s key', (type) =>
    expectOpens(type, `token-${type}`, onToken(type)),
  );

  describe('with an RSA key', () => {
    test('is picked by its certificate, and opens PKCS#1 v1.5 and OAEP', async () => {
      await openssl(box, 'x509 -in rsa -outform DER -out rsa.der');
      for (const object of ['rsa.key --type privkey --usage-decrypt', 'rsa.der --type cert'])
        await pkcs11Tool(box, 'work', ...`--write-object ${object} --id 03 --label rsa`.split(' '));
      await openssl(box, 'cms -encrypt -binary -in data -out default.p7m rsa');
      await openssl(
        box,
        'cms -encrypt -binary -in data -out oaep.p7m -recip rsa -keyopt rsa_padding_mode:oaep -keyopt rsa_oaep_md:sha256',
      );
      await call('encrypt --to rsa --output own.p7m data');
      for (const name of ['default', 'oaep', 'own'])
        expect(await call(`decrypt --key pkcs11:token=work ${name}.p7m`), name).toMatchObject(OPENED);
    });

    test("opens keysign's OAEP with its own mechanism too", async () => {
      const envelope = box.bytes('own.p7m');
      const start = envelope.indexOf(Buffer.from('300004820100', 'hex')) + 6;
      box.write('wrapped', envelope.subarray(start, start + 256));
      await pkcs11Tool(
        box,
        'work',
        ...'--decrypt --id 03 -m RSA-PKCS-OAEP --hash-algorithm SHA-1 --mgf MGF1-SHA1 -i wrapped -o unwrapped'.split(
          ' ',
        ),
      );
      expect(box.bytes('unwrapped')).toEqual(privateDecrypt(box.read('rsa.key'), box.bytes('wrapped')));
    });

    test('shows bad padding as damage, and its own fault as that', async () => {
      const [damaged, badPadding, ...others] = unopenable(box.read('rsa'), box.read('rsa'));
      const expected = await decrypt(damaged, 'rsa.key');
      for (const envelope of [badPadding, others[3]]) expect(await decrypt(envelope, onToken('rsa'))).toEqual(expected);
      expect(await decrypt(damaged, onToken('rsa'), { TOKEN_FAULT: 'vanish' })).toMatchObject(failure(/was removed/));
    });

    test('gives the PIN again to a key that wants it for each use', async () => {
      await pkcs11Tool(
        box,
        'work',
        ...'--write-object rsa.key --type privkey --usage-decrypt --always-auth --id 04 --label always'.split(' '),
      );
      takeLogins(box);
      expect(await decrypt(forThree(box.read('rsa')).envelope, onToken('always'), asking(PIN))).toMatchObject(OPENED);
      expect([box.read('asked'), takeLogins(box).length]).toEqual(['\n', 5]);
    });

    test('asks for its PIN and sends it once, however many recipients are tried', async () => {
      const { envelope } = forThree(box.read('rsa'));
      for (const [answer, expected] of [
        [PIN, OPENED],
        ['0000', failure(/wrong PIN/)],
      ]) {
        takeLogins(box);
        expect(await decrypt(envelope, onToken('rsa'), asking(answer))).toMatchObject(expected);
        expect([box.read('asked'), takeLogins(box)]).toEqual(['\n', ['work']]);
      }
    });
  });

  test('says so if the key was made only to sign', async () => {
    await call(`key generate ${onToken('signing')}`);
    const { bytes } = await call('encrypt --to p256 data');
    expect(await decrypt(bytes, onToken('signing'))).toMatchObject(
      failure(/not allowed to decrypt\n.*generate --decrypt/),
    );
  });
});

describe('a TPM', () => {
  test.each(['rsa', ...Object.keys(CURVES)])('opens envelopes with a %s key', async (type) => {
    await expectOpens(type, `tpm-${type}`, `${type}.tpm`, '--tpm ');
    expect(await tpmLeftovers(box)).toBe('');
  });

  test("opens envelopes with a key that OpenSSL's provider has made", async () => {
    await providerKey(box, 'provider.tpm', 'rsa');
    box.write('provider.pem', (await call('key cert --format x509 --decrypt provider.tpm')).stdout);
    expect(await decrypt((await call('encrypt --to provider.pem data')).bytes, 'provider.tpm')).toMatchObject(OPENED);
  });

  test('opens envelopes with a key that may not sign', async () => {
    const attributes = 'fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|decrypt';
    await tpmTools(
      box,
      `createprimary -G ecc256:ecdh -a '${attributes}' -c only.ctx`,
      'evictcontrol -c only.ctx 0x81000007',
      'readpublic -c 0x81000007 -f pem -o only.pub',
    );
    await openssl(box, 'x509 -new -subj /CN=only -key p256.key -force_pubkey only.pub -out only.pem');
    expect(await decrypt((await call('encrypt --to only.pem data')).bytes, 'handle:0x81000007?nopass')).toMatchObject(
      OPENED,
    );
  });

  test('shows bad padding as damage', async () => {
    const [damaged, ...others] = unopenable(box.read('tpm-rsa.pem'), box.read('rsa'));
    const expected = await decrypt(damaged, 'rsa.tpm');
    expect(expected).toMatchObject(failure(/it is damaged/));
    for (const envelope of others) expect(await decrypt(envelope, 'rsa.tpm')).toEqual(expected);
  });

  test('asks for its password once, and keeps the content key off the bus', async () => {
    const { envelope, contentKey } = forThree(box.read('tpm-rsa.pem'));
    const relay = await tpmRelay(box, tpm);
    expect(await decrypt(envelope, 'rsa.tpm', { ...asking(PIN), ...relay.env })).toMatchObject(OPENED);
    expect([box.read('asked'), relay.traffic().length > 0, relay.traffic().includes(contentKey)]).toEqual([
      '\n',
      true,
      false,
    ]);
    expect(await decrypt(envelope, 'rsa.tpm', asking('wrong'))).toMatchObject(failure(/wrong password/));
    expect([box.read('asked'), await tpmFailures(box)]).toEqual(['\n', 1]);
    const { bytes } = await call('encrypt --to tpm-p256.pem data');
    expect(await decrypt(bytes, 'p256.tpm', asking('wrong'))).toMatchObject(failure(/wrong password for .*p256/));
  });

  test('says so if the key was made only to sign', async () => {
    await call('key generate --tpm --no-passphrase signing.tpm');
    const { bytes } = await call('encrypt --to p256 data');
    expect(await decrypt(bytes, 'signing.tpm')).toMatchObject(failure(/not allowed to decrypt\n.*--tpm --decrypt/));
  });
});
