// `keysign agent share` with the stock tools as its clients, and with keys from several sources.
import {
  chmodSync,
  linkSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
} from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { PIN, pkcs11Tool, startTpm, takeLogins, useTokens } from '../../support/devices.js';
import { gpgKey } from '../../support/gpg.js';
import { EMAIL, KEYSIGN, quote, ROOT, sandbox, until } from '../../support/sandbox.js';
import {
  client,
  FAILURE,
  LIST,
  SIGNED,
  share,
  signedData,
  signRequest,
  signThrough,
  startSshd,
} from '../../support/share.js';
import { allow, describeSshKey, SSH_TYPES, sshKey, startSshAgent, useFidoProvider } from '../../support/ssh.js';

/** An askpass that notes each question in the file `asked`. */
function askpass(box, body) {
  box.write('asked', '');
  return { SSH_ASKPASS: box.script('askpass', `echo "$1" >>"$HOME/asked"\n${body}`), SSH_ASKPASS_REQUIRE: 'force' };
}
const asked = (box) => box.read('asked').split('\n').slice(0, -1);

/** Does with the printed text what a container would: a home of its own, and the socket where the mount puts it. */
async function enterContainer(box, printed) {
  const options = await box.ok('sh', ['-c', `printf '%s\\n' ${/^ {2}--mount .*/m.exec(printed)[0]}`]);
  const [, source, target, variable] =
    /^--mount\ntype=bind,"?source=(.*?)"?,target=(.*)\n--env\nSSH_AUTH_SOCK=(.*)$/.exec(options);
  box.write('container/run/.keep', '');
  linkSync(source, box.path(`container${target}`));
  const env = { HOME: box.path('container'), SSH_AUTH_SOCK: box.path(`container${variable}`) };
  await box.ok('sh', ['-ec', printed.match(/^ {2}git .*/gm).join('\n')], { env });
  return env;
}

