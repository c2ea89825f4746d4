import { createServer } from 'node:net';
import { resolve } from 'node:path';
import { EMAIL, ROOT, until } from './sandbox.js';

export const SSH_TYPES = {
  ed25519: ['-t', 'ed25519'],
  p256: ['-t', 'ecdsa', '-b', '256'],
  p384: ['-t', 'ecdsa', '-b', '384'],
  p521: ['-t', 'ecdsa', '-b', '521'],
  rsa: ['-t', 'rsa', '-b', '2048'],
};

export async function sshKey(box, name = 'key', type = SSH_TYPES.ed25519, passphrase = '') {
  const path = box.path(name);
  await box.ok('ssh-keygen', ['-q', ...type, '-a', '1', '-N', passphrase, '-C', name, '-f', path]);
  return { path, ...(await describeSshKey(box, box.read(`${name}.pub`))) };
}

export async function describeSshKey(box, text) {
  const line = text.trim().split(' ').slice(0, 2).join(' ');
  const fingerprint = (await box.ok('ssh-keygen', ['-l', '-f', '-'], { input: line })).split(' ')[1];
  return { line, fingerprint };
}

/** Makes git trust these keys as the committer's. */
export async function allow(box, ...keys) {
  box.write('allowed', keys.map(({ line }) => `${EMAIL} ${line}\n`).join(''));
  await box.config({ 'gpg.ssh.allowedSignersFile': box.path('allowed') });
}

/** A signature by the stock ssh-keygen over the file `data`. */
export async function stockSshSignature(box, key, { namespace = 'file', args = [], env } = {}) {
  return `${await box.ok('ssh-keygen', ['-Y', 'sign', '-n', namespace, '-f', key, ...args], { input: box.bytes('data'), env })}\n`;
}

/** The fingerprint that the stock ssh-keygen finds for a signature over the file `data`. It throws for a bad one. */
export async function stockSshCheck(box, signature, { namespace = 'file', data = box.bytes('data') } = {}) {
  const path = box.write(`check-${Math.random()}.sig`, signature);
  const sentence = await box.ok('ssh-keygen', ['-Y', 'check-novalidate', '-n', namespace, '-s', path], { input: data });
  return sentence.split(' ').at(-1);
}

export async function startSshAgent(box, name = 'agent.sock', args = []) {
  const socket = box.path(name);
  const { child, output } = box.start('ssh-agent', ['-D', '-a', socket, ...args]);
  await until(() => output().includes('SSH_AUTH_SOCK'), 'the ssh-agent');
  const add = (...words) => box.ok('ssh-add', words, { env: { SSH_AUTH_SOCK: socket } });
  return { socket, add, child, env: { SSH_AUTH_SOCK: socket } };
}

/** A mock of a faulty agent. */
export async function faultyAgent(box, onConnection) {
  const socket = box.path(`faulty-${Math.random().toString(36).slice(2, 8)}.sock`);
  const connections = [];
  const server = createServer((connection) => {
    connections.push(connection.on('error', () => {}));
    onConnection(connection);
  });
  await new Promise((ready) => server.listen(socket, ready));
  box.onClose(() => {
    for (const connection of connections) connection.destroy();
    server.close();
  });
  return { socket, env: { SSH_AUTH_SOCK: socket } };
}

/** Gives the sandbox's OpenSSH tools a FIDO authenticator in software. */
export async function useFidoProvider(box) {
  box.env.SSH_SK_PROVIDER = box.path('fido.so');
  await box.ok('gcc', ['-shared', '-fPIC', '-o', 'fido.so', resolve(ROOT, 'fixtures/fido-provider.c'), '-lcrypto']);
}
