// Google's credentials files: its AIPs 4112 (service account), 4113 (a user) and 4117 (another issuer's token).
import type { Context } from '../../../host/context.js';
import { ask, postJson } from '../ask.js';
import { JsonFields } from '../fields.js';
import { type CloudCredential, type CloudLogin, expiryAt, readSecretFile, readToken } from '../login.js';
import { ASSERTION_SECONDS, type Asker, assertion, noToken, requestToken, rsaKeyIn } from '../oauth.js';
import { UNIVERSE } from './properties.js';

const TOKEN_URL = 'https://oauth2.googleapis.com/token';
const KMS_SCOPE = 'https://www.googleapis.com/auth/cloudkms';
/** Exchanging a token, and acting as a service account, take this wider one. */
const PLATFORM_SCOPE = 'https://www.googleapis.com/auth/cloud-platform';

interface Grant {
  /** What decides the credential besides the file's content: see `CloudLogin.madeFrom`. */
  readonly madeFrom: readonly string[];
  obtain(): Promise<CloudCredential>;
}

/** The usual one is only for the public universe. */
function tokenUrl(file: JsonFields): string {
  const isPublic = ['', UNIVERSE].includes(file.optional('universe_domain'));
  return isPublic ? file.optional('token_uri') || TOKEN_URL : file.text('token_uri');
}

function serviceAccount(context: Context, file: JsonFields, asker: Asker, scope: string): Grant {
  const url = tokenUrl(file);
  const [iss, pem] = [file.text('client_email'), file.text('private_key')];
  function obtain(): Promise<CloudCredential> {
    const iat = context.clock.now();
    const header = { kid: file.optional('private_key_id') || undefined };
    const claims = { iss, scope, aud: url, iat, exp: iat + ASSERTION_SECONDS };
    const signed = assertion(rsaKeyIn(pem, file.subject), header, claims);
    return requestToken(
      context,
      url,
      { grant_type: 'urn:ietf:params:oauth:grant-type:jwt-bearer', assertion: signed },
      asker,
    );
  }
  return { madeFrom: [], obtain };
}

function user(context: Context, file: JsonFields, asker: Asker): Grant {
  const form = {
    grant_type: 'refresh_token',
    ...Object.fromEntries(['client_id', 'client_secret', 'refresh_token'].map((name) => [name, file.text(name)])),
  };
  return { madeFrom: [], obtain: () => requestToken(context, tokenUrl(file), form, asker) };
}

/** How a client of Google's token exchange names itself, if the file has one. */
function clientOf(file: JsonFields): Record<string, string> {
  const [id, secret] = [file.optional('client_id'), file.optional('client_secret')];
  return id ? { authorization: `Basic ${Buffer.from(`${id}:${secret}`).toString('base64')}` } : {};
}

/** A user who has signed in with another issuer, as a member of a workforce pool. */
function externalUser(context: Context, file: JsonFields, asker: Asker): Grant {
  const [url, form] = [
    file.text('token_url'),
    { grant_type: 'refresh_token', refresh_token: file.text('refresh_token') },
  ];
  return { madeFrom: [], obtain: () => requestToken(context, url, form, asker, clientOf(file)) };
}

/** The other issuer's token: from a file, or from a URL, as in GitHub Actions. */
function subjectToken(context: Context, source: JsonFields, asker: Asker): string | (() => Promise<string>) {
  const format = source.at('format');
  const field = format.optional('type') === 'json' ? format.text('subject_token_field_name') : null;
  const path = source.optional('file');
  if (path) {
    const subject = `the token file of ${asker.origin}`;
    return field
      ? JsonFields.parse(subject, readSecretFile(context, path, subject)).text(field)
      : readToken(context, path, subject);
  }
  const [url, headers] = [source.text('url'), source.at('headers')];
  const credentials = Object.fromEntries(headers.names().map((name) => [name, headers.text(name)]));
  return async () => {
    const answer = await ask(context, { url, credentials });
    if (answer.status !== 200) throw noToken(answer, undefined, asker);
    return field ? answer.fields.text(field) : answer.body.toString().trim();
  };
}

