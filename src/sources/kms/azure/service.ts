// Azure Key Vault and Managed HSM: the operations Get Key and Sign.
import { CURVES, type CurveName, type HashName } from '../../../crypto/algorithms.js';
import { ecdsaKey, type PublicKey, rsaKey } from '../../../crypto/public-key.js';
import { padInteger, stripZeros } from '../../../encoding/bytes.js';
import { KeysignError, unsupported } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { reachOf } from '../../../host/http/addresses.js';
import { ask, errorCode, postJson, type ServiceAnswer, type ServiceRequest } from '../ask.js';
import type { JsonFields } from '../fields.js';
import type { CloudCredential } from '../login.js';
import { badName, baseUrl, HOST, hostFromFile } from '../names.js';
import { hashBits, keyIn, usualHashes } from '../public-keys.js';
import { type Description, type Service, type ServiceFailure, unusable, WHY } from '../service.js';
import { type Audience, azureLogin, ROUTE, TITLE } from './credentials.js';

const API_VERSION = '2025-07-01';
const NAME = new RegExp(`^azurekms://(${HOST})/(?:keys/)?([A-Za-z0-9-]{1,127})(?:/([A-Za-z0-9]{1,64}))?/?$`);
const KEY_ID = /\/keys\/[^/]+\/([A-Za-z0-9]{1,64})$/;

/** By the domain of each of Azure's clouds. */
const AUTHORITIES: Readonly<Record<string, string>> = {
  'azure.net': 'https://login.microsoftonline.com',
  'azure.cn': 'https://login.chinacloudapi.cn',
  'usgovcloudapi.net': 'https://login.microsoftonline.us',
};
const CURVE_NAMES: ReadonlyMap<string, CurveName> = new Map([
  ['P-256', 'P-256'],
  ['P-384', 'P-384'],
  ['P-521', 'P-521'],
  ['P-256K', 'secp256k1'],
]);
const DATA_ACTIONS = { get: 'keys/read', sign: 'keys/sign/action' } as const;

/** One token opens every vault that its owner may use, so it goes only to Azure's own hosts, or to this machine. */
function audienceOf({ hostname }: URL): Audience {
  const host = reachOf(hostname) === 'loopback' ? 'local.vault.azure.net' : hostname;
  for (const [domain, authority] of Object.entries(AUTHORITIES)) {
    const kind = ['vault', 'managedhsm'].find((word) => host.endsWith(`.${word}.${domain}`));
    if (kind) return { resource: `https://${kind}.${domain}`, authority };
  }
  throw new KeysignError(
    'usage',
    `${hostname} is not a host of ${TITLE}, so it is sent no token`,
    'write the whole host, as in azurekms://NAME.vault.azure.net/KEY',
  );
}

function failureOf({ status, fields }: ServiceAnswer, operation: keyof typeof DATA_ACTIONS): ServiceFailure {
  const error = fields.at('error');
  const message = error.optional('message');
  const code = errorCode(error.at('innererror').optional('code')) ?? errorCode(error.optional('code'));
  if (status === 429) return { refused: 'throttled' };
  if (status === 401) return /expired/i.test(message) ? { refused: 'expired' } : { refused: 'rejected', code };
  if (code === 'KeyDisabled' || /on a disabled/.test(message)) return unusable(WHY.disabled);
  if (status === 403 && /^ForbiddenBy(Firewall|Connection)$/.test(code ?? ''))
    return { refused: 'failed', status, code, hint: "the vault's network rules do not admit this machine" };
  if (status === 403)
    return {
      refused: 'denied',
      code,
      permission: `the key permission "${operation}"`,
      hint: `grant it in the vault's access policy, or give a role that has ${DATA_ACTIONS[operation]}, such as Key Vault Crypto User`,
    };
  if (status === 404)
    return { refused: 'not-found', hint: 'to see its keys, run: az keyvault key list --vault-name NAME' };
  return { refused: 'failed', status, code };
}

function parseJwk(jwk: JsonFields): PublicKey | null {
  const type = jwk.text('kty').replace(/-HSM$/, '');
  const integer = (name: string): Buffer => stripZeros(jwk.bytes(name));
  if (type === 'RSA') return keyIn(jwk, () => rsaKey(integer('n'), integer('e')));
  const curve = type === 'EC' ? CURVE_NAMES.get(jwk.text('crv')) : undefined;
  if (!curve) return null;
  const coordinate = (name: string): Buffer => padInteger(integer(name), CURVES[curve].bytes);
  return keyIn(jwk, () => ecdsaKey(curve, Buffer.concat([Buffer.of(4), coordinate('x'), coordinate('y')])));
}

/** Only the version is taken from a key's id. Its host is the reply's own claim, and is never asked. */
function versionIn(fields: JsonFields): string {
  return KEY_ID.exec(fields.text('kid', KEY_ID))?.[1] ?? '';
}

function describeReply(fields: JsonFields, now: number): Description | ServiceFailure {
  const [jwk, attributes] = [fields.at('key'), fields.at('attributes')];
  const version = versionIn(jwk);
  if (attributes.value('enabled') === false) return unusable(WHY.disabled);
  if (Number(attributes.optional('exp') || Infinity) <= now) return unusable('it has expired');
  if (Number(attributes.optional('nbf')) > now) return unusable('it is not active yet');
  if (jwk.value('key_ops') && !jwk.list('key_ops').includes('sign')) return unusable(WHY.notForSigning);
  const publicKey = parseJwk(jwk);
  return publicKey ? { publicKey, version, hashes: usualHashes(publicKey) } : unusable(WHY.unknownType);
}

function algorithmFor(key: PublicKey, hash: HashName): string {
  if (key.type !== 'ecdsa') return `RS${hashBits(hash)}`;
  return key.curve === 'secp256k1' ? 'ES256K' : `ES${hashBits(hash)}`;
}

export function azureService(context: Context, name: string, fromFile: boolean): Service {
  const [, host, key, namedVersion = ''] = NAME.exec(name) ?? [];
  if (!host) throw badName(TITLE, 'azurekms://HOST/KEY[/VERSION]', 'azurekms://HOST/keys/KEY/VERSION');
  if (fromFile) throw hostFromFile();
  const endpoint = baseUrl(`https://${host}`, "the key name's host");
  const audience = audienceOf(new URL(endpoint));

  function call({ secret }: CloudCredential, path: string, more: Partial<ServiceRequest> = {}): Promise<ServiceAnswer> {
    const url = `${endpoint}/keys/${key}/${path}?api-version=${API_VERSION}`;
    return ask(context, { ...more, url, credentials: { authorization: `Bearer ${secret}` }, route: ROUTE });
  }

  return {
    title: TITLE,
    endpoint,
    login: () => azureLogin(context, audience),
    async describe(credential) {
      const answer = await call(credential, namedVersion);
      if (answer.status !== 200) return failureOf(answer, 'get');
      const described = describeReply(answer.fields, context.clock.now());
      const isOther =
        namedVersion && 'version' in described && described.version.toLowerCase() !== namedVersion.toLowerCase();
      return isOther ? unusable('the vault describes another version in its place') : described;
    },
    async sign(credential, { publicKey, version }, input) {
      if (input.hash === null) throw unsupported(`${TITLE} signs only digests`);
      const content = { alg: algorithmFor(publicKey, input.hash), value: input.digest.toString('base64url') };
      const answer = await call(credential, `${version}/sign`, postJson(content));
      if (answer.status !== 200) return failureOf(answer, 'sign');
      return { signature: answer.fields.bytes('value'), version: versionIn(answer.fields) };
    },
  };
}
