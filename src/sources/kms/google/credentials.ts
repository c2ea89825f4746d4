// Credentials for Google Cloud: a token in a variable, then the application default credentials, then gcloud's own.
import { join } from 'node:path';
import type { Context } from '../../../host/context.js';
import { resolvePath } from '../../../host/files/paths.js';
import { isVisibleFile } from '../../../host/files/reading.js';
import { JsonFields } from '../fields.js';
import { type CloudLogin, expiryAt, readSecretFile, requireToken, tokenLogin, variable } from '../login.js';
import type { Asker } from '../oauth.js';
import { firstSet } from '../settings.js';
import { type Tool, toolLogin } from '../tool.js';
import { fileLogin, needsGcloud, ownPart } from './credentials-file.js';
import { configurationFile, gcloudDirectory, googleRoute, property, requireUniverse } from './properties.js';

export const TITLE = 'Google Cloud KMS';

const TOKEN_VARIABLES = ['CLOUDSDK_AUTH_ACCESS_TOKEN', 'GOOGLE_OAUTH_ACCESS_TOKEN'];
const FILE_VARIABLE = 'GOOGLE_APPLICATION_CREDENTIALS';
const IMPERSONATION = 'auth/impersonate_service_account';
const FILE_SIGN_IN = 'gcloud auth application-default login';

function gcloud(context: Context): Tool {
  return {
    clouds: ['google'],
    title: TITLE,
    program: 'gcloud',
    // Unlike `auth print-access-token`, this tells when the token expires.
    args: ['config', 'config-helper', '--format=json'],
    variables: /^(CLOUDSDK|GOOGLE|GCE)_/,
    files: [configurationFile(context)],
    signIn: 'gcloud auth login',
    diagnose: 'gcloud auth print-access-token > /dev/null',
    read(output, subject) {
      const credential = JsonFields.parse(subject, output).at('credential');
      return { secret: credential.text('access_token'), expires: expiryAt(credential.optional('token_expiry')) };
    },
  };
}

/** gcloud finds the same file as keysign has. */
function gcloudWithFile(context: Context, path: string, file: JsonFields): Tool {
  const args = ['auth', 'application-default', 'print-access-token'];
  // Without its variables, an account that is federated from AWS would be the machine's own.
  const isFromAws = ownPart(file).at('credential_source').optional('environment_id').startsWith('aws');
  return {
    ...gcloud(context),
    ...(isFromAws && { clouds: ['google', 'aws'], variables: /^(CLOUDSDK|GOOGLE|GCE|AWS)_/ }),
    args,
    files: [configurationFile(context), path],
    signIn: FILE_SIGN_IN,
    diagnose: `gcloud ${args.join(' ')} > /dev/null`,
    read: (output, subject) => ({
      secret: requireToken(output, subject),
      expires: null,
      quotaProject: file.optional('quota_project_id') || undefined,
    }),
  };
}

/** Why a login is left to gcloud, if one of these properties is set. */
function forGcloud(context: Context, ...names: string[]): string | undefined {
  const found = names.map((name) => property(context, name)).find(Boolean);
  return found && `${found.name}: only gcloud follows it`;
}

function defaultCredentials(context: Context, path: string, subject: string, asker: Asker): CloudLogin {
  const data = readSecretFile(context, path, subject);
  const file = JsonFields.parse(subject, data);
  for (const part of [file, ownPart(file)])
    requireUniverse(context, { name: `the universe_domain in ${subject}`, value: part.optional('universe_domain') });
  const why = needsGcloud(file)
    ? `${subject}: only gcloud reads its kind of login`
    : forGcloud(context, IMPERSONATION, 'auth/token_host');
  if (why) return toolLogin(context, gcloudWithFile(context, path, file), [why]);
  return fileLogin(context, data, file, { ...asker, route: googleRoute(context) });
}

export function googleLogin(context: Context): CloudLogin {
  const token = firstSet(context, TOKEN_VARIABLES);
  if (token) {
    const why = forGcloud(context, IMPERSONATION);
    if (why) return toolLogin(context, { ...gcloud(context), env: { CLOUDSDK_AUTH_ACCESS_TOKEN: token.value } }, [why]);
    return tokenLogin(token.name, token.value, `put a new token in ${token.name}`);
  }
  const named = variable(context, FILE_VARIABLE);
  if (named)
    return defaultCredentials(context, named, `the file that ${FILE_VARIABLE} names`, {
      origin: FILE_VARIABLE,
      renewal: "renew the key or the token that its file has, and check this machine's clock",
    });
  const path = join(gcloudDirectory(context), 'application_default_credentials.json');
  // A credential that is named comes before one that an earlier sign-in has left.
  const why = forGcloud(context, 'auth/access_token_file', 'auth/credential_file_override');
  if (!why && isVisibleFile(resolvePath(context, path)))
    return defaultCredentials(context, path, path, { origin: path, renewal: `to sign in, run: ${FILE_SIGN_IN}` });
  const unset = [...TOKEN_VARIABLES, FILE_VARIABLE].map((name) => `${name}: it is not set`);
  return toolLogin(context, gcloud(context), [...unset, why ?? `${path}: there is no such file`]);
}