function externalAccount(context: Context, file: JsonFields, asker: Asker): Grant {
  const token = subjectToken(context, file.at('credential_source'), asker);
  const userProject = file.optional('workforce_pool_user_project');
  const url = file.text('token_url');
  const form = {
    grant_type: 'urn:ietf:params:oauth:grant-type:token-exchange',
    audience: file.text('audience'),
    scope: PLATFORM_SCOPE,
    requested_token_type: 'urn:ietf:params:oauth:token-type:access_token',
    subject_token_type: file.text('subject_token_type'),
    ...(userProject && { options: JSON.stringify({ userProject }) }),
  };
  return {
    madeFrom: typeof token === 'string' ? [token] : [],
    async obtain() {
      const subject_token = typeof token === 'string' ? token : await token();
      return requestToken(context, url, { ...form, subject_token }, asker, clientOf(file));
    },
  };
}

function impersonating(
  context: Context,
  url: string,
  delegates: unknown[],
  own: Grant,
  { origin, route }: Asker,
): Grant {
  async function obtain(): Promise<CloudCredential> {
    const credentials = { authorization: `Bearer ${(await own.obtain()).secret}` };
    const answer = await ask(context, { url, ...postJson({ scope: [KMS_SCOPE], delegates }), credentials, route });
    const { status, fields } = answer;
    const renewal = 'it needs iam.serviceAccounts.getAccessToken on the service account that it is to act as';
    if (status !== 200) throw noToken(answer, fields.at('error').optional('status'), { origin, renewal });
    return { secret: fields.text('accessToken'), expires: expiryAt(fields.optional('expireTime')) };
  }
  return { madeFrom: own.madeFrom, obtain };
}

/** The types of login that keysign does itself. */
const GRANTS: ReadonlyMap<string, typeof serviceAccount> = new Map([
  ['service_account', serviceAccount],
  ['authorized_user', user],
  ['external_account_authorized_user', externalUser],
  ['external_account', externalAccount],
]);

const isWrapped = (file: JsonFields): boolean => file.text('type') === 'impersonated_service_account';

/** The part that logs in, before it acts as any service account. */
export function ownPart(file: JsonFields): JsonFields {
  return isWrapped(file) ? file.at('source_credentials') : file;
}

/** For another type, or a token that comes from a program, a certificate or the machine's metadata. */
export function needsGcloud(file: JsonFields): boolean {
  const [type, source] = [ownPart(file).text('type'), ownPart(file).at('credential_source')];
  if (type !== 'external_account') return !GRANTS.has(type);
  const isKnown = (name: string): boolean => ['file', 'url', 'headers', 'format'].includes(name);
  return source.names().some((name) => !isKnown(name) && source.value(name));
}

function grantOf(context: Context, file: JsonFields, asker: Asker): Grant {
  const url = isWrapped(file)
    ? file.text('service_account_impersonation_url')
    : file.optional('service_account_impersonation_url');
  const part = ownPart(file);
  const own = GRANTS.get(part.text('type'))?.(context, part, asker, url ? PLATFORM_SCOPE : KMS_SCOPE);
  if (!own) throw part.lacks('type');
  return url ? impersonating(context, url, file.list('delegates'), own, asker) : own;
}

/** `file` is what `data` holds. */
export function fileLogin(context: Context, data: Buffer, file: JsonFields, asker: Asker): CloudLogin {
  const { madeFrom, obtain } = grantOf(context, file, asker);
  return {
    origin: asker.origin,
    renewal: asker.renewal,
    madeFrom: [data.toString('latin1'), ...madeFrom],
    credential: async () => ({ ...(await obtain()), quotaProject: file.optional('quota_project_id') || undefined }),
  };
}
