// AWS KMS: the actions GetPublicKey and Sign. A key has no versions there, but an alias can move, so its ARN is fixed.
import { type PublicKey, parseSpki } from '../../../crypto/public-key.js';
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { ask, errorCode, type ServiceAnswer } from '../ask.js';
import { JsonFields } from '../fields.js';
import type { CloudCredential } from '../login.js';
import { badName, baseUrl, HOST, hostFromFile } from '../names.js';
import { hashBits, keyIn, usualHashes } from '../public-keys.js';
import { type Description, type Service, type ServiceFailure, type SigningInput, unusable, WHY } from '../service.js';
import { awsLogin, TITLE } from './credentials.js';
import { awsRoute, configuredRegion, endpointOf, REGION } from './place.js';

const ALIAS = String.raw`alias/[\w/:-]{1,250}`;
const ID = '[A-Za-z0-9-]{1,64}';
const ARN = String.raw`arn:aws[a-z-]*:kms:(?<region>${REGION}):\d+:(?:key/${ID}|${ALIAS})`;
const NAME = new RegExp(`^awskms:(?://(?<host>${HOST})?/)?(?<keyId>${ID}|${ALIAS}|${ARN})$`);

interface AwsEndpoint {
  readonly url: string;
  readonly region: string;
}

type Action = 'GetPublicKey' | 'Sign';

