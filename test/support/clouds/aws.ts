// AWS KMS and STS, after their API references. Signature Version 4 is checked here with no library.
import { createHash, createHmac, sign } from 'node:crypto';
import { cloudState, signDigest } from './keys.js';
import { serve, spkiOf, typeOf } from './server.js';

const REGION = 'eu-west-1';
const ARN = `arn:aws:kms:${REGION}:111122223333`;
const ALGORITHMS = {
  'P-256': ['ECDSA_SHA_256'],
  'P-384': ['ECDSA_SHA_384'],
  'P-521': ['ECDSA_SHA_512'],
  secp256k1: ['ECDSA_SHA_256'],
  ed25519: ['ED25519_SHA_512', 'ED25519_PH_SHA_512'],
  rsa: ['PKCS1_V1_5', 'PSS'].flatMap((padding) => [256, 384, 512].map((bits) => `RSASSA_${padding}_SHA_${bits}`)),
};
const fault = (type, message = '') => [400, { __type: type, message }];
const sha256 = (text) => createHash('sha256').update(text).digest('hex');

function authenticate({ tokens }, { method, path, headers, body }) {
  const [, id, scope, names, signature] =
    /^AWS4-HMAC-SHA256 Credential=(\w+)\/(\S+), SignedHeaders=(\S+), Signature=(\w+)$/.exec(headers.authorization) ??
    [];
  if (!id || !['host', 'x-amz-date', 'x-amz-target'].every((name) => names.includes(name)))
    return fault('IncompleteSignatureException');
  const lines = names.split(';').map((name) => `${name}:${headers[name]}\n`);
  const canonical = [method, path, '', lines.join(''), names, sha256(body)].join('\n');
  const signed = ['AWS4-HMAC-SHA256', headers['x-amz-date'], scope, sha256(canonical)].join('\n');
  const mac = (key, text) => createHmac('sha256', key).update(text).digest();
  const secret = [...tokens.keys()].find(
    (one) => [...scope.split('/'), signed].reduce(mac, `AWS4${one}`).toString('hex') === signature,
  );
  // As AWS does, it repeats the request, with the session token in it.
  if (!secret) return fault('InvalidSignatureException', `The Canonical String should have been '${canonical}'`);
  if (id.startsWith('ASIA') && headers['x-amz-security-token'] !== `session.${secret}`)
    return fault('UnrecognizedClientException');
  if (!scope.endsWith(`/${REGION}/kms/aws4_request`))
    return fault('InvalidSignatureException', 'Credential should be scoped to a valid region.');
  return tokens.get(secret) === 'expired' ? fault('ExpiredTokenException') : null;
}

/** Each version is a key of its own, and the alias points at the last. */
function kms(cloud, { headers, sent }) {
  const action = headers['x-amz-target'].replace('TrentService.', '');
  const [, alias, id, number] = /(?:alias\/(.+)|([\w-]+)-(\d+))$/.exec(sent.KeyId) ?? [];
  const entry = cloud.keys.get(alias ?? id);
  const version = Number(number ?? entry?.versions.length);
  const key = entry?.versions[version - 1];
  if (!key) return fault('NotFoundException');
  if (entry.denied === (action === 'Sign' ? 'sign' : 'read')) return fault('AccessDeniedException');
  if (entry.disabled) return fault('DisabledException');
  const [KeyId, SigningAlgorithms] = [`${ARN}:key/${alias ?? id}-${version}`, ALGORITHMS[typeOf(key)]];
  if (action === 'GetPublicKey') {
    const usage =
      entry.use === 'encrypt' ? { KeyUsage: 'ENCRYPT_DECRYPT' } : { KeyUsage: 'SIGN_VERIFY', SigningAlgorithms };
    return [200, { KeyId, PublicKey: spkiOf(key, 'der').toString('base64'), ...usage }];
  }
  const { SigningAlgorithm, MessageType } = sent;
  const message = Buffer.from(sent.Message, 'base64');
  const isPure = SigningAlgorithm === 'ED25519_SHA_512';
  if (!SigningAlgorithms.includes(SigningAlgorithm) || /PSS|_PH_/.test(SigningAlgorithm))
    return fault('InvalidKeyUsageException');
  if (message.length > 4096 || (isPure && MessageType !== 'RAW')) return fault('ValidationException');
  const [signer, hash] = [entry.signsWith ?? key, isPure ? null : `sha${SigningAlgorithm.slice(-3)}`];
  const signature = MessageType === 'RAW' ? sign(hash, message, signer) : signDigest(signer, hash, message);
  return [200, { KeyId, SigningAlgorithm, Signature: signature.toString('base64') }];
}

function sts(cloud, { sent }) {
  if (sent.WebIdentityToken !== cloud.oidcToken || sent.RoleArn !== cloud.role || !sent.RoleSessionName)
    return [400, '<ErrorResponse><Error><Code>InvalidIdentityToken</Code></Error></ErrorResponse>'];
  const fields = Object.entries(cloud.newSession()).map(([name, value]) => `<${name}>${value}</${name}>`);
  return [
    200,
    `<AssumeRoleWithWebIdentityResult><Credentials>${fields.join('\n')}</Credentials></AssumeRoleWithWebIdentityResult>`,
  ];
}

export async function startAws(box, tls) {
  const cloud = cloudState();
  const server = await serve(
    box,
    (request) =>
      request.sent.Action === 'AssumeRoleWithWebIdentity'
        ? sts(cloud, request)
        : (authenticate(cloud, request) ?? kms(cloud, request)),
    tls,
  );
  return Object.assign(cloud, server, {
    types: ['ed25519', 'P-256', 'P-384', 'P-521', 'secp256k1', 'rsa'],
    oidcToken: 'secret.oidc',
    role: 'arn:aws:iam::111122223333:role/release',
    arn: ARN,
    place: { AWS_ENDPOINT_URL: server.url, AWS_REGION: REGION },
    nameOf: (key) => `awskms:///alias/${key}`,
    login: (token) => ({
      AWS_ACCESS_KEY_ID: 'ASIATEST',
      AWS_SECRET_ACCESS_KEY: token,
      AWS_SESSION_TOKEN: `session.${token}`,
    }),
    throttle: () => fault('ThrottlingException'),
    newSession() {
      const SecretAccessKey = cloud.newToken();
      const Expiration = new Date(Date.now() + cloud.lifetime * 1000).toISOString();
      return { AccessKeyId: 'ASIATEST', SecretAccessKey, SessionToken: `session.${SecretAccessKey}`, Expiration };
    },
    tool: 'aws',
    toolOutput: () => ({ Version: 1, ...cloud.newSession() }),
  });
}