describe('the stock tools', () => {
  test("sign with what is printed, and the guide's policy keeps that key off main", async () => {
    const box = sandbox();
    const guide = /^## Sign in a container\n(.*?)^## /ms.exec(readFileSync(join(ROOT, 'docs/team.md'), 'utf8'))[1];
    const [policy, command, inContainer, , merge] = [...guide.matchAll(/^```\w+\n(.*?)^```/gms)]
      .map(([, block]) => block)
      .filter((block) => !block.startsWith('Start'));
    const own = await sshKey(box);
    await box.config({ 'gpg.format': 'ssh', 'user.signingKey': own.path, 'commit.gpgSign': 'true' });
    box.script('bin/keysign', `exec ${quote(KEYSIGN)} "$@"`);
    box.env.PATH = `${box.path('bin')}:${box.env.PATH}`;
    const shell = (commands, env) => box.runTool('sh', ['-ec', commands.replace(/ && /g, '\n')], { cwd: 'work', env });
    await box.ok('sh', ['-ec', 'git init work; git init --bare app.git; git -C work remote add origin ~/app.git']);
    expect(await box.call(['policy', 'init'], { cwd: 'work' })).toMatchObject({ status: 0 });
    await box.git('-C', 'work', 'push', 'origin', 'main');
    for (const words of ['policy trust', 'hook install'])
      expect(await box.call(words.split(' '), { cwd: 'app.git' })).toMatchObject({ status: 0 });
    expect(await shell(policy.replace('policy seal', '$& --yes'))).toMatchObject({ status: 0 });

    const shared = await share(box, ['--socket', 'a b/git.sock', ...command.trim().split(' ').slice(3)]);
    const env = await enterContainer(box, shared.stdout);
    expect(await shell(inContainer, env)).toMatchObject({ status: 0 });
    const { status, stderr } = await shell('git push origin HEAD:main', env);
    expect(status).toBe(1);
    for (const line of /^remote: .*\n(remote: .*\n)*/m.exec(guide)[0].trim().split('\n'))
      expect(stderr.replace(/\b[0-9a-f]{7}\b/g, '')).toContain(line.replace(/\b[0-9a-f]{7}\b/g, ''));
    expect(await shell(merge)).toMatchObject({ status: 0 });
    expect(await box.git('-C', 'app.git', 'log', '-1', '--format=%ce', 'main^2')).toBe('sandbox@example.com');
  });

  test('sign commits and tags, and get nothing else', async () => {
    const box = sandbox();
    const [key, other] = await Promise.all([sshKey(box), sshKey(box, 'other')]);
    await Promise.all([allow(box, key), box.git('init', '--quiet')]);
    await box.config({ 'user.signingKey': key.path });
    const shared = await share(box, ['--log', 'log']);
    expect(shared.socket).toBe(box.path('keysign-share/git.sock'));
    const env = {
      ...(await enterContainer(box, shared.stdout)),
      EMAIL,
      GIT_AUTHOR_NAME: 'Dev',
      GIT_COMMITTER_NAME: 'Dev',
    };
    await box.ok('sh', ['-ec', 'git commit --allow-empty -m Work; git tag -m One v1'], { env });
    await Promise.all([box.git('verify-commit', 'HEAD'), box.git('verify-tag', 'v1')]);
    expect(await signThrough(box, shared, { args: ['-Ohashalg=sha256'] })).toBe(key.fingerprint);

    for (const namespace of ['file', 'keysign-policy', 'git\x1b[2J\nforged', 'x'.repeat(500)])
      expect(await signThrough(box, shared, { namespace })).toBeNull();
    const asking = { ...env, ...askpass(box, 'echo a-secret') };
    for (const words of [[other.path], ['-d', key.path], ['-D'], ['-x'], ['-X'], ['-T', `${key.path}.pub`]])
      expect((await box.runTool('ssh-add', words, { env: asking })).status, `${words}`).toBe(1);
    expect(await box.ok('ssh-add', ['-L'], { env })).toBe(`${key.line} keysign: signs only for git`);

    const lines = box
      .read('log')
      .trim()
      .split('\n')
      .map((line) => /^\d{4}-\S+Z (.*)/.exec(line)[1]);
    expect(lines.filter((line) => line !== 'granted: listing the key')).toEqual([
      `started: sharing ${key.fingerprint} at ${shared.socket}`,
      ...[128, 128, 64].map((digits) =>
        expect.stringMatching(`^granted: signing sha${digits * 4}:[0-9a-f]{${digits}}$`),
      ),
      'refused: signing in the namespace "file"',
      'refused: signing in the namespace "keysign-policy"',
      'refused: signing in the namespace "git\\u001b[2J\\nforged"',
      `refused: signing in the namespace "${'x'.repeat(64)}…"`,
      'refused: adding a key',
      ...Array(3).fill('refused: removing keys'),
      ...Array(2).fill('refused: locking or unlocking'),
      'refused: signing a login, or other data that is not for an SSH signature',
    ]);
    expect(lstatSync(box.path('log')).mode & 0o777).toBe(0o600);
  });

  test('cannot log in with a key that logs in through the ssh-agent behind it', async () => {
    const box = sandbox();
    const [key, host, agent] = await Promise.all([sshKey(box), sshKey(box, 'host'), startSshAgent(box)]);
    await agent.add(key.path);
    rmSync(key.path);
    const shared = await share(box, [`${key.path}.pub`], agent.env);
    const logIn = await startSshd(box, host, key);
    expect(await logIn(agent.env)).toMatchObject({ status: 0, stdout: 'in\n' });
    expect(await logIn(shared.env)).toMatchObject({
      status: 255,
      stdout: '',
      stderr: expect.stringMatching(/agent refused operation.*Permission denied/s),
    });
    expect(shared.log()).toMatch(/refused: the extension "session-bind@openssh.com"\n.*refused: signing a login/s);
    expect(await signThrough(box, shared)).toBe(key.fingerprint);

    // A failure that costs no try does not end the sharing.
    await agent.add('-D');
    expect(await signThrough(box, shared)).toBeNull();
    expect(shared.log()).toMatch(/failed: signing .*the ssh-agent refused/);
    expect(await box.ok('ssh-add', ['-L'], shared)).toContain(key.line);
  });
});

