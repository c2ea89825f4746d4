// CMP servers: OpenSSL's, and a mock for the answers that OpenSSL will not give. Neither uses anything in src/.
import { createHash, createHmac, randomBytes, sign } from 'node:crypto';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { KEYSIGN, until } from './sandbox.js';
import { der, oid, sequence } from './sigstore/der.js';

export const SECRET = 'open sesame é';
export const WITH_SECRET = ['--ref', 'dev', '--secret', 'env:CODE'];

/**
 * `openssl cmp -port` listens on every address, so it gets a network namespace of its own, which has only loopback.
 * Returns a function that runs `keysign key enroll` in that namespace.
 */
export async function startOpenssl(box, options) {
  const isRoot = process.getuid() === 0;
  const script = 'ip link set lo up && exec openssl cmp -port 8080 "$@" 2>&1';
  const unshare = ['--net', ...(isRoot ? [] : ['--map-root-user']), 'sh', '-c', script, 'sh'];
  const { child, done, output } = box.start('unshare', [...unshare, ...options]);
  await until(() => output().includes('ACCEPT') || child.exitCode !== null, output);
  if (child.exitCode !== null) throw new Error(`OpenSSL's server did not start: ${output()}${(await done).stderr}`);
  const enter = ['--target', String(child.pid), '--net', ...(isRoot ? [] : ['--user', '--preserve-credentials'])];
  return (args, env) =>
    box.run('nsenter', [...enter, KEYSIGN, 'key', 'enroll', '--server', 'http://127.0.0.1:8080/pkix/', ...args], {
      env: { CODE: SECRET, ...env },
    });
}

/** The values that stand one after another in `data`. */
function split(data) {
  if (data.length === 0) return [];
  const extra = data[1] < 0x80 ? 0 : data[1] - 0x80;
  const end = 2 + extra + (extra ? data.readUIntBE(2, extra) : data[1]);
  return [{ tag: data[0], content: data.subarray(2 + extra, end) }, ...split(data.subarray(end))];
}
const inside = (value) => split(value.content);
const first = (value) => inside(value)[0];

function parseRequest(data) {
  const [header, body] = inside(split(data)[0]);
  const field = (tag) =>
    inside(header)
      .slice(3)
      .filter((one) => one.tag === tag)
      .map(first)[0]?.content;
  const type = { 4: 'p10cr', 24: 'certConf', 25: 'pollReq' }[body.tag & 0x1f];
  const entry = type === 'p10cr' ? undefined : first(first(body));
  const [hash, id, status] = !entry ? [] : type === 'certConf' ? inside(entry) : [undefined, first(entry)];
  return {
    type,
    data,
    transaction: field(0xa4),
    nonce: field(0xa5),
    repeats: field(0xa6),
    hash: hash?.content.toString('hex'),
    id: id?.content.readInt8(),
    status: status && first(status).content[0],
  };
}

export function integer(value) {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value);
  return der(2, bytes.subarray(value < 0x80 ? 3 : value < 0x8000 ? 2 : value < 0x800000 ? 1 : 0));
}
const freeText = (text) => (text ? sequence(der(0x0c, text)) : []);
const statusInfo = (status, text) => sequence(integer(status), freeText(text));
const listOf = (certificates) =>
  certificates.length > 0 ? der(0xa1, sequence(...certificates.map((one) => one.der))) : [];

export const BODIES = {
  cp({ certificate, id = -1, status = 0, text, caPubs = [], pair, count = 1 }) {
    const issued = pair ?? (certificate ? sequence(der(0xa0, certificate.der)) : []);
    const response = sequence(integer(id), statusInfo(status, text), issued);
    return der(0xa3, sequence(listOf(caPubs), sequence(...Array(count).fill(response))));
  },
  error: (text, status = 2) => der(0xb7, sequence(statusInfo(status, text))),
  pollRep: (seconds, text, id = -1) => der(0xba, sequence(sequence(integer(id), integer(seconds), freeText(text)))),
  pkiConf: () => der(0xb3, der(5)),
};

export function byMac({ secret = SECRET, iterations = 100, claimed = iterations, length = 32 } = {}) {
  const salt = Buffer.alloc(16, 7);
  let key = Buffer.concat([Buffer.from(secret), salt]);
  for (let round = 0; round < iterations; round++) key = createHash('sha256').update(key).digest();
  const [hash, mac] = ['608648016503040201', '2a864886f70d0209'].map((id) => sequence(oid(id)));
  return {
    algorithm: sequence(oid('2a864886f67d07420d'), sequence(der(4, salt), hash, integer(claimed), mac)),
    protect: (data) => createHmac('sha256', key).update(data).digest().subarray(0, length),
  };
}

/** `holder` has a common name and an ECDSA key. */
export function bySignature(holder, hash = 'sha256') {
  return {
    sender: holder.name,
    algorithm: sequence(oid({ sha1: '2a8648ce3d0401', sha256: '2a8648ce3d040302' }[hash])),
    protect: (data) => sign(hash, data, holder.privateKey),
  };
}

/** A response to `request`, which is right in all that `answer` does not change. `by: null` leaves it unprotected. */
export function encodeResponse(request, answer) {
  const { body, by, extraCerts = [], version = 2, more = [] } = answer;
  const { transaction = request.transaction, repeats = request.nonce, nonce = randomBytes(16) } = answer;
  const octets = (tag, value) => (value ? der(tag, der(4, value)) : []);
  const header = sequence(
    integer(version),
    der(0xa4, sequence(der(0x31, sequence(oid('550403'), der(0x0c, by?.sender ?? 'mock'))))),
    der(0xa4, sequence()),
    by ? der(0xa1, by.algorithm) : [],
    octets(0xa4, transaction),
    octets(0xa5, nonce),
    octets(0xa6, repeats),
    more,
  );
  const protection = by ? der(0xa0, der(3, [0], by.protect(sequence(header, body)))) : [];
  return sequence(header, body, protection, listOf(extraCerts));
}

/**
 * A server on loopback that gives its `answers` in turn. Each is an argument of `encodeResponse`, or a function that
 * makes one from the requests so far. It may also have `raw` content, a `status` and `headers`.
 */
export async function startMock(box) {
  const mock = { answers: [], requests: [], url: '' };
  const server = createServer(async (incoming, outgoing) => {
    const request = parseRequest(await buffer(incoming));
    const next = mock.answers[mock.requests.push(request) - 1] ?? { status: 404, raw: '', headers: {} };
    const answer = typeof next === 'function' ? next(mock.requests) : next;
    const { status = 200, headers = { 'content-type': 'application/pkixcmp' } } = answer;
    outgoing.writeHead(status, headers).end(answer.raw ?? encodeResponse(request, answer));
  });
  await new Promise((ready) => server.listen(0, '127.0.0.1', ready));
  box.onClose(() => new Promise((closed) => server.close(closed)));
  mock.url = `http://127.0.0.1:${server.address().port}/`;
  return mock;
}
