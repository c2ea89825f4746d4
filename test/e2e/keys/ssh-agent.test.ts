import { rmSync } from 'node:fs';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { sshStrings } from '../../../src/encoding/ssh-wire.js';
import { KEYSIGN, sharedSandbox } from '../../support/sandbox.js';
import { faultyAgent, SSH_TYPES, sshKey, startSshAgent, stockSshCheck } from '../../support/ssh.js';

const keys = {};
let agent;
const box = sharedSandbox(async () => {
  agent = await startSshAgent(box, 'my agent.sock');
  for (const name of ['first', 'rsa', 'absent', 'disk'])
    keys[name] = await sshKey(box, name, SSH_TYPES[name] ?? SSH_TYPES.ed25519);
  await agent.add('first', 'rsa');
  for (const name of ['first', 'rsa', 'absent']) rmSync(box.path(name));
});

const sign = (name, env) => box.call(['sign', ...(name ? ['--key', name] : []), '--output', '-', 'data'], { env });
const signer = async (name, env) => stockSshCheck(box, (await sign(name, env)).stdout);
const refused = (pattern) => ({ status: 2, stdout: '', stderr: expect.stringMatching(pattern) });
const settings = (...pairs) => ({ GIT_CONFIG_PARAMETERS: pairs.map((pair) => `'${pair}'`).join(' ') });

/** Passes requests on to the real agent, changed by `tamper`. */
const relay = (tamper, delay = 0) =>
  faultyAgent(box, (client) =>
    client.on('data', (request) =>
      setTimeout(
        () => {
          const upstream = connect(agent.socket).on('data', (reply) => client.write(reply) && upstream.end());
          upstream.write(tamper(request));
        },
        request[4] === 13 ? delay : 0,
      ),
    ),
  );

describe('finding the agent', () => {
  test.each([
    'IdentityAgent "~/my agent.sock"',
    'Host *\n\tidentityagent=%d/my\\ agent.sock # remark',
    'Host example.com\n  IdentityAgent $ELSEWHERE',
    'Include conf.d/*.conf',
  ])('%s', async (config) => {
    box.write('.ssh/conf.d/agent.conf', 'Include config\nIdentityAgent "$\x7bELSEWHERE}"');
    box.write('.ssh/config', config);
    try {
      expect(await signer('rsa.pub', { ELSEWHERE: agent.socket, SSH_AUTH_SOCK: box.path('dead.sock') })).toBe(
        keys.rsa.fingerprint,
      );
    } finally {
      rmSync(box.path('.ssh'), { recursive: true });
    }
  });

  test('a key may be named by the missing file that its .pub belongs to', async () => {
    expect(await signer('./rsa', agent.env)).toBe(keys.rsa.fingerprint);
  });

  test('an RFC 4716 or PEM public key names its private half too', async () => {
    for (const form of ['RFC4716', 'PKCS8', 'PEM']) {
      box.write('public', await box.ok('ssh-keygen', ['-e', '-m', form, '-f', 'rsa.pub']));
      expect(await signer('public', agent.env), form).toBe(keys.rsa.fingerprint);
    }
  });
});

describe('with no key named', () => {
  test("the agent's first key signs, and stderr says so", async () => {
    const { stdout, stderr } = await sign(null, agent.env);
    expect(await stockSshCheck(box, stdout)).toBe(keys.first.fingerprint);
    expect(stderr).toContain(`${keys.first.fingerprint} (first)`);
  });

  test('gpg.ssh.defaultKeyCommand comes first, and is not run by a shell', async () => {
    const { stdout, stderr } = await sign(null, {
      ...agent.env,
      ...settings('gpg.format=ssh', 'gpg.ssh.defaultkeycommand=sed "s/^/key::/;s/$HOME//" rsa.pub'),
    });
    expect(await stockSshCheck(box, stdout)).toBe(keys.rsa.fingerprint);
    expect(stderr).toContain(keys.rsa.fingerprint);
  });

  test('a command that fails is an error, and no other key signs', async () => {
    expect(await sign(null, { ...agent.env, ...settings('gpg.ssh.defaultkeycommand=false') })).toMatchObject(
      refused(/defaultKeyCommand failed/),
    );
  });

  test('without an agent the error says how to name one', async () => {
    expect(await sign(null)).toMatchObject(refused(/no key is named.*\n.*git config --global user.signingKey/));
  });
});

