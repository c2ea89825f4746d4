// Google Cloud KMS and Google's token services, after their REST references.
import { privateEncrypt, sign } from 'node:crypto';
import { cloudState, signDigest } from './keys.js';
import { serve, spkiOf, typeOf, verifiedJwt } from './server.js';

const RING = 'projects/app/locations/europe-west1/keyRings/ring';
const PATH = /^\/v1\/(.*)\/cryptoKeys\/([\w-]+)\/cryptoKeyVersions(?:\/(\d+)(\/publicKey|:asymmetricSign))?$/;
const ALGORITHMS = {
  'P-256': 'EC_SIGN_P256_SHA256',
  'P-384': 'EC_SIGN_P384_SHA384',
  secp256k1: 'EC_SIGN_SECP256K1_SHA256',
  ed25519: 'EC_SIGN_ED25519',
  rsa: 'RSA_SIGN_PKCS1_2048_SHA256',
  pss: 'RSA_SIGN_PSS_2048_SHA256',
  raw: 'RSA_SIGN_RAW_PKCS1_2048',
  encrypt: 'RSA_DECRYPT_OAEP_2048_SHA256',
};
const fault = (code, status, message = '', reason) => [
  code,
  { error: { code, status, message, details: reason && [{ reason }] } },
];
const bearerOf = ({ headers }) => headers.authorization?.replace(/^Bearer /, '');

/** Two to a page, in the order of their names as text. */
function list({ versions, disabled }, parent, query) {
  const all = versions.map((_, index) => ({
    name: `${parent}/${index + 1}`,
    state: disabled ? 'DISABLED' : 'ENABLED',
  }));
  const fitting = all.filter(({ state }) => [null, `state=${state}`].includes(query.get('filter')));
  fitting.sort((a, b) => a.name.localeCompare(b.name));
  const start = Number(query.get('pageToken'));
  const nextPageToken = start + 2 < fitting.length ? String(start + 2) : undefined;
  return [200, fitting.length > 0 ? { cryptoKeyVersions: fitting.slice(start, start + 2), nextPageToken } : {}];
}

function signatureBy(key, algorithm, { digest, data }) {
  const hash = /SHA\d+$/.exec(algorithm)?.[0].toLowerCase();
  if (hash) return digest?.[hash] && signDigest(key, hash, Buffer.from(digest[hash], 'base64'));
  const bytes = data && Buffer.from(data, 'base64');
  return bytes && (algorithm.includes('RAW') ? privateEncrypt(key, bytes) : sign(null, bytes, key));
}

function kms(cloud, request) {
  const token = cloud.tokens.get(bearerOf(request));
  if (token !== 'good') return fault(401, 'UNAUTHENTICATED', '', token && 'ACCESS_TOKEN_EXPIRED');
  const [, ring = '', id, number, method] = PATH.exec(request.path) ?? [];
  if (!ring.includes('/europe-west1/'))
    return fault(404, 'NOT_FOUND', "The request concerns location 'eu' but was sent to location 'global'.");
  const entry = ring === RING && cloud.keys.get(id);
  const key = entry?.versions?.[(number ?? 1) - 1];
  if (!key) return fault(404, 'NOT_FOUND');
  const parent = `${RING}/cryptoKeys/${id}/cryptoKeyVersions`;
  if (!number) return list(entry, parent, request.query);
  const [name, algorithm] = [`${parent}/${number}`, ALGORITHMS[entry.use ?? typeOf(key)]];
  if (entry.denied === (method === '/publicKey' ? 'read' : 'sign')) return fault(403, 'PERMISSION_DENIED');
  if (entry.disabled) return fault(400, 'FAILED_PRECONDITION', `${name} is not enabled, current state is: DISABLED.`);
  if (method === '/publicKey') return [200, { name, algorithm, pem: spkiOf(key, 'pem') }];
  const signature = request.method === 'POST' && signatureBy(entry.signsWith ?? key, algorithm, request.sent);
  return signature ? [200, { name, signature: signature.toString('base64') }] : fault(400, 'INVALID_ARGUMENT');
}

function isGranted(cloud, { sent, headers }) {
  const client = sent.client_secret ?? atob(headers.authorization?.replace(/^Basic /, '') ?? '').split(':')[1];
  if (sent.grant_type === 'refresh_token') return sent.refresh_token === 'secret.refresh' && client === 'secret.client';
  if (sent.grant_type.endsWith(':token-exchange'))
    return (
      sent.subject_token === cloud.oidcToken && sent.audience === 'pool' && sent.scope && sent.requested_token_type
    );
  const claims = sent.grant_type.endsWith(':jwt-bearer') && verifiedJwt(sent.assertion, cloud.accountKey);
  return claims?.aud === `${cloud.url}/token` && claims.scope && claims.exp > Date.now() / 1000;
}

function answer(cloud, request) {
  const { path, sent } = request;
  if (path === '/oidc') return bearerOf(request) === 'secret.job' ? [200, { value: cloud.oidcToken }] : [401, ''];
  if (path === '/token')
    return isGranted(cloud, request)
      ? [200, { access_token: cloud.newToken(), expires_in: cloud.lifetime }]
      : [400, { error: 'invalid_grant', error_description: request.body }];
  if (!path.endsWith(':generateAccessToken')) return kms(cloud, request);
  if (!cloud.tokens.has(bearerOf(request)) || !path.includes('/release@') || !sent.scope)
    return fault(403, 'PERMISSION_DENIED');
  return [200, { accessToken: cloud.newToken(), expireTime: cloud.expiry() }];
}

export async function startGoogle(box) {
  const cloud = cloudState();
  const server = await serve(box, (request) => answer(cloud, request));
  return Object.assign(cloud, server, {
    types: ['ed25519', 'P-256', 'P-384', 'secp256k1', 'rsa'],
    oidcToken: 'secret.oidc',
    place: { CLOUDSDK_API_ENDPOINT_OVERRIDES_CLOUDKMS: `${server.url}/` },
    nameOf: (key) => `gcpkms://${RING}/cryptoKeys/${key}`,
    login: (token) => ({ CLOUDSDK_AUTH_ACCESS_TOKEN: token }),
    throttle: () => fault(429, 'RESOURCE_EXHAUSTED'),
    expiry: () => new Date(Date.now() + cloud.lifetime * 1000).toISOString(),
    tool: 'gcloud',
    toolOutput: () => ({ credential: { access_token: cloud.newToken(), token_expiry: cloud.expiry() } }),
  });
}