describe('a key', () => {
  test('with a passphrase asks for it once, at the start, and tells no resident agent', async () => {
    const box = sandbox();
    const key = await sshKey(box, 'key', SSH_TYPES.p384, 'open up');
    await box.config({ 'keysign.cacheSeconds': '60' });
    const shared = await share(box, [key.path], askpass(box, 'echo open up'));
    expect(asked(box)).toHaveLength(1);
    for (const _ of [1, 2]) expect(await signThrough(box, shared)).toBe(key.fingerprint);
    expect(asked(box)).toHaveLength(1);
    expect(box.has('keysign')).toBe(false);
    const wrong = await share(box, ['--socket', 'second', key.path], { KEYSIGN_PASSPHRASE: 'wrong' });
    expect([wrong.status, wrong.log(), box.has('second')]).toEqual([
      2,
      expect.stringContaining('wrong passphrase'),
      false,
    ]);
  });

  test('of RSA signs with the hash that the flags name, and never with SHA-1', async () => {
    const box = sandbox();
    const key = await sshKey(box, 'key', ['-t', 'rsa', '-b', '1024']);
    const shared = await share(box, [key.path]);
    expect(await signThrough(box, shared)).toBe(key.fingerprint);
    const { ask } = await client(box, shared.socket);
    const withFlags = (flags) => ask(signRequest(shared.blob, signedData(), flags));
    expect(`${await withFlags(2)}`).toContain('rsa-sha2-256');
    expect(`${await withFlags(4)}`).toContain('rsa-sha2-512');
    for (const flags of [0, 1, 12, 2 ** 31 + 4]) expect(await withFlags(flags)).toEqual(FAILURE);
  });

  test('with a certificate signs as either', async () => {
    const box = sandbox();
    const [key, authority] = await Promise.all([sshKey(box), sshKey(box, 'authority')]);
    await box.ok('ssh-keygen', ['-q', '-s', authority.path, '-I', 'dev', '-n', EMAIL, `${key.path}.pub`]);
    const shared = await share(box, ['key-cert.pub']);
    expect(box.read('key-cert.pub')).toContain(shared.line);
    expect(await signThrough(box, shared)).toBe(key.fingerprint);
    expect(await signThrough(box, { ...shared, line: key.line })).toBe(key.fingerprint);
  });

  test('of FIDO is refused as a file, and shared from an ssh-agent as the hint says', async () => {
    const box = sandbox();
    await useFidoProvider(box);
    const key = await sshKey(box, 'key', ['-t', 'ed25519-sk']);
    const refused = await share(box, [key.path]);
    expect([refused.status, refused.log()]).toEqual([2, expect.stringMatching(/cannot be shared.*\n.*ssh-add/)]);
    const agent = await startSshAgent(box, 'agent.sock', ['-P', box.env.SSH_SK_PROVIDER]);
    await agent.add(key.path);
    expect(await signThrough(box, await share(box, ['key.pub'], agent.env))).toBe(key.fingerprint);
  });

  test('in gpg-agent is asked for once, and a client causes no prompt when that agent has forgotten it', async () => {
    const box = sandbox();
    const name = await gpgKey(box, { algorithm: 'nistp256', passphrase: 'open up' });
    const forget = () => box.ok('gpgconf', ['--reload', 'gpg-agent']);
    await forget();
    const env = askpass(box, 'echo open up');
    const [typed, cached] = [await share(box, [name], env), await share(box, ['--socket', 'second', name], env)];
    const { fingerprint } = await describeSshKey(box, typed.line);
    await forget();
    expect(await signThrough(box, cached)).toBeNull();
    expect(cached.log()).toContain('the key is locked again');
    for (const shared of [typed, cached]) expect(await signThrough(box, shared)).toBe(fingerprint);
    expect(asked(box)).toHaveLength(1);
  });

  test("of Ed25519 in gpg-agent, which has only another key's passphrase, is refused with a hint that works", async () => {
    const box = sandbox();
    const name = await gpgKey(box, { algorithm: 'ed25519', passphrase: 'open up' });
    const other = await gpgKey(box, { algorithm: 'nistp256', passphrase: 'open up' });
    const env = askpass(box, 'echo open up');
    await box.ok('gpgconf', ['--reload', 'gpg-agent']);
    await (await share(box, [other], env)).stop();
    const refused = await share(box, [name], env);
    expect(refused.status).toBe(2);
    await box.ok('sh', ['-c', /same passphrase.*run: (.*)/.exec(refused.log())[1]]);
    const shared = await share(box, [name], env);
    expect(await signThrough(box, shared)).toBe((await describeSshKey(box, shared.line)).fingerprint);
  });

  test('on a token is asked for its PIN once, and a changed PIN costs one try and ends the sharing', async () => {
    const box = sandbox();
    await useTokens(box, 'work');
    const generate = (type, id) =>
      pkcs11Tool(box, 'work', '--keypairgen', '--key-type', type, '--label', id, '--id', id);
    await generate('EC:prime256v1', '01');
    await generate('rsa:1024', '02');
    const env = askpass(box, `echo ${quote(PIN)}`);
    const unfit = await share(box, ['pkcs11:token=work;object=02?x-hash=sha256'], env);
    expect([unfit.status, unfit.log()]).toEqual([2, expect.stringContaining('ssh-keygen asks for RSA with sha512')]);

    const shared = await share(box, ['pkcs11:token=work;object=01'], { ...env, TOKEN_SIGN_ERROR: box.path('error') });
    expect(asked(box)).toHaveLength(1);
    // These cost no try, so the sharing goes on.
    for (const [code, reason] of [
      ['0x101', 'did not allow the signature'],
      ['0x50', 'was declined'],
      ['0xe0', 'was removed'],
    ]) {
      symlinkSync(code, box.path('error'));
      expect(await signThrough(box, shared)).toBeNull();
      expect(shared.log()).toMatch(new RegExp(`failed: signing .*${reason}`));
      rmSync(box.path('error'));
    }
    expect(await signThrough(box, shared)).toBe((await describeSshKey(box, shared.line)).fingerprint);
    // SoftHSM takes the old PIN for as long as it stays loaded, and keysign unloads it after two idle seconds.
    await Promise.all([pkcs11Tool(box, 'work', '--change-pin', '--new-pin', '97531'), setTimeout(2100)]);
    takeLogins(box);
    const clients = await Promise.all([1, 2, 3, 4].map(() => client(box, shared.socket)));
    const replies = await Promise.all(clients.map(({ ask }) => ask(signRequest(shared.blob))));
    expect(replies).toEqual(Array(4).fill(FAILURE));
    expect(await shared.done).toBe(2);
    expect(shared.log()).toContain('error: the sharing has ended: wrong PIN');
    expect([takeLogins(box), asked(box).length, box.has(shared.socket)]).toEqual([['work'], 1, false]);

    // An error that does not say what failed may have cost a try.
    const vague = await share(box, ['pkcs11:token=work;object=01'], {
      KEYSIGN_PASSPHRASE: '97531',
      TOKEN_SIGN_ERROR: box.path('error'),
    });
    symlinkSync('0x30', box.path('error'));
    expect([await signThrough(box, vague), await vague.done]).toEqual([null, 2]);
  });

  test('in a TPM signs again once the TPM is back', async () => {
    const box = sandbox();
    const { socket } = await startTpm(box);
    const env = { KEYSIGN_PASSPHRASE: 'open up' };
    expect(await box.call(['key', 'generate', '--tpm', 'key.pem'], { env })).toMatchObject({ status: 0 });
    const shared = await share(box, ['key.pem'], env);
    renameSync(socket, box.path('away'));
    expect(await signThrough(box, shared)).toBeNull();
    expect(shared.log()).toMatch(/failed: signing .*cannot reach the TPM/);
    renameSync(box.path('away'), socket);
    expect(await signThrough(box, shared)).toBe((await describeSshKey(box, shared.line)).fingerprint);
  });
});

