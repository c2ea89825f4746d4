// `keysign agent share` and its clients. The protocol is written out here, and uses nothing in src/.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { findSshd } from '../../scripts/sshd.js';
import { main, processContext } from '../../src/main.js';
import { KEYSIGN, until } from './sandbox.js';
import { stockSshCheck } from './ssh.js';

/** Runs the command in this process, until it listens or has ended. `stop` stands for a signal. */
export async function share(box, args, env = {}) {
  const written = { 1: '', 2: '' };
  const interrupt = new AbortController();
  const streams = { write: (fd, text) => (written[fd] += text), isTerminal: () => false };
  const own = { args: ['agent', 'share', ...args], env: { ...box.env, ...env }, cwd: box.dir, streams };
  let status;
  const done = main({
    ...processContext(KEYSIGN),
    ...own,
    terminal: () => null,
    shield: (work) => work(interrupt.signal),
  });
  done.then((code) => (status = code));
  function stop() {
    interrupt.abort();
    return done;
  }
  box.onClose(stop);
  await until(() => written[1] || status !== undefined, 'the shared socket');
  const socket = /source=([^,]+)/.exec(written[1])?.[1];
  const line = /key::([^']+)/.exec(written[1])?.[1];
  const blob = line && Buffer.from(line.split(' ')[1], 'base64');
  const log = () => written[2];
  return { status, done, stop, log, socket, line, blob, stdout: written[1], env: { SSH_AUTH_SOCK: socket } };
}

/** Has the stock ssh-keygen sign through the socket. The signer's fingerprint as ssh-keygen finds it, or else null. */
export async function signThrough(box, { line, env }, { namespace = 'git', args = [] } = {}) {
  const key = box.write(`shared-${Math.random()}.pub`, `${line}\n`);
  const words = ['-Y', 'sign', '-n', namespace, '-f', key, ...args];
  const { status, stdout } = await box.runTool('ssh-keygen', words, { env, input: box.bytes('data') });
  return status === 0 ? stockSshCheck(box, stdout, { namespace }) : null;
}

export const word = (number) => Buffer.from(number.toString(16).padStart(8, '0'), 'hex');
export const fields = (...values) =>
  Buffer.concat(values.map((value) => Buffer.from(value)).flatMap((value) => [word(value.length), value]));
export const LIST = Buffer.of(11);
export const FAILURE = Buffer.of(5);
export const SIGNED = 14;

export function signedData({
  magic = 'SSHSIG',
  namespace = 'git',
  reserved = '',
  hash = 'sha512',
  length = 64,
  after = '',
} = {}) {
  return Buffer.concat([
    Buffer.from(magic),
    fields(namespace, reserved, hash, Buffer.alloc(length, 0xab)),
    Buffer.from(after),
  ]);
}

export const signRequest = (blob, data = signedData(), flags = 0) =>
  Buffer.concat([Buffer.of(13), fields(blob, data), word(flags)]);

/** A connection. `reply` and `ask` give null once the server has hung up. */
export async function client(box, path) {
  const socket = connect(path).on('error', () => {});
  box.onClose(() => socket.destroy());
  await once(socket, 'connect');
  let wake = () => {};
  let held = Buffer.alloc(0);
  socket.on('close', () => wake());
  socket.on('data', (chunk) => {
    held = Buffer.concat([held, chunk]);
    wake();
  });
  async function reply() {
    while (held.length < 4 || held.length < 4 + held.readUInt32BE()) {
      if (socket.closed) return null;
      await new Promise((resolve) => (wake = resolve));
    }
    const message = held.subarray(4, 4 + held.readUInt32BE());
    held = held.subarray(4 + message.length);
    return message;
  }
  function ask(request) {
    socket.write(fields(request));
    return reply();
  }
  return { socket, reply, ask };
}

/** Under root, sshd would need an account and a directory on the system, so it gets an id that has no rights. */
const UNPRIVILEGED = { uid: 54321, gid: 54321 };

/**
 * The real sshd on a free port of loopback. It knows none of the system's accounts, but only one from a passwd file of
 * its own, which admits this key. Gives a function that has ssh log in and print "in".
 */
export async function startSshd(box, hostKey, { line }) {
  const { uid, gid } = process.getuid() === 0 ? UNPRIVILEGED : userInfo();
  const directory = mkdtempSync(join(tmpdir(), 'ks-sshd-'));
  box.onClose(() => rmSync(directory, { recursive: true }));
  const files = {
    sshd: readFileSync(findSshd()),
    host: readFileSync(hostKey.path),
    admitted: `${line}\n`,
    passwd: `tester:x:${uid}:${gid}::${directory}:/bin/sh\n`,
    group: `tester:x:${gid}:\n`,
    config: `HostKey ${directory}/host\nAuthorizedKeysFile admitted\nStrictModes no\nAuthenticationMethods publickey\nForceCommand echo in\n`,
  };
  const path = (name) => join(directory, name);
  for (const [name, content] of Object.entries(files)) writeFileSync(path(name), content, { mode: 0o700 });
  for (const name of ['.', ...Object.keys(files)]) chownSync(path(name), uid, gid);
  const env = { LD_PRELOAD: 'libnss_wrapper.so', NSS_WRAPPER_PASSWD: path('passwd'), NSS_WRAPPER_GROUP: path('group') };
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    const child = spawn(path('sshd'), ['-i', '-e', '-f', path('config')], {
      stdio: [socket, socket, 'ignore'],
      env,
      uid,
      gid,
    });
    box.onClose(() => child.kill());
    socket.destroy();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  box.onClose(() => server.close());
  const { port } = server.address();
  const known = box.write('known_hosts', `[127.0.0.1]:${port} ${hostKey.line}\n`);
  const options = [
    'BatchMode=yes',
    `UserKnownHostsFile=${known}`,
    'IdentityFile=none',
    'KexAlgorithms=curve25519-sha256',
  ];
  const words = ['-F', 'none', '-T', '-p', `${port}`, ...options.map((option) => `-o${option}`), 'tester@127.0.0.1'];
  return (env) => box.runTool('ssh', words, { env });
}
