// Credentials for AWS: the variables, then an OIDC token for a role, then the aws tool.
import { malformed } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { ask, postForm } from '../ask.js';
import { type CloudCredential, type CloudLogin, companion, expiryAt, readToken, variable } from '../login.js';
import { noToken } from '../oauth.js';
import { type Tool, toolLogin } from '../tool.js';
import { CA_VARIABLE, endpointOf } from './place.js';
import { configFile, credentialsFile } from './profile.js';

export const TITLE = 'AWS KMS';

function fromVariables(context: Context): CloudLogin | null {
  const set = ['AWS_ACCESS_KEY_ID', 'AWS_SECRET_ACCESS_KEY'].find((name) => variable(context, name));
  if (!set) return null;
  const accessKeyId = companion(context, 'AWS_ACCESS_KEY_ID', set);
  const secret = companion(context, 'AWS_SECRET_ACCESS_KEY', set);
  const sessionToken = variable(context, 'AWS_SESSION_TOKEN');
  return {
    origin: 'AWS_ACCESS_KEY_ID',
    madeFrom: [accessKeyId, secret, sessionToken ?? ''],
    renewal: "set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN anew, and check this machine's clock",
    credential: { accessKeyId, secret, sessionToken, expires: null },
  };
}

/** STS answers in XML. What is read of it is base64, a date or a word, none of which needs an escape. */
function element(xml: Buffer, name: string): string | undefined {
  return new RegExp(`<${name}>\\s*([^<&\\s]+)\\s*</${name}>`).exec(xml.toString())?.[1];
}

function fromWebIdentity(context: Context, region: string): CloudLogin | null {
  const origin = 'AWS_WEB_IDENTITY_TOKEN_FILE';
  const path = variable(context, origin);
  if (!path) return null;
  const url = `${endpointOf(context, 'sts', region)}/`;
  const form = {
    Action: 'AssumeRoleWithWebIdentity',
    Version: '2011-06-15',
    RoleArn: companion(context, 'AWS_ROLE_ARN', origin),
    RoleSessionName: variable(context, 'AWS_ROLE_SESSION_NAME') ?? 'keysign',
    WebIdentityToken: readToken(context, path, `the file that ${origin} names`),
  };
  const renewal =
    'write a new token to that file; the role in AWS_ROLE_ARN must allow it sts:AssumeRoleWithWebIdentity';
  async function assumeRole(): Promise<CloudCredential> {
    const answer = await ask(context, {
      url,
      ...postForm(form),
      caVariable: CA_VARIABLE,
      isTransient: ({ body }) => /^(Throttling|IDPCommunicationError)/.test(element(body, 'Code') ?? ''),
    });
    const { status, body, fields } = answer;
    if (status !== 200) throw noToken(answer, element(body, 'Code'), { origin, renewal });
    const [accessKeyId, secret, sessionToken] = ['AccessKeyId', 'SecretAccessKey', 'SessionToken'].map((name) =>
      element(body, name),
    );
    if (!accessKeyId || !secret || !sessionToken) throw malformed(`${fields.subject} has no credentials in it`);
    return { accessKeyId, secret, sessionToken, expires: expiryAt(element(body, 'Expiration') ?? '') };
  }
  return { origin, madeFrom: [url, ...Object.values(form)], renewal, credential: assumeRole };
}

function awsTool(context: Context): Tool {
  return {
    cloud: 'aws',
    title: TITLE,
    program: 'aws',
    args: ['configure', 'export-credentials', '--format', 'process'],
    variables: /^AWS_/,
    files: [configFile(context), credentialsFile(context)],
    signIn: 'aws sso login (or: aws configure)',
    diagnose: 'aws sts get-caller-identity',
    read: (output) => ({
      accessKeyId: output.text('AccessKeyId'),
      secret: output.text('SecretAccessKey'),
      sessionToken: output.optional('SessionToken') || undefined,
      expires: output.optional('Expiration') ? expiryAt(output.optional('Expiration')) : null,
    }),
  };
}

export function awsLogin(context: Context, region: string): CloudLogin {
  const tried = ['AWS_ACCESS_KEY_ID: it is not set', 'AWS_WEB_IDENTITY_TOKEN_FILE: it is not set'];
  return fromVariables(context) ?? fromWebIdentity(context, region) ?? toolLogin(context, awsTool(context), tried);
}