describe('a public key', () => {
  test('is looked for in keysign.key, past entries that are absent or other keys', async () => {
    await sshKey(box, 'other');
    expect(
      await signer(keys.disk.line, settings('keysign.key=~/missing', 'keysign.key=other', 'keysign.key=~/disk')),
    ).toBe(keys.disk.fingerprint);
  });

  test('that the agent does not hold is an error that lists what it holds', async () => {
    const { stderr, status } = await sign('absent.pub', { ...agent.env, ...settings('keysign.key=disk') });
    expect(status).toBe(2);
    expect(stderr).toContain(`the ssh-agent does not hold ${keys.absent.fingerprint}, named by --key`);
    expect(stderr).toContain(
      `it holds ${keys.first.fingerprint} (first), ${keys.rsa.fingerprint} (rsa); to add yours, run: ssh-add ${keys.absent.path}`,
    );
  });

  test('is never replaced by another key that lies beside it', async () => {
    box.write('swapped.pub', keys.absent.line);
    box.write('swapped', box.read('disk'));
    expect(await sign('swapped.pub')).toMatchObject(
      refused(/only the public half.*no ssh-agent\n.*swapped holds another key/),
    );
  });
});

describe('a faulty agent', () => {
  test('that is gone', async () => {
    expect(await sign('rsa.pub', { SSH_AUTH_SOCK: box.path('dead.sock') })).toMatchObject(
      refused(/cannot reach the ssh-agent at .*dead.sock.*\n.*ssh-add/),
    );
  });

  test('that stays silent runs into the deadline, and a key on disk still signs', async () => {
    const env = { ...(await faultyAgent(box, () => {})).env, KEYSIGN_TIMEOUT: '0.2' };
    expect(await box.keysign(['sign', '--key', 'rsa.pub'], { env })).toMatchObject(
      refused(/did not answer within 0.2 s/),
    );
    expect(await signer('disk.pub', env)).toBe(keys.disk.fingerprint);
  });

  test.each([
    ['hangs up', (client) => client.on('data', () => client.end()), /hung up/],
    ['is something else', (client) => client.write('HTTP/1.1 400 Bad Request\r\n'), /does not answer as an ssh-agent/],
    ['sends half a list', (client) => client.write(sshStrings(Buffer.of(12, 0, 0, 0, 9))), /cut short/],
  ])('that %s', async (_, behave, message) => {
    expect(await sign('rsa.pub', (await faultyAgent(box, behave)).env)).toMatchObject(refused(message));
  });

  test('that ignores the SHA-2 flag', async () => {
    const { env } = await relay((request) => (request[4] === 13 ? request.fill(0, request.length - 4) : request));
    expect(await sign('rsa.pub', env)).toMatchObject(refused(/signed with ssh-rsa/));
  });

  test('that signs other data is caught before anything is written', async () => {
    const { env } = await relay((request) =>
      request[4] === 13 ? request.fill(0, request.length - 12, request.length - 4) : request,
    );
    expect(await sign('first.pub', env)).toMatchObject(refused(/does not verify/));
  });

  test('that refuses', async () => {
    const { env } = await relay((request) => (request[4] === 13 ? request.fill(1, 30, 40) : request));
    expect(await sign('first.pub', env)).toMatchObject(refused(/refused to sign/));
  });

  test('that is slow brings a notice to the terminal, though stderr is taken', async () => {
    const { env } = await relay((request) => request, 1500);
    const { status, stdout } = await box.terminal(`${KEYSIGN} -Y sign -n git -f first.pub <data >/dev/null 2>&1`, {
      env,
    }).done;
    expect([status, stdout]).toEqual([0, expect.stringContaining('may want a touch')]);
  });
});
