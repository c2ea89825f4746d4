// The transit engine of Vault and OpenBao: its paths keys/NAME and sign/NAME.
import { digestOf } from '../../../crypto/digest.js';
import { edwardsKey, type PublicKey } from '../../../crypto/public-key.js';
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { ask, postJson, type ServiceAnswer, type ServiceRequest } from '../ask.js';
import type { JsonFields } from '../fields.js';
import { type CloudCredential, variable } from '../login.js';
import { badName } from '../names.js';
import { hashBits, keyIn, pemKey, usualHashes } from '../public-keys.js';
import { type Description, type Service, type ServiceFailure, type SigningInput, unusable, WHY } from '../service.js';
import { noVaultToken, vaultLogin } from './credentials.js';
import { headersFor, OPENBAO, routeTo, serverOf, urlOf, VAULT } from './server.js';

const PART = String.raw`\w[\w.-]*`;
const NAME = new RegExp(String.raw`^(?:hashivault://|openbao://|hv:)(${PART})(?:/([1-9]\d{0,8}))?$`);
const MOUNT = new RegExp(`^${PART}(/${PART})*$`);
const SIGNATURE = /^vault:v(\d+):([A-Za-z0-9+/]+=*)$/;
const MOUNT_VARIABLE = 'TRANSIT_SECRET_ENGINE_PATH';
const RETIRED = "its version is below the key's min_encryption_version";

function mountOf(context: Context): string {
  const mount = variable(context, MOUNT_VARIABLE)?.replace(/^\/+|\/+$/g, '') ?? 'transit';
  if (MOUNT.test(mount)) return mount;
  throw new KeysignError('settings', `${MOUNT_VARIABLE} is not the path of a mount, such as transit`);
}

type Capability = 'read' | 'update';

function policyNeed(capability: Capability, path: string): string {
  return `its policy needs: path "${path}" { capabilities = ["${capability}"] }`;
}

function failureOf({ status, fields }: ServiceAnswer, capability: Capability, path: string): ServiceFailure {
  const message = fields.list('errors').join(' ');
  if (status === 429) return { refused: 'throttled' };
  // A token that has expired is gone, and so cannot be told from one that never was.
  if (status === 401 || /invalid token|bad token/.test(message))
    return { refused: 'rejected', code: 'expired or unknown' };
  if (status === 403) {
    const hint = `${policyNeed(capability, path)}; an older server says the same of an expired token`;
    return { refused: 'denied', permission: capability, hint };
  }
  if (status === 404 || /key not found/.test(message))
    return { refused: 'not-found', hint: `it was asked for ${path}; for another mount, set ${MOUNT_VARIABLE}` };
  if (/minimum encryption key version/.test(message)) return unusable(RETIRED);
  if (/sealed/.test(message))
    return { refused: 'failed', status, hint: 'it is sealed, and an operator must unseal it' };
  return { refused: 'failed', status };
}

function describeReply(data: JsonFields, namedVersion: string | undefined): Description | ServiceFailure {
  const type = data.text('type');
  if (data.value('supports_signing') === false) return unusable(WHY.notForSigning);
  if (!/^(ed25519$|ecdsa-p|rsa-)/.test(type)) return unusable(WHY.unknownType);
  if (data.value('derived') === true) return unusable('it is derived, so it has no one public half');
  const version = namedVersion ?? data.text('latest_version', /^\d{1,9}$/);
  if (Number(version) < Number(data.optional('min_encryption_version'))) return unusable(RETIRED);
  if (!data.at('keys').value(version))
    return { refused: 'not-found', hint: `the key is there, but not its version ${version}` };
  const entry = data.at('keys').at(version);
  const publicKey =
    type === 'ed25519' ? keyIn(entry, () => edwardsKey(type, entry.bytes('public_key'))) : pemKey(entry, 'public_key');
  return { publicKey, version, hashes: usualHashes(publicKey) };
}

/** The hash goes in the body, so that one path in a policy covers every signature. */
function signingFields(key: PublicKey, input: SigningInput): object {
  if (input.hash === null) return { input: input.message.toString('base64') };
  return {
    input: input.digest.toString('base64'),
    prehashed: true,
    hash_algorithm: `sha2-${hashBits(input.hash)}`,
    // The default is PSS.
    ...(key.type === 'rsa' && { signature_algorithm: 'pkcs1v15' }),
  };
}

export function vaultService(context: Context, name: string): Service {
  const product = name.startsWith('openbao:') ? OPENBAO : VAULT;
  const [, key, namedVersion] = NAME.exec(name) ?? [];
  if (!key) throw badName(product.title, 'hashivault://KEY', 'openbao://KEY', 'hv:KEY/VERSION');
  const server = serverOf(context, product);
  const mount = mountOf(context);
  const [url, route, headers] = [urlOf(server), routeTo(context, server), headersFor(server)];

  async function call(
    { secret }: CloudCredential,
    capability: Capability,
    path: string,
    more: Partial<ServiceRequest> = {},
  ): Promise<{ readonly data: JsonFields } | ServiceFailure> {
    const answer = await ask(context, {
      ...more,
      url: `${url}/v1/${path}`,
      // A Vault proxy can be set to refuse requests without this mark.
      headers: { ...more.headers, 'x-vault-request': 'true' },
      credentials: { ...headers, ...(secret && { 'x-vault-token': secret }) },
      route,
      // A replica that has not yet seen the token.
      isTransient: ({ status }) => status === 412,
    });
    const { status, fields } = answer;
    if (status === 200) return { data: fields.at('data') };
    // An older server answers 400.
    const wantsToken = status === 401 || status === 403 || /missing client token/.test(fields.list('errors').join());
    if (!secret && wantsToken) throw noVaultToken(context, server, policyNeed(capability, path));
    return failureOf(answer, capability, path);
  }

  // With no token, these say who is asking. The headers may be secret.
  const asker = digestOf('sha256', JSON.stringify([headers, route.client?.cert, route.serverName, route.proxy]));
  return {
    title: product.title,
    endpoint: JSON.stringify([route.socket ?? url, mount, asker.toString('hex')]),
    login: () => vaultLogin(context, server),
    async describe(credential) {
      const answer = await call(credential, 'read', `${mount}/keys/${key}`);
      return 'data' in answer ? describeReply(answer.data, namedVersion) : answer;
    },
    async sign(credential, { publicKey, version }, input) {
      const content = { ...signingFields(publicKey, input), key_version: Number(version) };
      const answer = await call(credential, 'update', `${mount}/sign/${key}`, postJson(content));
      if (!('data' in answer)) return answer;
      const [, used = '', base64 = ''] = SIGNATURE.exec(answer.data.text('signature', SIGNATURE)) ?? [];
      return { signature: Buffer.from(base64, 'base64'), version: used };
    },
  };
}