function faultOf(fields: JsonFields): string {
  return fields.optional('__type').replace(/^.*#/, '');
}

function isThrottling(fault: string): boolean {
  return /^(Throttling|LimitExceeded)/.test(fault);
}

/** Signature Version 4. */
async function signedHeaders(
  { clock }: Context,
  { url, region }: AwsEndpoint,
  { accessKeyId = '', secret, sessionToken }: CloudCredential,
  { headers, body }: { headers: Record<string, string>; body: string },
): Promise<Record<string, string>> {
  // The library would throw an error that quotes the value.
  if (/[^!-~]/.test(accessKeyId + (sessionToken ?? '')))
    throw new KeysignError('credentials', `the credentials for ${TITLE} have a character that no header can carry`);
  const { AwsV4Signer } = await import('aws4fetch');
  const datetime = new Date(clock.now() * 1000).toISOString().replace(/[:-]|\.\d+/g, '');
  const keys = { accessKeyId, secretAccessKey: secret, sessionToken };
  const signer = new AwsV4Signer({ url, headers, body, ...keys, service: 'kms', region, datetime, allHeaders: true });
  return Object.fromEntries((await signer.sign()).headers);
}

function failureOf({ status, fields }: ServiceAnswer, action: Action, { region }: AwsEndpoint): ServiceFailure {
  const [fault, message] = [faultOf(fields), fields.optional('message') || fields.optional('Message')];
  const code = errorCode(fault);
  const hint = `it was asked in ${region}; for another region, set AWS_REGION or name the key by its ARN`;
  if (isThrottling(fault) || status === 429) return { refused: 'throttled' };
  if (/^ExpiredToken/.test(fault)) return { refused: 'expired' };
  if (/^Invalid arn|scoped to a valid region/i.test(message)) return { refused: 'wrong-region', hint };
  if (
    /^(UnrecognizedClient|InvalidClientTokenId|InvalidSignature|IncompleteSignature|SignatureDoesNotMatch)/.test(fault)
  )
    return { refused: 'rejected', code };
  if (/^AccessDenied/.test(fault))
    return { refused: 'denied', permission: `kms:${action}`, hint: "allow it in the key's policy, or through IAM" };
  if (fault === 'NotFoundException') return { refused: 'not-found', hint };
  if (fault === 'DisabledException') return unusable(WHY.disabled);
  if (fault === 'KMSInvalidStateException')
    return unusable(/pending (replica )?deletion/i.test(message) ? WHY.deleted : 'it is not in the state Enabled');
  // A symmetric key has no public half to read.
  if (fault === 'InvalidKeyUsageException' || fault === 'UnsupportedOperationException')
    return unusable(WHY.notForSigning);
  return status === 401 || status === 403 ? { refused: 'rejected', code } : { refused: 'failed', status, code };
}

/** A short message is sent whole, for AWS to hash, because emulators support that form too. */
function signingFields(key: PublicKey, input: SigningInput): object {
  const scheme = key.type === 'rsa' ? 'RSASSA_PKCS1_V1_5' : 'ECDSA';
  const data = input.hash === null ? input.message : (input.message ?? input.digest);
  return {
    Message: data.toString('base64'),
    MessageType: input.message ? 'RAW' : 'DIGEST',
    SigningAlgorithm: input.hash === null ? 'ED25519_SHA_512' : `${scheme}_SHA_${hashBits(input.hash)}`,
  };
}

/** AWS gives a key's ARN in every reply, but an emulator may give only the id at its end. */
function bareId(keyId: string): string {
  return keyId.slice(keyId.lastIndexOf('/') + 1);
}

function describeReply(fields: JsonFields): Description | ServiceFailure {
  if (fields.text('KeyUsage') !== 'SIGN_VERIFY') return unusable(WHY.notForSigning);
  const algorithms = fields.list('SigningAlgorithms').map(String);
  if (!algorithms.some((name) => /^(RSASSA_PKCS1_V1_5_|ECDSA_|ED25519_SHA_512$)/.test(name)))
    return unusable(algorithms.some((name) => name.startsWith('RSASSA_PSS')) ? WHY.pssOnly : WHY.unknownType);
  const spki = fields.bytes('PublicKey');
  const publicKey = keyIn(fields, () => parseSpki(spki));
  return { publicKey, version: fields.text('KeyId', new RegExp(`^(${ARN}|${ID})$`)), hashes: usualHashes(publicKey) };
}

export function awsService(context: Context, name: string, fromFile: boolean): Service {
  const { host, keyId, region: namedRegion } = NAME.exec(name)?.groups ?? {};
  if (!keyId) throw badName(TITLE, 'awskms:///ID', 'awskms:///alias/NAME', 'awskms:///ARN');
  // With a slash too few, the first word of `alias/NAME` would be a host, and be sent the session token.
  if (host && /^(alias|key)$/i.test(host))
    throw new KeysignError(
      'usage',
      `the key name has two slashes, so "${host}" would be the host that is sent your credentials`,
      `write awskms:///${/^alias$/i.test(host) ? 'alias/NAME' : 'ID'}, with three`,
    );
  if (host && fromFile) throw hostFromFile();
  const region = namedRegion ?? configuredRegion(context);
  const base = host ? baseUrl(`https://${host}`, "the key name's host") : endpointOf(context, 'kms', region);
  const place = { url: `${base}/`, region };
  const route = awsRoute(context);

  async function call(credential: CloudCredential, action: Action, content: object): Promise<ServiceAnswer> {
    const headers = { 'content-type': 'application/x-amz-json-1.1', 'x-amz-target': `TrentService.${action}` };
    const body = JSON.stringify(content);
    return ask(context, {
      url: place.url,
      method: 'POST',
      body,
      credentials: await signedHeaders(context, place, credential, { headers, body }),
      route,
      isTransient: (reply) => reply.status === 400 && isThrottling(faultOf(JsonFields.parse('', reply.body))),
    });
  }

  return {
    title: TITLE,
    endpoint: `${place.url} ${region}`,
    login: () => awsLogin(context, region),
    async describe(credential) {
      const answer = await call(credential, 'GetPublicKey', { KeyId: keyId });
      return answer.status === 200 ? describeReply(answer.fields) : failureOf(answer, 'GetPublicKey', place);
    },
    async sign(credential, { publicKey, version }, input) {
      const answer = await call(credential, 'Sign', { KeyId: version, ...signingFields(publicKey, input) });
      if (answer.status !== 200) return failureOf(answer, 'Sign', place);
      const used = answer.fields.text('KeyId');
      return {
        signature: answer.fields.bytes('Signature'),
        version: bareId(used) === bareId(version) ? version : used,
      };
    },
  };
}
