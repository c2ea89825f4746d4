// What `keysign agent share` does with requests that no stock tool sends.
import { createPublicKey, verify } from 'node:crypto';
import { connect } from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bytes, forAll, mutated } from '../../support/property.js';
import { sandbox, until } from '../../support/sandbox.js';
import {
  client,
  FAILURE,
  fields,
  LIST,
  SIGNED,
  share,
  signedData,
  signRequest,
  signThrough,
  word,
} from '../../support/share.js';
import { sshKey } from '../../support/ssh.js';

async function sharedKey(env) {
  const box = sandbox();
  const key = await sshKey(box);
  return { box, key, shared: await share(box, [key.path], env) };
}

test('of generated requests, only those for git are signed, and each has one safe line in the log', async () => {
  const { box, shared } = await sharedKey();
  const { ask } = await client(box, shared.socket);
  const x = shared.blob.subarray(-32).toString('base64url');
  const publicKey = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } });

  // The judge parses nothing: a request for git is one of two fixed texts, with any digest and one of four flags.
  const hex = (...parts) => Buffer.concat(parts).toString('hex');
  const patterns = Object.entries({ sha256: 32, sha512: 64 }).map(([hash, length]) => {
    const start = hex(Buffer.from('SSHSIG'), fields('git', '', hash), word(length));
    return RegExp(
      `^0d${hex(fields(shared.blob), word(start.length / 2 + length))}(${start}.{${2 * length}})0000000[0246]$`,
    );
  });
  const mostly = (usual, ...others) =>
    fc.oneof({ weight: 6, arbitrary: fc.constant(usual) }, fc.constantFrom(...others));
  const data = fc.record({
    magic: mostly('SSHSIG', 'SSHSIg', '', '\0\0\0 '),
    namespace: mostly('git', '', 'Git', 'git\0', 'git ', 'gi', 'git@example.com', '\ufeffgit', '\x9b2J\u202e\x7f'),
    reserved: mostly('', '\0'),
    hash: mostly('sha512', 'sha256', 'sha1', 'sha384', 'SHA512', 'sha512\0', 'constructor'),
    length: mostly(64, 0, 20, 32, 63, 65),
    after: mostly('', '\0', '\0\0\0\0'),
  });
  const built = fc
    .tuple(
      mostly(shared.blob, Buffer.alloc(0), fields('ssh-ed25519', Buffer.alloc(32))),
      data.map(signedData),
      mostly(0, 1, 2, 4, 8),
      mostly('', '\0'),
    )
    .map(([blob, signed, flags, after]) => Buffer.concat([signRequest(blob, signed, flags), Buffer.from(after)]));
  const samples = [
    signRequest(shared.blob),
    signRequest(shared.blob, signedData({ hash: 'sha256', length: 32 })),
    LIST,
  ];

  const counts = { all: 0, signed: 0 };
  const requests = fc.oneof({ weight: 3, arbitrary: built }, { weight: 2, arbitrary: mutated(...samples) }, bytes());
  async function judge(request) {
    const reply = await ask(request);
    const signed = patterns.map((pattern) => pattern.exec(hex(request))?.[1]).find(Boolean);
    counts.all++;
    if (request.equals(LIST)) return expect(reply[0]).toBe(12);
    if (!signed) return expect(reply).toEqual(FAILURE);
    counts.signed++;
    expect(reply).toEqual(Buffer.concat([Buffer.of(SIGNED), fields(fields('ssh-ed25519', reply.subarray(-64)))]));
    expect(verify(null, Buffer.from(signed, 'hex'), publicKey, reply.subarray(-64))).toBe(true);
  }
  await forAll([requests], judge, 1000);
  for (let type = 0; type < 256; type++) await judge(Buffer.of(type));
  expect(counts.signed).toBeGreaterThan(100);
  const lines = shared.log().split('\n').slice(2, -1);
  expect(lines).toHaveLength(counts.all);
  expect(lines.filter((line) => !/^\S+Z (granted|refused): [^\p{Cc}\u202e]{1,500}$/u.test(line))).toEqual([]);
});

test('requests may come in pieces or together, up to the limit', async () => {
  const { box, shared } = await sharedKey();
  const { socket, reply } = await client(box, shared.socket);
  const stream = fields(LIST, '', signRequest(shared.blob));
  for (const byte of stream) await new Promise((written) => socket.write(Buffer.of(byte), () => setImmediate(written)));
  socket.write(Buffer.concat([stream, fields(Buffer.alloc(64 * 1024))]));
  for (const type of [12, 5, SIGNED, 12, 5, SIGNED, 5]) expect((await reply())[0]).toBe(type);
});

test('a client is dropped for a request that is too large, cut or slow, or for not reading, and no other is', async () => {
  const { box, key, shared } = await sharedKey({ KEYSIGN_TIMEOUT: '0.2' });
  const idle = await client(box, shared.socket);
  const drip = (socket) => {
    const timer = setInterval(() => socket.write('x'), 20);
    socket.on('close', () => clearInterval(timer)).write(word(60_000));
  };
  for (const [send, reason] of [
    [(socket) => socket.write(word(64 * 1024 + 1)), 'larger than 64 KiB'],
    [(socket) => socket.end(fields(signRequest(shared.blob)).subarray(0, -1)), 'cut short'],
    [drip, 'not complete within 0.2 s'],
  ]) {
    const { socket, reply } = await client(box, shared.socket);
    send(socket);
    expect(await reply()).toBeNull();
    await until(() => RegExp(`dropped: a connection: .*${reason}.*\n$`).test(shared.log()), shared.log);
  }
  const deaf = connect(shared.socket)
    .on('error', () => {})
    .pause();
  box.onClose(() => deaf.destroy());
  deaf.write(Buffer.alloc(5 * 1_000_000, fields(LIST)));
  await until(() => shared.log().includes('did not read its replies'), 'the end of a client that does not read');
  expect(shared.log().match(/listing/g).length).toBeLessThan(10_000);
  expect((await idle.ask(LIST))[0]).toBe(12);
  expect(await signThrough(box, shared)).toBe(key.fingerprint);
});

test('stalled clients make room for new ones, and parallel clients all get their own signatures', async () => {
  const { box, key, shared } = await sharedKey({ KEYSIGN_TIMEOUT: '600' });
  const stalled = [];
  while (stalled.length < 200) {
    stalled.push(await client(box, shared.socket));
    if (stalled.length % 2) stalled.at(-1).socket.write(word(100));
  }
  const open = () => stalled.filter(({ socket }) => !socket.closed);
  await until(() => open().length === 128, 'the oldest to be dropped');
  expect(open()[0]).toBe(stalled[72]);
  const signers = await Promise.all([1, 2, 3, 4, 5, 6].map(() => signThrough(box, shared)));
  expect(signers).toEqual(Array(6).fill(key.fingerprint));
});
