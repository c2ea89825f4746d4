// Credentials for AWS, in the order of the aws tool: keys in variables, a profile's role, an OIDC token for a role, and
// then the rest of the profile and the machine's own identity. keysign does the first and the third itself.
import { malformed } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { ask, postForm } from '../ask.js';
import { JsonFields } from '../fields.js';
import { type CloudCredential, type CloudLogin, companion, expiryAt, readToken, variable } from '../login.js';
import { noToken } from '../oauth.js';
import { type Tool, toolLogin } from '../tool.js';
import { awsRoute, endpointOf } from './place.js';
import { awsSetting, configFile, credentialsFile, readProfile } from './profile.js';

export const TITLE = 'AWS KMS';

function fromVariables(context: Context): CloudLogin | null {
  const set = ['AWS_ACCESS_KEY_ID', 'AWS_SECRET_ACCESS_KEY'].find((name) => variable(context, name));
  if (!set) return null;
  const accessKeyId = companion(context, 'AWS_ACCESS_KEY_ID', set);
  const secret = companion(context, 'AWS_SECRET_ACCESS_KEY', set);
  const sessionToken = variable(context, 'AWS_SECURITY_TOKEN') ?? variable(context, 'AWS_SESSION_TOKEN');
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
    RoleSessionName: awsSetting(context, 'role_session_name')?.value ?? 'keysign',
    WebIdentityToken: readToken(context, path, `the file that ${origin} names`),
  };
  const renewal =
    'write a new token to that file; the role in AWS_ROLE_ARN must allow it sts:AssumeRoleWithWebIdentity';
  async function assumeRole(): Promise<CloudCredential> {
    const answer = await ask(context, {
      url,
      ...postForm(form),
      route: awsRoute(context),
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
    clouds: ['aws'],
    title: TITLE,
    program: 'aws',
    args: ['configure', 'export-credentials', '--format', 'process'],
    env: { AWS_CLI_AUTO_PROMPT: 'off' },
    variables: /^AWS_/,
    files: [configFile(context), credentialsFile(context)],
    signIn: 'aws sso login (or: aws configure)',
    diagnose: 'aws sts get-caller-identity',
    knownFailure: { stderr: /invalid choice/i, hint: 'keysign needs version 2 of the aws tool, 2.9 or later' },
    read(printed, subject) {
      const output = JsonFields.parse(subject, printed);
      return {
        accessKeyId: output.text('AccessKeyId'),
        secret: output.text('SecretAccessKey'),
        sessionToken: output.optional('SessionToken') || undefined,
        expires: output.optional('Expiration') ? expiryAt(output.optional('Expiration')) : null,
      };
    },
  };
}

export function awsLogin(context: Context, region: string): CloudLogin {
  const byTool = (why: string): CloudLogin =>
    toolLogin(context, awsTool(context), ['AWS_ACCESS_KEY_ID: it is not set', why]);
  const keys = fromVariables(context);
  if (keys) return keys;
  const profile = readProfile(context);
  // A role with a token file of its own is a web identity too, whose two settings the variables replace.
  const isReplaced = profile.has('web_identity_token_file') && variable(context, 'AWS_ROLE_ARN');
  if (profile.has('role_arn') && !isReplaced) return byTool("the AWS profile's role_arn: only aws follows it");
  return fromWebIdentity(context, region) ?? byTool('AWS_WEB_IDENTITY_TOKEN_FILE: it is not set');
}
