// What the mocks of the key services share: a server on loopback, and keys that really sign.

import { createPublicKey, verify } from 'node:crypto';
import { createServer as plainServer } from 'node:http';
import { createServer as secureServer } from 'node:https';
import { p256, p384, p521 } from '@noble/curves/nist.js';
import { secp256k1 } from '@noble/curves/secp256k1.js';
import { newKeyPair } from '../key-pairs.js';

const CURVES = { 'P-256': p256, 'P-384': p384, 'P-521': p521, secp256k1 };

export function newKey(type) {
  if (type === 'ed25519') return newKeyPair(type).privateKey;
  if (type === 'rsa') return newKeyPair(type, { modulusLength: 2048 }).privateKey;
  return newKeyPair('ec', { namedCurve: type }).privateKey;
}

export const spkiOf = (key, format) => createPublicKey(key).export({ type: 'spki', format });
export const typeOf = (key) =>
  key.asymmetricKeyType === 'ec' ? key.export({ format: 'jwk' }).crv : key.asymmetricKeyType;

/** Node signs no ready digest with ECDSA. `format` is `der`, or `compact` for r‖s. */
export function ecdsaOver(key, digest, format = 'der') {
  const { crv, d } = key.export({ format: 'jwk' });
  return Buffer.from(CURVES[crv].sign(digest, Buffer.from(d, 'base64url'), { prehash: false, format }));
}

/** The header and the claims of a JSON Web Token that this key has signed; else null. */
export function verifiedJwt(token, key) {
  const [header, claims, signature = ''] = String(token).split('.');
  if (!verify('sha256', Buffer.from(`${header}.${claims}`), key, Buffer.from(signature, 'base64url'))) return null;
  return Object.assign({}, ...[header, claims].map((part) => JSON.parse(Buffer.from(part, 'base64url').toString())));
}

/**
 * `answer` gives a status and a body. Each function in `faults` takes one request in its place, and may call `normal`.
 * Whatever was asked is in `requests`. With `socket`, it listens on that path.
 */
export async function serve(box, answer, tls, socket) {
  const service = { requests: [], faults: [] };
  async function listener(incoming, response) {
    const body = Buffer.concat(await incoming.toArray()).toString();
    const { pathname: path, searchParams: query } = new URL(incoming.url, 'http://localhost');
    const isForm = incoming.headers['content-type']?.includes('urlencoded');
    const sent = isForm ? Object.fromEntries(new URLSearchParams(body)) : JSON.parse(body || '{}');
    const request = { method: incoming.method, path, query, headers: incoming.headers, body, sent };
    service.requests.push(request);
    const normal = () => answer(request);
    const [status, content, headers] = (service.faults.shift() ?? normal)({ normal, response, request }) ?? [];
    if (status)
      response.writeHead(status, headers).end(typeof content === 'string' ? content : JSON.stringify(content));
  }
  const server = tls ? secureServer(tls, listener) : plainServer(listener);
  await new Promise((ready) => server.listen(socket ? { path: socket } : { port: 0, host: '127.0.0.1' }, ready));
  box.onClose(() => server.close().closeAllConnections());
  service.host = `127.0.0.1:${server.address().port}`;
  service.url = socket ? `unix://${socket}` : `${tls ? 'https' : 'http'}://${service.host}`;
  return service;
}
