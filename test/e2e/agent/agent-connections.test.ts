// A connection to a key's agent may serve the next piece of work. The real agents stand behind a relay that notes what
// each connection carries, and the timers stand still unless a test moves them.
import { once } from 'node:events';
import { mkdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { runGitAside } from '../../../src/agent/git.js';
import { Memo } from '../../../src/agent/memo.js';
import { gpg, gpgKey, gpgSubkey, revokeKey, stockGpgCheck } from '../../support/gpg.js';
import { callInProcess, sandbox } from '../../support/sandbox.js';
import { sshKey, startSshAgent, stockSshCheck } from '../../support/ssh.js';

async function relay(box, name, target) {
  const state = { connections: [], tamper: (data) => data, refusals: 0 };
  const server = createServer((client) => {
    if (state.refusals-- > 0) return client.destroy();
    const upstream = connect(target).on('error', () => client.destroy());
    const connection = { client, sent: [], closed: new Promise((done) => client.on('close', done)) };
    state.connections.push(connection);
    client.on('error', () => {}).on('close', () => upstream.destroy());
    client.on('data', (data) => {
      connection.sent.push(data);
      upstream.write(state.tamper(data, client));
    });
    upstream.pipe(client);
  });
  rmSync(box.path(name), { force: true });
  await once(server.listen(box.path(name)), 'listening');
  box.onClose(() => {
    for (const { client } of state.connections) client.destroy();
    server.close();
  });
  return state;
}

/** Calls that share what keysign's agent would keep between them. As under the front, one that it gives up runs anew. */
function callsOfOneAgent(box) {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const shared = new Memo().forCall({ now: () => Math.floor(Date.now() / 1000), utcOffset: () => 0 });
  return async (args, env) => {
    const direct = { env: { ...box.env, ...env }, cwd: box.dir, input: () => box.bytes('data') };
    const handBack = vi.fn(() => expect.unreachable());
    const resident = { ...shared, git: runGitAside, once: (_name, make) => make(), vet() {}, handBack };
    const served = await callInProcess(args, { ...direct, resident });
    return handBack.mock.calls.length > 0 ? { ...(await callInProcess(args, direct)), wasDirect: true } : served;
  };
}

describe('gpg-agent', () => {
  async function setUp(options) {
    const box = sandbox();
    const key = await gpgKey(box, options);
    mkdirSync(box.path('relayed'), { mode: 0o700 });
    for (const name of ['pubring.kbx', 'private-keys-v1.d'])
      symlinkSync(box.path(`.gnupg/${name}`), box.path(`relayed/${name}`));
    const target = await box.ok('gpgconf', ['--list-dirs', 'agent-socket']);
    const listen = () => relay(box, 'relayed/S.gpg-agent', target);
    const call = callsOfOneAgent(box);
    const sign = (env, name = key, more = []) =>
      call([...more, '-bsau', name], { GNUPGHOME: box.path('relayed'), ...env });
    const signer = async (env, name) => stockGpgCheck(box, (await sign(env, name)).stdout);
    return { box, key, listen, seen: await listen(), sign, signer };
  }
  const linesOf = ({ sent }) => Buffer.concat(sent).toString().split('\n');
  const timesSent =
    (command) =>
    ({ connections }) =>
      connections.map((connection) => linesOf(connection).filter((line) => line === command).length);
  const [signatures, listings] = [timesSent('PKSIGN'), timesSent('KEYINFO --list')];

  test('calls that follow each other share a connection, which then closes by itself', async () => {
    const { box, key, seen, signer } = await setUp();
    const other = await gpgKey(box, { userId: 'Ops <ops@example.com>' });
    expect([await signer(), await signer({}, other), await signer()]).toEqual([key, other, key]);
    expect([signatures(seen), listings(seen)]).toEqual([[3], [3]]);
    vi.advanceTimersByTime(100);
    await seen.connections[0].closed;
    expect([await signer(), signatures(seen)]).toEqual([key, [3, 1]]);
  });

  test('a burst gives its connection up after a second, so that a daemon that wants to end can', async () => {
    const { key, seen, signer } = await setUp();
    for (let count = 0; count < 14; count++) {
      expect(await signer()).toBe(key);
      vi.advanceTimersByTime(90);
    }
    expect([signatures(seen), listings(seen)]).toEqual([
      [13, 1],
      [1, 1],
    ]);
    await seen.connections[0].closed;
  });

  test('a daemon that ends in place of its greeting is tried once more', async () => {
    const { key, seen, sign, signer } = await setUp();
    seen.refusals = 2;
    expect((await sign()).stderr).toContain('gpg-agent ended before it answered');
    seen.refusals = 1;
    expect(await signer()).toBe(key);
  });

  test("one caller's terminal and display never stay in another's session", async () => {
    const { key, seen, signer } = await setUp();
    const callers = [{ GPG_TTY: '/dev/pts/70' }, { GPG_TTY: '/dev/pts/71' }, { DISPLAY: ':72' }, {}];
    for (const env of [...callers, callers[0]]) expect(await signer(env)).toBe(key);
    const places = seen.connections.map((connection) =>
      linesOf(connection).flatMap((line) => /^OPTION (?:ttyname|putenv=DISPLAY)=(.*)/.exec(line)?.[1] ?? []),
    );
    expect(places).toEqual([['/dev/pts/70'], ['/dev/pts/71'], [':72'], []]);
    expect(signatures(seen)).toEqual([2, 1, 1, 1]);
  });

  test('a session that was given a passphrase ends with its call', async () => {
    const { key, seen, signer } = await setUp({ passphrase: 'secret' });
    expect(await signer({ KEYSIGN_PASSPHRASE: 'secret' })).toBe(key);
    expect(linesOf(seen.connections[0])).toContain('OPTION pinentry-mode=loopback');
    await seen.connections[0].closed;
    expect([await signer({ KEYSIGN_PASSPHRASE: 'secret' }), signatures(seen)]).toEqual([key, [1, 1]]);
  });

  test('a daemon that has taken the place of the last is the one that is asked', async () => {
    const { key, listen, seen, signer } = await setUp();
    await signer();
    const next = await listen();
    expect([await signer(), signatures(seen), signatures(next)]).toEqual([key, [1], [1]]);
  });

  test.each([
    ['the same key', (key) => key, [2, 1]],
    ['another key', (_, other) => other, [1, 1]],
  ])('a connection that turns out to be dead is replaced, for %s', async (_, choose, requests) => {
    const { box, key, seen, signer } = await setUp();
    const next = choose(key, await gpgKey(box, { userId: 'Ops <ops@example.com>' }));
    await signer();
    seen.tamper = (data, client) => {
      if (client !== seen.connections[0].client) return data;
      client.destroy();
      return '';
    };
    expect([await signer({}, next), signatures(seen)]).toEqual([next, requests]);
  });

  test('a subkey signs from the call after it has come, and until it has gone', async () => {
    const { box, key, sign } = await setUp();
    const issuer = async () => /SIG_CREATED.* (\w+)\n/.exec((await sign({}, key, ['--status-fd=2'])).stderr)[1];
    const issuers = [await issuer()];
    const subkey = await gpgSubkey(box, key);
    const listing = await gpg(box, ['--with-colons', '--list-secret-keys', key]);
    const [, keygrip] = new RegExp(`${subkey}:\ngrp:+(\\w+)`).exec(listing);
    const file = box.path(`.gnupg/private-keys-v1.d/${keygrip}.key`);
    issuers.push(await issuer(), await issuer());
    renameSync(file, box.path('aside'));
    issuers.push(await issuer(), await issuer(), await issuer());
    renameSync(box.path('aside'), file);
    issuers.push(await issuer());
    expect(issuers).toEqual([key, subkey, subkey, key, key, key, subkey]);
  });

  test('a key that was revoked since the last call does not sign', async () => {
    const { box, key, sign, signer } = await setUp();
    await signer();
    await revokeKey(box, key);
    expect(await sign()).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining('was revoked') });
  });

  test('a daemon that hangs up after a prompt is not asked again', async () => {
    const { seen, sign, signer } = await setUp();
    await signer();
    seen.tamper = (data, client) => {
      if (String(data).endsWith('PKSIGN\n')) client.write('OK\nOK\nOK\nINQUIRE PINENTRY_LAUNCHED 1\n');
      else client.destroy();
      return '';
    };
    const { status, stderr, wasDirect } = await sign();
    expect([status, wasDirect, signatures(seen)]).toEqual([2, undefined, [2]]);
    expect(stderr).toContain('gpg-agent ended before it answered');
  });

  test('a daemon that freezes in a burst is not waited for as a person would be', async () => {
    const { seen, sign, signer } = await setUp();
    await signer();
    seen.tamper = () => {
      vi.advanceTimersByTime(10_000);
      return '';
    };
    expect((await sign()).stderr).toMatch(/gpg-agent did not answer within 10 s\n.*--kill gpg-agent/);
  });

  test('a key that was deleted since the last call is missed', async () => {
    const { box, key, sign, signer } = await setUp();
    await gpgKey(box, { userId: 'Ops <ops@example.com>' });
    await signer();
    await gpg(box, ['--delete-secret-keys', key]);
    expect(await sign()).toMatchObject({
      status: 2,
      stdout: '',
      stderr: expect.stringContaining('only the public half'),
    });
  });

  test("a digest that is refused gives that error, and no signature over the last call's digest", async () => {
    const { key, seen, sign, signer } = await setUp();
    await signer();
    seen.tamper = (data) => data.toString().replace(/^SETHASH \d+/m, 'SETHASH 999');
    expect(await sign()).toMatchObject({
      status: 2,
      stdout: '',
      stderr: expect.stringMatching(/gpg-agent could not sign with .*: Unsupported algorithm/),
    });
    seen.tamper = (data) => data;
    expect([await signer(), signatures(seen)]).toEqual([key, [2, 1]]);
  });
});

