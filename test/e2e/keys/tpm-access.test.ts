// Reaching a TPM: passwords and its lockout, the transports, and many callers at once.
import { connect, createServer } from 'node:net';
import { createTrust, resolveKey, sign as signWith, sshPublicKey, verify } from 'keysign';
import { describe, expect, test } from 'vitest';
import { parseArmor } from '../../../src/encoding/armor.js';
import { der, derSequence, parseDerSequence } from '../../../src/encoding/der.js';
import { providerKey, startTpm, tpmFailures, tpmLeftovers, tpmRelay, tpmTools } from '../../support/devices.js';
import { KEYSIGN, sandbox, until } from '../../support/sandbox.js';
import { box, create, keyFile, outcome, PASSWORD, sign, tpm, withPassword } from '../../support/tpm-keys.js';

describe('passwords', () => {
  test('a wrong one costs exactly one try, and none is tried unasked', async () => {
    expect([await outcome('locked'), await tpmFailures(box)]).toEqual([expect.stringContaining('no way to ask'), 0]);
    const terminal = box.terminal(`${KEYSIGN} sign --key locked data`);
    await terminal.answer('Enter passphrase (password) for', 'barley\r');
    expect([(await terminal.done).stdout, await tpmFailures(box)]).toEqual([
      expect.stringContaining('wrong password'),
      1,
    ]);
  });

  test('a file that is wrong about its password still signs', async () => {
    await create('key', `-G ecc256 -p '${PASSWORD}'`);
    expect(await sign(keyFile('key'), withPassword)).toMatchObject({
      status: 0,
      stderr: expect.stringContaining('marked as having no password'),
    });
    await create('key', '-G ecc256');
    expect(
      await outcome(keyFile('key', { fields: [] }), {
        SSH_ASKPASS: box.script('askpass', 'echo'),
        SSH_ASKPASS_REQUIRE: 'force',
      }),
    ).toBe('signed');
    expect(await tpmFailures(box)).toBe(1);
  });

  test('guesses never lock the TPM, be they for a key or for its parent', async () => {
    const own = sandbox();
    await startTpm(own);
    await tpmTools(own, 'createprimary -G ecc -p guardian -c parent.ctx', 'evictcontrol -c parent.ctx 0x81000002');
    await providerKey(own, 'child', 'P-256', 'parent:0x81000002', 'parent-auth:guardian');
    expect(await outcome('child', { TPM2OPENSSL_PARENT_AUTH: 'guardian' }, own)).toBe('signed');
    await providerKey(own, 'key', 'P-256', `user-auth:${PASSWORD}`);
    const members = parseDerSequence(parseArmor(own.read('key')).blocks[0].data);
    own.write(
      'mislabelled',
      derSequence(...members.map(({ tag, content }) => der(tag, tag === 0xa0 ? der(1, Buffer.of(1)) : content))),
    );
    for (const key of ['child', 'mislabelled', 'child', 'mislabelled']) await sign(key, {}, own);
    expect(await tpmFailures(own)).toBe(2);
  });

  test('never cross the bus in clear', async () => {
    const relay = await tpmRelay(box, tpm);
    const env = { ...relay.env, ...withPassword };
    await box.call(['key', 'generate', '--tpm', 'secret'], { env });
    expect([await outcome('secret', env), await outcome('locked', env)]).toEqual(['signed', 'signed']);
    expect([relay.traffic().length > 1000, relay.traffic().includes(PASSWORD)]).toEqual([true, false]);
  });

  test("the owner's is asked for when the TPM wants it, and a lockout is named", async () => {
    const own = sandbox();
    const relay = await tpmRelay(own, await startTpm(own));
    await providerKey(own, 'key', 'P-256', `user-auth:${PASSWORD}`);
    await tpmTools(own, 'changeauth -c owner landlord');
    expect(await outcome('key', withPassword, own)).toMatch(/owner needs a password.*\n.*KEYSIGN_TPM_OWNER_PASSPHRASE/);
    expect(await outcome('key', { ...withPassword, KEYSIGN_TPM_OWNER_PASSPHRASE: 'x' }, own)).toContain(
      "wrong password for the TPM's owner",
    );
    const terminal = own.terminal(`${KEYSIGN} sign --key key data`, { env: relay.env });
    await terminal.answer('/key: ', `${PASSWORD}\r`);
    await terminal.answer("the TPM's owner: ", 'landlord\r');
    expect([(await terminal.done).status, relay.traffic().includes('landlord'), await tpmFailures(own)]).toEqual([
      0,
      false,
      0,
    ]);

    const env = { KEYSIGN_TPM_OWNER_PASSPHRASE: 'landlord' };
    for (const attempt of ['a', 'b', 'c']) await sign('key', { ...env, KEYSIGN_PASSPHRASE: attempt }, own);
    expect([await outcome('key', { ...env, ...withPassword }, own), await tpmFailures(own)]).toEqual([
      expect.stringContaining('one try left'),
      2,
    ]);
    await sign('key', { ...env, SSH_ASKPASS: own.script('askpass', 'echo typo'), SSH_ASKPASS_REQUIRE: 'force' }, own);
    expect([await outcome('key', { ...env, ...withPassword }, own), await tpmLeftovers(own)]).toEqual([
      expect.stringContaining('locked out'),
      '',
    ]);
  });
});