describe('--confirm', () => {
  test('signs only on a yes, asks one question at a time, and asks nothing for a client that has left', async () => {
    const box = sandbox();
    const key = await sshKey(box);
    const env = askpass(box, 'cd; mkdir asking || touch overlapped; trap "rmdir asking" EXIT; . ./answer');
    const shared = await share(box, ['--confirm', key.path], env);
    const { ask } = await client(box, shared.socket);
    const request = signRequest(shared.blob);
    for (const [answer, reply] of [
      ['test $SSH_ASKPASS_PROMPT = confirm', SIGNED],
      ['echo yes', SIGNED],
      ['exit 1', 5],
      ['echo no', 5],
      ['echo yes; exit 1', 5],
    ]) {
      box.write('answer', answer);
      expect((await ask(request))[0], answer).toBe(reply);
    }
    expect(await ask(signRequest(shared.blob, signedData({ namespace: 'file' })))).toEqual(FAILURE);
    expect(asked(box)).toEqual(Array(5).fill(`Sign for git with ${key.fingerprint} (digest abababababababab)?`));

    // One is being asked about, 63 wait behind it, and one more is turned away.
    box.write('answer', 'until [ -e go ]; do sleep 0.02; done');
    const crowd = [];
    while (crowd.length < 64) crowd.push(await client(box, shared.socket));
    const replies = crowd.map((one) => one.ask(request));
    await until(() => asked(box).length === 6, 'the first question');
    expect(await ask(request)).toEqual(FAILURE);
    expect(shared.log()).toContain('64 requests are waiting already');
    for (const { socket } of crowd.slice(3)) socket.destroy();
    expect((await ask(LIST))[0]).toBe(12);
    box.write('go', '');
    expect((await Promise.all(replies.slice(0, 3))).map(([type]) => type)).toEqual(Array(3).fill(SIGNED));
    await until(() => shared.log().match(/the connection has closed/g)?.length === 61, shared.log);
    expect([asked(box).length, box.has('overlapped')]).toEqual([8, false]);

    rmSync(env.SSH_ASKPASS);
    expect(await ask(request)).toEqual(FAILURE);
    expect(shared.log()).toMatch(/refused: signing .*cannot run/);
  });

  test('takes silence for a no, and does not start with no way to ask', async () => {
    const box = sandbox();
    const key = await sshKey(box);
    const silent = await share(box, ['--confirm', key.path], {
      ...askpass(box, 'exec sleep 60'),
      KEYSIGN_TIMEOUT: '0.1',
    });
    expect(await signThrough(box, silent)).toBeNull();
    expect(silent.log()).toContain('the user did not answer within 0.1 s');
    const mute = await share(box, ['--confirm', '--socket', 'second', key.path]);
    expect([mute.status, mute.log()]).toEqual([2, expect.stringContaining('there is no way to ask')]);
  });

  test('on a terminal counts nothing that was typed before the question, and Ctrl-C ends it there', async () => {
    const box = sandbox();
    const key = await sshKey(box);
    const terminal = box.terminal(`echo $$ >pid; exec ${quote(KEYSIGN)} agent share --confirm --socket shared key`);
    const shared = { line: key.line, env: { SSH_AUTH_SOCK: box.path('shared') } };
    await terminal.answer('Ctrl-C', 'y\nyes');
    await terminal.waitFor('yes');
    async function answer(keys) {
      const signing = signThrough(box, shared);
      await terminal.answer('[y/N] ', keys);
      return signing;
    }
    const descriptors = () => box.ok('find', [`/proc/${box.read('pid').trim()}/fd`, '-lname', '/dev/tty']);
    expect(await answer('\n')).toBeNull();
    const before = await descriptors();
    expect(await answer('y\n')).toBe(key.fingerprint);
    expect(await descriptors()).toBe(before);
    expect(await answer('\x03')).toBeNull();
    await terminal.done;
    expect(box.has('shared')).toBe(false);
  });
});

