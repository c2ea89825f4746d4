// The transit engine of Vault and OpenBao: its paths keys/NAME and sign/NAME.
import { edwardsKey, type PublicKey } from '../../../crypto/public-key.js';
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { ask, postJson, type ServiceAnswer, type ServiceRequest } from '../ask.js';
import type { JsonFields } from '../fields.js';
import { type CloudCredential, variable } from '../login.js';
import { badName } from '../names.js';
import { hashBits, keyIn, pemKey, usualHashes } from '../public-keys.js';
import { type Description, type Service, type ServiceFailure, type SigningInput, unusable, WHY } from '../service.js';
import { OPENBAO, serverOf, VAULT, vaultLogin } from './credentials.js';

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

function failureOf({ status, fields }: ServiceAnswer, capability: 'read' | 'update', path: string): ServiceFailure {
  const message = fields.list('errors').join(' ');
  if (status === 429) return { refused: 'throttled' };
  // A token that has expired is gone, and so cannot be told from one that never was.
  if (status === 401 || /invalid token|bad token/.test(message))
    return { refused: 'rejected', code: 'expired or unknown' };
  if (status === 403) {
    const hint = `its policy needs: path "${path}" { capabilities = ["${capability}"] }; an older server says the same of an expired token`;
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
  const setIn = (setting: string): string | undefined =>
    server.variablesFor(setting).find((one) => variable(context, one));
  const namespace = variable(context, setIn('NAMESPACE') ?? '');

  function call({ secret }: CloudCredential, path: string, more: Partial<ServiceRequest> = {}): Promise<ServiceAnswer> {
    return ask(context, {
      ...more,
      url: `${server.address}/v1/${path}`,
      // A Vault proxy can be set to refuse requests without this mark.
      headers: { ...more.headers, 'x-vault-request': 'true' },
      credentials: { 'x-vault-token': secret, ...(namespace && { 'x-vault-namespace': namespace }) },
      caVariable: setIn('CACERT'),
      // A replica that has not yet seen the token.
      isTransient: ({ status }) => status === 412,
    });
  }

  return {
    title: product.title,
    endpoint: JSON.stringify([server.address, namespace, mount]),
    login: () => vaultLogin(context, server),
    async describe(credential) {
      const path = `${mount}/keys/${key}`;
      const answer = await call(credential, path);
      return answer.status === 200
        ? describeReply(answer.fields.at('data'), namedVersion)
        : failureOf(answer, 'read', path);
    },
    async sign(credential, { publicKey, version }, input) {
      const path = `${mount}/sign/${key}`;
      const content = { ...signingFields(publicKey, input), key_version: Number(version) };
      const answer = await call(credential, path, postJson(content));
      if (answer.status !== 200) return failureOf(answer, 'update', path);
      const [, used = '', base64 = ''] = SIGNATURE.exec(answer.fields.at('data').text('signature', SIGNATURE)) ?? [];
      return { signature: Buffer.from(base64, 'base64'), version: used };
    },
  };
}
