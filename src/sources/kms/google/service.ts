// Google Cloud KMS: the methods list, getPublicKey and asymmetricSign of a key's versions.
import { digestInfo, type HashName } from '../../../crypto/algorithms.js';
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { ask, errorCode, postJson, type ServiceAnswer, type ServiceRequest } from '../ask.js';
import { JsonFields } from '../fields.js';
import { type CloudCredential, variable } from '../login.js';
import { badName } from '../names.js';
import { pemKey, usualHashes } from '../public-keys.js';
import { type Description, type Service, type ServiceFailure, type SigningInput, unusable, WHY } from '../service.js';
import { googleLogin, TITLE } from './credentials.js';
import { googleEndpoint, googleRoute } from './properties.js';

const PART = String.raw`\w[\w.:-]*`;
const NAME = new RegExp(
  String.raw`^gcpkms:(?://)?(projects/${PART}/locations/${PART}/keyRings/${PART}/cryptoKeys/${PART})(?:/(?:cryptoKeyV|v)ersions/([1-9]\d{0,8}))?$`,
);
const VERSION = /\/cryptoKeyVersions\/(\d{1,9})$/;
const MAX_PAGES = 20;

const ROLES = {
  list: 'roles/cloudkms.viewer on the key has it; a name that ends in /cryptoKeyVersions/N does without',
  viewPublicKey: 'roles/cloudkms.signerVerifier on the key has it; Google says the same of a key that does not exist',
  useToSign: 'roles/cloudkms.signerVerifier on the key has it',
} as const;

function unfit(message: string): ServiceFailure | null {
  if (/state is: DESTROY/.test(message)) return unusable(WHY.deleted);
  if (/state is: DISABLED/.test(message)) return unusable(WHY.disabled);
  if (/not enabled/.test(message)) return unusable('it is not enabled yet');
  return /purpose/i.test(message) ? unusable(WHY.notForSigning) : null;
}

function failureOf({ status, fields }: ServiceAnswer, permission: keyof typeof ROLES): ServiceFailure {
  const error = fields.at('error');
  const message = error.optional('message');
  const reasons = error.list('details').map((detail) => errorCode(new JsonFields('', detail).optional('reason')));
  const reason = reasons.find(Boolean);
  const code = reason ?? errorCode(error.optional('status'));
  if (status === 429) return { refused: 'throttled' };
  if (status === 401) return reason === 'ACCESS_TOKEN_EXPIRED' ? { refused: 'expired' } : { refused: 'rejected', code };
  // A 403 may also be about the project, as when the API is off there. No permission on the key would help.
  if (status === 403 && (!reason || reason === 'IAM_PERMISSION_DENIED'))
    return { refused: 'denied', permission: `cloudkms.cryptoKeyVersions.${permission}`, hint: ROLES[permission] };
  if (/was sent to location/.test(message))
    return {
      refused: 'wrong-region',
      hint: 'correct the location in the name; to see them, run: gcloud kms locations list',
    };
  if (status === 404)
    return { refused: 'not-found', hint: 'check the project, the location, the key ring and the version in the name' };
  return (status === 400 && unfit(message)) || { refused: 'failed', status, code };
}

/** A version has one algorithm, which fixes its padding and its hash. */
function describeReply(fields: JsonFields, version: string): Description | ServiceFailure {
  const algorithm = fields.text('algorithm');
  if (algorithm.startsWith('RSA_SIGN_PSS')) return unusable(WHY.pssOnly);
  if (!algorithm.includes('_SIGN_')) return unusable(WHY.notForSigning);
  if (!/^(EC_SIGN|RSA_SIGN(_RAW)?_PKCS1)_/.test(algorithm)) return unusable(WHY.unknownType);
  const publicKey = pemKey(fields, 'pem');
  const hash = /_(SHA(?:256|384|512))$/.exec(algorithm)?.[1]?.toLowerCase() as HashName | undefined;
  return { publicKey, version, hashes: hash ? [hash] : usualHashes(publicKey), isRaw: algorithm.includes('_RAW_') };
}

/** The optional checksums are left out: TLS guards the way, and each signature is checked against the public key. */
function signingFields({ isRaw }: Description, input: SigningInput): object {
  if (input.hash === null) return { data: input.message.toString('base64') };
  if (isRaw) return { data: digestInfo(input.hash, input.digest).toString('base64') };
  return { digest: { [input.hash]: input.digest.toString('base64') } };
}

export function googleService(context: Context, name: string): Service {
  const [, key, namedVersion] = NAME.exec(name) ?? [];
  if (!key) throw badName(TITLE, 'gcpkms://projects/P/locations/L/keyRings/R/cryptoKeys/K[/cryptoKeyVersions/N]');
  const [endpoint, route] = [googleEndpoint(context), googleRoute(context)];

  function call(
    { secret, quotaProject }: CloudCredential,
    path: string,
    more: Partial<ServiceRequest> = {},
  ): Promise<ServiceAnswer> {
    const project = variable(context, 'GOOGLE_CLOUD_QUOTA_PROJECT') ?? quotaProject;
    const credentials = { authorization: `Bearer ${secret}`, ...(project && { 'x-goog-user-project': project }) };
    return ask(context, { ...more, url: `${endpoint}/v1/${key}/cryptoKeyVersions${path}`, credentials, route });
  }

  /** A key for signing has no primary version, so the newest that is enabled stands for it. */
  async function newestVersion(credential: CloudCredential): Promise<string | ServiceFailure> {
    let [newest, pageToken] = [0, ''];
    for (let page = 0; page < MAX_PAGES; page++) {
      const query = new URLSearchParams({ filter: 'state=ENABLED', pageSize: '1000', ...(pageToken && { pageToken }) });
      const answer = await call(credential, `?${query}`);
      const { status, fields } = answer;
      if (status !== 200) return failureOf(answer, 'list');
      if (!fields.isObject) throw fields.lacks('list of versions');
      for (const item of fields.list('cryptoKeyVersions')) {
        const number = Number(VERSION.exec(new JsonFields(fields.subject, item).text('name', VERSION))?.[1]);
        newest = Math.max(newest, number);
      }
      pageToken = fields.optional('nextPageToken');
      if (!pageToken) return newest ? String(newest) : unusable('every version of it is disabled or destroyed');
    }
    throw new KeysignError(
      'limit',
      `${name} has more than ${MAX_PAGES} pages of versions`,
      'add /cryptoKeyVersions/N to the name',
    );
  }

  return {
    title: TITLE,
    endpoint,
    login: () => googleLogin(context),
    async describe(credential) {
      const version = namedVersion ?? (await newestVersion(credential));
      if (typeof version !== 'string') return version;
      const answer = await call(credential, `/${version}/publicKey`);
      return answer.status === 200 ? describeReply(answer.fields, version) : failureOf(answer, 'viewPublicKey');
    },
    async sign(credential, described, input) {
      const path = `/${described.version}:asymmetricSign`;
      const answer = await call(credential, path, postJson(signingFields(described, input)));
      if (answer.status !== 200) return failureOf(answer, 'useToSign');
      const version = VERSION.exec(answer.fields.optional('name'))?.[1] ?? described.version;
      return { signature: answer.fields.bytes('signature'), version };
    },
  };
}
