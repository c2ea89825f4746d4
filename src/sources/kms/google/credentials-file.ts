// Google's credentials files: its AIPs 4112 (service account), 4113 (a user) and 4117 (another issuer's token).
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { ask, postJson } from '../ask.js';
import { JsonFields } from '../fields.js';
import { type CloudCredential, type CloudLogin, expiryAt, readSecretFile, readToken } from '../login.js';
import { ASSERTION_SECONDS, type Asker, assertion, noToken, requestToken, rsaKeyIn } from '../oauth.js';

const TOKEN_URL = 'https://oauth2.googleapis.com/token';
const KMS_SCOPE = 'https://www.googleapis.com/auth/cloudkms';
/** Exchanging a token, and acting as a service account, take this wider one. */
const PLATFORM_SCOPE = 'https://www.googleapis.com/auth/cloud-platform';

interface Grant {
  /** What decides the credential besides the file's content: see `CloudLogin.madeFrom`. */
  readonly madeFrom: readonly string[];
  obtain(): Promise<CloudCredential>;
}

function serviceAccount(context: Context, file: JsonFields, asker: Asker, scope: string): Grant {
  const url = file.optional('token_uri') || TOKEN_URL;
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
  return { madeFrom: [], obtain: () => requestToken(context, file.optional('token_uri') || TOKEN_URL, form, asker) };
}

/** The other issuer's token: from a file, or from a URL, as in GitHub Actions. */
function subjectToken(context: Context, source: JsonFields, asker: Asker): string | (() => Promise<string>) {
  const format = source.at('format');
  const field = format.optional('type') === 'json' ? format.text('subject_token_field_name') : null;
  const [path, url] = [source.optional('file'), source.optional('url')];
  if (path) {
    const subject = `the token file of ${asker.origin}`;
    return field
      ? JsonFields.parse(subject, readSecretFile(context, path, subject)).text(field)
      : readToken(context, path, subject);
  }
  if (!url || source.optional('environment_id'))
    throw new KeysignError(
      'unsupported',
      `${source.subject} takes its token from a program, a certificate or the machine's metadata, and keysign takes one only from a file or a URL`,
      'leave that to gcloud: run gcloud auth login --cred-file=FILE, and unset GOOGLE_APPLICATION_CREDENTIALS',
    );
  const headers = source.at('headers');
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
    obtain: async () =>
      requestToken(context, url, { ...form, subject_token: typeof token === 'string' ? token : await token() }, asker),
  };
}

function impersonating(context: Context, url: string, delegates: unknown[], own: Grant, { origin }: Asker): Grant {
  async function obtain(): Promise<CloudCredential> {
    const credentials = { authorization: `Bearer ${(await own.obtain()).secret}` };
    const answer = await ask(context, { url, ...postJson({ scope: [KMS_SCOPE], delegates }), credentials });
    const { status, fields } = answer;
    const renewal = 'it needs iam.serviceAccounts.getAccessToken on the service account that it is to act as';
    if (status !== 200) throw noToken(answer, fields.at('error').optional('status'), { origin, renewal });
    return { secret: fields.text('accessToken'), expires: expiryAt(fields.optional('expireTime')) };
  }
  return { madeFrom: own.madeFrom, obtain };
}

function ownGrant(context: Context, file: JsonFields, asker: Asker, scope: string): Grant {
  const type = file.text('type');
  if (type === 'service_account') return serviceAccount(context, file, asker, scope);
  if (type === 'authorized_user') return user(context, file, asker);
  if (type === 'external_account') return externalAccount(context, file, asker);
  throw new KeysignError(
    'unsupported',
    `${file.subject} is of a type that keysign does not read`,
    'it reads service_account, authorized_user, external_account and impersonated_service_account',
  );
}

function grantOf(context: Context, file: JsonFields, asker: Asker): Grant {
  const isWrapped = file.text('type') === 'impersonated_service_account';
  const url = isWrapped
    ? file.text('service_account_impersonation_url')
    : file.optional('service_account_impersonation_url');
  const own = ownGrant(
    context,
    isWrapped ? file.at('source_credentials') : file,
    asker,
    url ? PLATFORM_SCOPE : KMS_SCOPE,
  );
  return url ? impersonating(context, url, file.list('delegates'), own, asker) : own;
}

export function fileLogin(context: Context, path: string, subject: string, asker: Asker): CloudLogin {
  const data = readSecretFile(context, path, subject);
  const file = JsonFields.parse(subject, data);
  const { madeFrom, obtain } = grantOf(context, file, asker);
  return {
    ...asker,
    madeFrom: [data.toString('latin1'), ...madeFrom],
    credential: async () => ({ ...(await obtain()), quotaProject: file.optional('quota_project_id') || undefined }),
  };
}