describe('the log', () => {
  test('that cannot be written lets nothing be signed', async () => {
    const box = sandbox();
    const key = await sshKey(box);
    const early = await share(box, ['--log', 'missing/log', key.path]);
    expect([early.status, early.log()]).toEqual([2, expect.stringContaining('cannot write')]);
    const shared = await share(box, ['--log', 'log', key.path]);
    const { ask } = await client(box, shared.socket);
    expect((await ask(signRequest(shared.blob)))[0]).toBe(SIGNED);
    rmSync(box.path('log'));
    mkdirSync(box.path('log'));
    expect(await ask(signRequest(shared.blob))).toEqual(FAILURE);
    expect([await shared.done, box.has(shared.socket)]).toEqual([2, false]);
    expect(shared.log()).toContain('error: cannot write');
  });

  test('follows no link, and waits for no pipe, that is put in its place', async () => {
    const box = sandbox();
    await sshKey(box);
    box.write('profile', 'mine');
    for (const [replace, reason] of [
      ['ln -s profile log', 'log: it is a symbolic link'],
      ['mkfifo log', 'cannot write'],
    ]) {
      const shared = await share(box, ['--log', 'log', 'key']);
      await box.ok('sh', ['-ec', `rm log; ${replace}`]);
      expect(await (await client(box, shared.socket)).ask(LIST)).toEqual(FAILURE);
      expect([await shared.done, shared.log()]).toEqual([2, expect.stringContaining(reason)]);
      expect((await share(box, ['--log', 'log', 'key'])).status).toBe(2);
      rmSync(box.path('log'));
    }
    expect(box.read('profile')).toBe('mine');
  });
});

