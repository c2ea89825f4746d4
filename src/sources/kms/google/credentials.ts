// Credentials for Google Cloud: a token in a variable, then the application default credentials, then gcloud.
import { join } from 'node:path';
import type { Context } from '../../../host/context.js';
import { resolvePath } from '../../../host/files/paths.js';
import { isVisibleFile } from '../../../host/files/reading.js';
import { type CloudLogin, expiryAt, tokenLogin, variable } from '../login.js';
import { settingsFile, type Tool, toolLogin } from '../tool.js';
import { fileLogin } from './credentials-file.js';

export const TITLE = 'Google Cloud KMS';

const TOKEN_VARIABLES = ['CLOUDSDK_AUTH_ACCESS_TOKEN', 'GOOGLE_OAUTH_ACCESS_TOKEN'];
const FILE_VARIABLE = 'GOOGLE_APPLICATION_CREDENTIALS';

function gcloudDirectory(context: Context): string {
  const appData = context.platform === 'win32' && context.env.APPDATA;
  return variable(context, 'CLOUDSDK_CONFIG') ?? (appData ? join(appData, 'gcloud') : '~/.config/gcloud');
}

function gcloud(context: Context, directory: string): Tool {
  const active = settingsFile(context, join(directory, 'active_config')).toString().trim();
  const configuration = variable(context, 'CLOUDSDK_ACTIVE_CONFIG_NAME') ?? (active || 'default');
  return {
    cloud: 'google',
    title: TITLE,
    program: 'gcloud',
    // Unlike `auth print-access-token`, this tells when the token expires.
    args: ['config', 'config-helper', '--format=json'],
    variables: /^(CLOUDSDK|GOOGLE|GCE)_/,
    files: [join(directory, 'configurations', `config_${configuration}`)],
    signIn: 'gcloud auth login',
    diagnose: 'gcloud auth print-access-token > /dev/null',
    read(output) {
      const credential = output.at('credential');
      return { secret: credential.text('access_token'), expires: expiryAt(credential.optional('token_expiry')) };
    },
  };
}

export function googleLogin(context: Context): CloudLogin {
  for (const name of TOKEN_VARIABLES) {
    const token = variable(context, name);
    if (token) return tokenLogin(name, token, `put a new token in ${name}`);
  }
  const named = variable(context, FILE_VARIABLE);
  if (named)
    return fileLogin(context, named, `the file that ${FILE_VARIABLE} names`, {
      origin: FILE_VARIABLE,
      renewal: "renew the key or the token that its file has, and check this machine's clock",
    });
  const directory = gcloudDirectory(context);
  const path = join(directory, 'application_default_credentials.json');
  if (isVisibleFile(resolvePath(context, path)))
    return fileLogin(context, path, path, {
      origin: path,
      renewal: 'to sign in, run: gcloud auth application-default login',
    });
  const unset = [...TOKEN_VARIABLES, FILE_VARIABLE].map((name) => `${name}: it is not set`);
  return toolLogin(context, gcloud(context, directory), [...unset, `${path}: there is no such file`]);
}
