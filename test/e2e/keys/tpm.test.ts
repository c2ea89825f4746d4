// Keys in a TPM: those that other tools made, those under a TPM policy, and those that keysign makes.
import { createHash } from 'node:crypto';
import { afterEach, describe, expect, test } from 'vitest';
import { encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { uint32 } from '../../../src/encoding/bytes.js';
import { der, derInteger, derOid, derSequence, parseDerSequence } from '../../../src/encoding/der.js';
import {
  expectSignsInEveryFormat,
  PROVIDER,
  providerKey,
  sshLineOfPem,
  startTpm,
  tpmFailures,
  tpmRelay,
  tpmTools,
} from '../../support/devices.js';
import { describeSshKey, stockSshCheck } from '../../support/ssh.js';
import {
  box,
  create,
  keyFile,
  outcome,
  PASSWORD,
  PRIMARY,
  publicLine,
  publicLineOfArea,
  sign,
  tpm,
  withPassword,
} from '../../support/tpm-keys.js';

describe('keys that other tools made', () => {
  test.each([
    ['P-256', ''],
    ['P-384', PASSWORD],
    ['rsa', PASSWORD],
  ])("OpenSSL's %s key signs commits in every format", async (type, password) => {
    await providerKey(box, 'key', type, ...(password ? [`user-auth:${password}`] : []));
    await expectSignsInEveryFormat(box, box.path('key'), await publicLine('key', password), { env: withPassword });
    expect(await tpmFailures(box)).toBe(0);
  });

  test('a persistent key signs commits in every format', async () => {
    await tpmTools(
      box,
      `createprimary -G ecc256:ecdsa-sha256 -a 'fixedtpm|fixedparent|sensitivedataorigin|userwithauth|sign' -p '${PASSWORD}' -c key.ctx`,
      'evictcontrol -c key.ctx 0x81000010',
      'readpublic -c 0x81000010 -f pem -o key.pub',
    );
    await expectSignsInEveryFormat(box, 'handle:0x81000010', await sshLineOfPem(box, box.read('key.pub').trim()), {
      env: withPassword,
    });
    expect(await outcome('handle:0x81000010?pass')).toContain('no way to ask');
    expect(await tpmFailures(box)).toBe(0);
    // With no way to ask, the empty password is tried only while no wrong one is on record.
    for (let count = 0; count < 3; count++) expect(await outcome('handle:0x81000010')).toContain('no way to ask');
    expect(await tpmFailures(box)).toBe(1);
  });

  test.each([
    ['in DER', async () => box.write('key', parseArmor(box.read('open')).blocks[0].data)],
    [
      'with a password of 40 bytes',
      () => providerKey(box, 'key', 'P-256', `user-auth:${'x'.repeat(40)}`),
      { KEYSIGN_PASSPHRASE: 'x'.repeat(40) },
    ],
    [
      'under a persistent parent',
      () => providerKey(box, 'key', 'P-256', 'parent:0x81000001', `user-auth:${PASSWORD}`),
      withPassword,
    ],
    [
      'whose parent is written as a negative number',
      async () => keyFile('key', { parent: '81000001' }, await create('key', '-G ecc256')),
    ],
    ['bound to one scheme', async () => keyFile('key', {}, await create('key', '-G rsa2048:rsassa-sha512:null'))],
    [
      'whose parent is 0',
      async () => {
        const members = parseDerSequence(parseArmor(box.read('open')).blocks[0].data);
        box.write(
          'key',
          derSequence(...members.map(({ tag, content }) => der(tag, tag === 2 ? Buffer.of(0) : content))),
        );
      },
    ],
    [
      'with rsaParent and a description',
      async () => {
        await tpmTools(box, `createprimary -G rsa2048:null:aes128cfb ${PRIMARY} -c rsa.ctx`);
        await create('key', `-G ecc256 -p '${PASSWORD}'`, 'rsa.ctx');
        keyFile('key', {
          parent: '40000001',
          fields: [der(0xa4, der(12, Buffer.from('laptop'))), der(0xa5, der(1, Buffer.of(0xff)))],
        });
      },
      withPassword,
    ],
    [
      'that is importable',
      async () => {
        await box.ok('openssl', ['genpkey', '-algorithm', 'RSA', '-out', 'soft.pem']);
        await tpmTools(
          box,
          'readpublic -c 0x81000001 -o parent.public',
          'duplicate -U parent.public -G rsa -k soft.pem -u key.public -r key.private -s key.seed',
        );
        keyFile('key', {
          kind: '04',
          fields: [der(0xa0, der(1, Buffer.of(0xff))), der(0xa2, der(4, box.bytes('key.seed')))],
        });
      },
    ],
  ])('a key file %s', async (_, make, env) => {
    await make();
    expect([await outcome('key', env), await tpmFailures(box)]).toEqual(['signed', 0]);
  });

  test.each([
    ['sealed data', async () => keyFile('key', { kind: '05' }, await create('key', '-i data')), /sealed data/],
    [
      'a policy',
      async () => keyFile('key', {}, await create('key', `-G ecc256 -L ${box.write('policy', Buffer.alloc(32, 1))}`)),
      /only under a TPM policy/,
    ],
    [
      'a storage key',
      async () => keyFile('key', {}, await create('key', `-G ecc256:null:aes128cfb ${PRIMARY}`)),
      /not allowed to sign/,
    ],
    [
      'a parent that is gone',
      async () => keyFile('key', { parent: '0081000077' }, await create('key', '-G ecc256')),
      /no key at 0x81000077/,
    ],
  ])('%s gets its own message', async (_, make, message) => {
    await make();
    expect(await outcome('key')).toMatch(message);
  });

  test('an RSA key that may only decrypt signs commits in every format, and a wrong password costs one try', async () => {
    await create('key', `-G rsa2048 -a 'sensitivedataorigin|userwithauth|decrypt' -p '${PASSWORD}'`);
    const path = keyFile('key', { fields: [] });
    await expectSignsInEveryFormat(box, path, await publicLineOfArea('key'), { env: withPassword });
    expect([await outcome('key', { KEYSIGN_PASSPHRASE: 'barley' }), await tpmFailures(box)]).toEqual([
      expect.stringContaining('wrong password'),
      1,
    ]);
  });

  test.each([
    ['its own', "-a 'sensitivedataorigin|userwithauth|noda|restricted|decrypt'"],
    ['the standard', PRIMARY],
  ])('a file of the old type signs under %s primary key, in either layout', async (_, attributes) => {
    await tpmTools(box, `createprimary -G ecc256:aes128cfb ${attributes} -c old.ctx`);
    await create('key', `-G ecc256 -a 'sensitivedataorigin|userwithauth|sign' -p '${PASSWORD}'`, 'old.ctx');
    const [parent, publicPart, privatePart] = [
      derInteger(uint32(0x40000001)),
      ...['key.public', 'key.private'].map((name) => der(4, box.bytes(name))),
    ];
    for (const members of [
      [der(0xa1, parent), der(0xa2, publicPart), privatePart],
      [der(0xa2, publicPart), privatePart],
      [parent, publicPart, privatePart],
    ]) {
      box.write('key', encodeArmor('TSS2 KEY BLOB', derSequence(derOid('6781050a02'), ...members)));
      expect([await outcome('key', withPassword), await tpmFailures(box)]).toEqual(['signed', 0]);
    }
  });

  test('a .pub leads to the .tpm beside it, if that is the same key', async () => {
    box.write('id_ecdsa.pub', await publicLine('open'));
    box.write('id_ecdsa.tpm', box.read('locked'));
    expect(await outcome('id_ecdsa.pub')).toContain('id_ecdsa.tpm holds another key');
    box.write('id_ecdsa', box.read('locked'));
    box.write('id_ecdsa.tpm', box.read('open'));
    expect(await outcome('id_ecdsa.pub')).toBe('signed');
  });

  test('keysign.key goes before that .tpm, and one that cannot be read is only a note', async () => {
    box.write('other.pub', await publicLine('open'));
    box.write('other.tpm', Buffer.of(0, 1, 2, 3));
    expect(await outcome('other.pub')).toMatch(/error: .*named by .*\n.*other.tpm holds no key/s);
    const env = { GIT_CONFIG_PARAMETERS: `'keysign.key=${box.path('open')}'` };
    expect(await outcome('other.pub', env)).toBe('signed');
    // The same key, under a parent that it cannot be loaded from.
    const [{ data }] = parseArmor(box.read('open')).blocks;
    const moved = Buffer.from(data.toString('hex').replace('020440000001', '02044000000b'), 'hex');
    box.write('other.tpm', encodeArmor('TSS2 PRIVATE KEY', moved));
    expect(await outcome('other.pub')).not.toBe('signed');
    expect(await outcome('other.pub', env)).toBe('signed');
  });

  test("another TPM's key gets its own message", async () => {
    expect(await outcome('open', (await startTpm(box, 'second')).env)).toContain('made by another TPM');
  });
});

describe('keys under a policy', () => {
  const step = (code, ...body) => derSequence(der(0xa0, derInteger(uint32(code))), der(0xa1, der(4, ...body)));
  /** PCR 16 of the SHA-256 bank, which a test may reset. */
  const SELECTION = Buffer.from('00000001000b03000001', 'hex');
  const digest = (hash = 'sha256') => createHash(hash).update(Buffer.alloc(32)).digest();
  const PCR = step(0x17f, SELECTION, digest());
  const AUTH_VALUE = step(0x16b);
  const changePcr = () => tpmTools(box, `pcrextend 16:sha256=${'ab'.repeat(32)}`);
  afterEach(() => tpmTools(box, 'pcrreset 16'));

  /** tpm2-tools works the policy out, and the file gives `steps`. */
  async function policyKey(steps, { password = '', hash = 'sha256', shape = 'ecc256', use = 'sign', mark = [] } = {}) {
    await tpmTools(
      box,
      `startauthsession -g ${hash} -S trial`,
      'policypcr -S trial -l sha256:16 -L policy',
      ...(password ? ['policyauthvalue -S trial -L policy'] : []),
      'flushcontext trial',
    );
    await create('key', `-G ${shape} -g ${hash} -L policy -a 'sensitivedataorigin|${use}' -p '${password}'`);
    keyFile('key', { fields: [...mark, der(0xa1, derSequence(...steps))] });
  }

  test.each([
    ['of PCRs', [PCR], {}],
    ["of PCRs in the TPM's own order", [step(0x17f, Buffer.of(0, 32), digest(), SELECTION)], {}],
    ['of PCRs whose values the file leaves out', [step(0x17f, Buffer.of(0, 0), SELECTION)], {}],
    ['with a password', [PCR, AUTH_VALUE], { password: PASSWORD }],
    ['with PolicyPassword', [PCR, step(0x18c)], { password: PASSWORD }],
    [
      'with a password, in a file marked as having none',
      [PCR, AUTH_VALUE],
      { password: PASSWORD, mark: [der(0xa0, der(1, Buffer.of(1)))] },
    ],
    [
      'in SHA-384, for an RSA key that may only decrypt',
      [step(0x17f, SELECTION, digest('sha384')), AUTH_VALUE],
      { password: PASSWORD, hash: 'sha384', shape: 'rsa2048', use: 'decrypt' },
    ],
  ])('a policy %s signs while it holds, and then is named without a question or a try', async (_, steps, options) => {
    await policyKey(steps, options);
    const relay = await tpmRelay(box, tpm);
    expect(await outcome('key', { ...relay.env, ...(options.password ? withPassword : {}) })).toBe('signed');
    expect(relay.traffic().includes(PASSWORD)).toBe(false);
    await changePcr();
    expect(await outcome('key')).toMatch(/no longer holds: PCRs sha256:16 .*tpm2_pcrread sha256:16/s);
    expect(await tpmFailures(box)).toBe(0);
  });

  test('a wrong password costs one try, and none if a PCR changes while it is typed', async () => {
    await policyKey([PCR, AUTH_VALUE], { password: PASSWORD });
    expect(await outcome('key', { KEYSIGN_PASSPHRASE: 'barley' })).toContain('wrong password');
    const askpass = box.script('askpass', `tpm2_pcrextend 16:sha256=${'ab'.repeat(32)}; echo barley`);
    expect(await outcome('key', { SSH_ASKPASS: askpass, SSH_ASKPASS_REQUIRE: 'force' })).toContain('no longer holds');
    expect(await tpmFailures(box)).toBe(1);
  });

  test.each([
    [0x16a, 'its PolicyAuthorize'],
    [0x126, 'its command 0x126'],
  ])('a file that asks for command %d is refused, and the TPM is sent nothing', async (code, name) => {
    await policyKey([PCR, step(code)]);
    const relay = await tpmRelay(box, tpm);
    expect([await outcome('key', relay.env), relay.traffic().length]).toEqual([expect.stringContaining(name), 0]);
  });
});

test.each([
  ['p256', ''],
  ['p384', PASSWORD],
  ['rsa', PASSWORD],
])("key generate makes a %s key that OpenSSL's provider signs with", async (type, password) => {
  const [name, line] = (
    await box.call(['key', 'generate', '--tpm', '--type', type, `new-${type}`], {
      env: { KEYSIGN_PASSPHRASE: password },
    })
  ).stdout.split('\n');
  await box.ok('openssl', [
    'pkeyutl',
    ...PROVIDER,
    '-sign',
    '-rawin',
    '-digest',
    'sha256',
    '-inkey',
    name,
    '-passin',
    `pass:${password}`,
    '-in',
    'data',
    '-out',
    'raw',
  ]);
  // The public half needs no TPM.
  box.write(
    'new.pem',
    (await box.call(['key', 'export', '--format', 'pem', name], { env: { TPM2OPENSSL_TCTI: 'swtpm:path=missing' } }))
      .stdout,
  );
  expect(await box.ok('openssl', ['dgst', '-sha256', '-verify', 'new.pem', '-signature', 'raw', 'data'])).toBe(
    'Verified OK',
  );
  expect(await stockSshCheck(box, (await sign(name, withPassword)).stdout)).toBe(
    (await describeSshKey(box, line)).fingerprint,
  );
});