describe('the socket', () => {
  test("is the user's alone, goes at each signal, and is taken over after a kill", async () => {
    const box = sandbox();
    await sshKey(box);
    for (const signal of ['SIGKILL', 'SIGTERM', 'SIGHUP', 'SIGQUIT']) {
      const { child, output, done } = box.start('sh', [
        '-c',
        'umask 0; ulimit -c 0; exec "$0" agent share key',
        KEYSIGN,
      ]);
      await until(() => output() || child.exitCode !== null, 'the shared socket');
      const modes = ['keysign-share', 'keysign-share/git.sock'].map((name) => lstatSync(box.path(name)).mode & 0o777);
      expect(modes).toEqual([0o700, 0o600]);
      child.kill(signal);
      expect(await done).toMatchObject({ signal });
      expect(readdirSync(box.path('keysign-share'))).toEqual(signal === 'SIGKILL' ? ['git.sock'] : []);
    }
  });

  test('replaces and removes nothing but its own', async () => {
    const box = sandbox();
    const key = await sshKey(box);
    const first = await share(box, ['--socket', 'first', 'key']);
    symlinkSync('nowhere', box.path('link'));
    for (const name of ['open', 'keysign-share']) {
      mkdirSync(box.path(name));
      chmodSync(box.path(name), 0o777);
    }
    const before = readdirSync(box.dir);
    for (const [path, reason] of [
      ['first', 'it is in use'],
      ['data', 'is not a socket of yours'],
      ['link', 'is not a socket of yours'],
      ['open', 'is not a socket of yours'],
      ['open/socket', 'others can replace'],
      ['x'.repeat(110), 'too long'],
      ['a\nb', 'control character'],
      ['', 'the path is empty'],
      [null, 'others can enter'],
    ]) {
      const refused = await share(box, [...(path === null ? [] : ['--socket', path]), 'key']);
      expect([refused.status, refused.log()]).toEqual([2, expect.stringContaining(reason)]);
    }
    expect(readdirSync(box.dir)).toEqual(before);
    expect(await signThrough(box, first)).toBe(key.fingerprint);

    rmSync(first.socket);
    const second = await share(box, ['--socket', 'first', 'key']);
    await first.stop();
    expect(await signThrough(box, second)).toBe(key.fingerprint);
    expect((await share(box, ['--socket', 'a,"b', 'key'])).stdout).toContain(
      `'type=bind,"source=${box.dir}/a,""b",target=`,
    );
  });
});
