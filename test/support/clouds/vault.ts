// The transit engine of Vault and OpenBao, after its API documents.
import { createHash, sign } from 'node:crypto';
import { cloudState, signDigest } from './keys.js';
import { serve, spkiOf, typeOf } from './server.js';

const TYPES = {
  'P-256': 'ecdsa-p256',
  'P-384': 'ecdsa-p384',
  'P-521': 'ecdsa-p521',
  ed25519: 'ed25519',
  rsa: 'rsa-2048',
};
const fault = (status, ...errors) => [status, { errors }];
const publicHalf = (key) =>
  typeOf(key) === 'ed25519' ? spkiOf(key, 'der').subarray(-32).toString('base64') : spkiOf(key, 'pem');

function read({ versions, use, oldest = 0, derived = false }) {
  const keys = Object.fromEntries(versions.map((key, index) => [index + 1, { public_key: publicHalf(key) }]));
  const type = use === 'encrypt' ? 'aes256-gcm96' : TYPES[typeOf(versions[0])];
  const numbers = { latest_version: versions.length, min_encryption_version: oldest };
  return [200, { data: { type, keys, derived, supports_signing: use !== 'encrypt', ...numbers } }];
}

function signWith({ versions, signsWith, oldest = 0 }, sent) {
  const { key_version: version = versions.length, hash_algorithm = 'sha2-256', signature_algorithm = 'pss' } = sent;
  if (version < oldest)
    return fault(400, 'requested version for signing is less than the minimum encryption key version');
  const [key, input] = [signsWith ?? versions[version - 1], Buffer.from(sent.input, 'base64')];
  if (typeOf(key) === 'rsa' && signature_algorithm !== 'pkcs1v15') return fault(400, 'this mock makes no PSS');
  const hash = hash_algorithm.replace('2-', '');
  const digest = sent.prehashed ? input : createHash(hash).update(input).digest();
  const signature = typeOf(key) === 'ed25519' ? sign(null, input, key) : signDigest(key, hash, digest);
  return [200, { data: { signature: `vault:v${version}:${signature.toString('base64')}`, key_version: version } }];
}

function transit(cloud, { method, path, headers, sent }) {
  // A proxy that logs in adds its own token to a request that has none.
  const token = headers['x-vault-token'] ?? cloud.proxyToken;
  if (!token) return fault(403, 'permission denied');
  if (cloud.tokens.get(token) !== 'good')
    return fault(403, '2 errors occurred:\n\t* permission denied\n\t* invalid token\n\n');
  const [, mount, action, id] = /^\/v1\/(.+)\/(keys|sign)\/([\w-]+)$/.exec(path) ?? [];
  const entry = cloud.keys.get(id);
  if (!entry || [headers['x-vault-namespace'], mount].filter(Boolean).join('/') !== (entry.mount ?? 'transit'))
    return fault(404);
  if (entry.denied === (action === 'sign' ? 'sign' : 'read'))
    return fault(403, '1 error occurred:\n\t* permission denied\n\n');
  if (method !== (action === 'sign' ? 'POST' : 'GET')) return fault(405);
  return action === 'sign' ? signWith(entry, sent) : read(entry);
}

export async function startVault(box, tls, socket) {
  const cloud = cloudState();
  const server = await serve(box, (request) => transit(cloud, request), tls, socket);
  return Object.assign(cloud, server, {
    types: ['ed25519', 'P-256', 'P-384', 'P-521', 'rsa'],
    place: { VAULT_ADDR: server.url },
    nameOf: (key) => `hashivault://${key}`,
    login: (token) => ({ VAULT_TOKEN: token }),
    throttle: () => fault(429, 'rate limit quota exceeded'),
  });
}