describe('an ssh-agent', () => {
  const [LIST, SIGN] = [11, 13];
  async function setUp() {
    const box = sandbox();
    const agent = await startSshAgent(box);
    const key = await sshKey(box);
    await agent.add(key.path);
    rmSync(key.path);
    const seen = await relay(box, 'relayed.sock', agent.socket);
    const call = callsOfOneAgent(box);
    const sign = () => call(['-Y', 'sign', '-n', 'file', '-f', 'key.pub'], { SSH_AUTH_SOCK: box.path('relayed.sock') });
    const expectSigns = async () => expect(await stockSshCheck(box, (await sign()).stdout)).toBe(key.fingerprint);
    const requests = () => seen.connections.map(({ sent }) => sent.map((request) => request[4]));
    return { agent, seen, sign, expectSigns, requests };
  }

  test('lists and signs on one connection, and is asked for its keys at each call', async () => {
    const { agent, seen, sign, expectSigns, requests } = await setUp();
    await expectSigns();
    await expectSigns();
    await agent.add('-D');
    expect(await sign()).toMatchObject({ status: 255, stdout: '' });
    expect(requests()).toEqual([[LIST, SIGN], [LIST, SIGN], [LIST]]);
    vi.advanceTimersByTime(100);
    await Promise.all(seen.connections.map(({ closed }) => closed));
  });

  const hangUpAtSecondRequest = (seen, after) => (data, client) => {
    if (seen.connections.at(-1).sent.length === 1) return data;
    vi.advanceTimersByTime(after);
    client.destroy();
    return '';
  };

  test('that takes one request on each connection signs on a second', async () => {
    const { seen, expectSigns, requests } = await setUp();
    seen.tamper = hangUpAtSecondRequest(seen, 20);
    await expectSigns();
    expect(requests()).toEqual([[LIST, SIGN], [SIGN]]);
  });

  test('that hangs up once a person may have said no is not asked again', async () => {
    const { seen, sign, requests } = await setUp();
    seen.tamper = hangUpAtSecondRequest(seen, 900);
    expect((await sign()).stderr).toContain('hung up before it answered');
    expect(requests()).toEqual([[LIST, SIGN]]);
  });
});