describe('the way to the TPM', () => {
  const only = (env) => ({ TPM2TOOLS_TCTI: '', TPM2OPENSSL_TCTI: '', ...env });

  test('may be TCP', async () => {
    const server = createServer((client) =>
      client
        .on('error', () => {})
        .pipe(connect(tpm.socket))
        .pipe(client),
    );
    await new Promise((ready) => server.listen(0, '127.0.0.1', ready));
    box.onClose(() => server.close());
    expect(await outcome('open', only({ TPM2TOOLS_TCTI: `swtpm:host=127.0.0.1,port=${server.address().port}` }))).toBe(
      'signed',
    );
  });

  test('may be a device, mocked by a raw pseudo-terminal', async () => {
    const bridge = `import os, pty, socket, sys, tty
near, far = pty.openpty(); tty.setraw(far); print(os.ttyname(far), flush=True)
while True:
    command = os.read(near, 4096)
    with socket.socket(socket.AF_UNIX) as link:
        link.connect(sys.argv[1]); link.sendall(command); os.write(near, link.recv(4096))`;
    const { output, stop } = box.start('/usr/bin/python3', ['-c', bridge, tpm.socket]);
    await until(() => output().includes('\n'), 'the device');
    for (const env of [{ TPM_DEVICE: output().trim() }, { TPM2OPENSSL_TCTI: `device:${output().trim()}` }]) {
      expect(await outcome('locked', only({ ...env, ...withPassword }))).toBe('signed');
    }
    await stop();
  });

  test('a device without permission, and other dead ends, get their own messages', async () => {
    // Nobody may write to this file, root included.
    expect(await outcome('open', only({ TPM_DEVICE: '/proc/sys/kernel/osrelease' }))).toMatch(
      /permission denied\n.*usermod -aG tss/,
    );
    expect(await outcome('open', only({ TPM_DEVICE: 'data' }))).toContain('is not a TPM device');
    expect(await outcome('open', only({ TPM_DEVICE: 'missing' }))).toContain('cannot reach the TPM at');
    expect(await outcome('open', only({ TPM2TOOLS_TCTI: 'tabrmd' }))).toContain('cannot use TPM2TOOLS_TCTI');
  });

  test.each([
    ['stays silent', () => false, /did not answer within 0.3 s/],
    ['falls silent with a key loaded', (code) => code !== 0x15d, /did not answer/],
    ['vanishes', (_, client) => client.destroy() && false, /cannot reach the TPM/],
  ])('a TPM that %s gives an error', async (_, onCommand, message) => {
    const { env } = await tpmRelay(box, tpm, onCommand);
    expect(await box.keysign(['sign', '--key', 'open'], { env: { ...env, KEYSIGN_TIMEOUT: '0.3' } })).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    });
  });

  test.each([
    ['CreatePrimary', 0x131],
    ['Load', 0x157],
    ['StartAuthSession', 0x176],
    ['Sign', 0x15d],
  ])('Ctrl-C during %s leaves nothing loaded', async (_, during) => {
    let running;
    const { env } = await tpmRelay(box, tpm, (code) =>
      code === during && running.child.kill('SIGINT') ? new Promise((go) => setTimeout(go, 50)) : true,
    );
    running = box.start(KEYSIGN, ['sign', '--key', 'locked', '--output', 'interrupted', 'data'], {
      env: { ...env, ...withPassword },
    });
    expect([(await running.done).signal, box.has('interrupted')]).toEqual(['SIGINT', false]);
  });
});

test('200 signatures in a row, and 8 processes at once', async () => {
  const key = await resolveKey('locked', { cwd: box.dir, env: box.env, passphrase: PASSWORD });
  const trust = createTrust({ signers: [`dev ${sshPublicKey(key.publicKey)}`] });
  for (let count = 0; count < 200; count++)
    expect((await verify(`${count}`, (await signWith(`${count}`, key)).binary, trust)).status).toBe('good');
  const results = await Promise.all(
    Array.from({ length: 8 }, () => box.keysign(['sign', '--key', 'locked'], { env: withPassword })),
  );
  expect(results.map(({ status, stderr }) => [status, stderr])).toEqual(Array(8).fill([0, '']));
});
