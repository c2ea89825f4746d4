// Credentials for Azure, in the order of its libraries: an application's secret or certificate, then a federated token,
// then the az tool.
import { type KeyObject, randomUUID, X509Certificate } from 'node:crypto';
import { join } from 'node:path';
import { digestOf } from '../../../crypto/digest.js';
import { parseArmor } from '../../../encoding/armor.js';
import { decodeText } from '../../../encoding/text.js';
import { about, KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import type { Route } from '../../../host/http/route.js';
import { JsonFields } from '../fields.js';
import { type CloudLogin, companion, expiryAt, noCredentials, readSecretFile, readToken, variable } from '../login.js';
import { endpointIn } from '../names.js';
import { ASSERTION_SECONDS, assertion, requestToken, rsaKeyIn } from '../oauth.js';
import { notFollowed, PYTHON_AUTHORITIES } from '../settings.js';
import { settingsFile, type Tool, toolLogin } from '../tool.js';

export const TITLE = 'Azure Key Vault';
export const ROUTE: Route = { authorityVariables: PYTHON_AUTHORITIES };

/** What a token is for, and who gives it out. */
export interface Audience {
  readonly resource: string;
  readonly authority: string;
}

/** How an application proves who it is. */
interface Proof {
  readonly madeFrom: string;
  fields(url: string, clientId: string): Record<string, string>;
}

function asserting(token: string): Record<string, string> {
  return { client_assertion_type: 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer', client_assertion: token };
}

function bySecret(_: Context, secret: string): Proof {
  return { madeFrom: secret, fields: () => ({ client_secret: secret }) };
}

function isCertificateOf(key: KeyObject, data: Buffer): boolean {
  try {
    return new X509Certificate(data).checkPrivateKey(key);
  } catch {
    return false;
  }
}

function byCertificate(context: Context, path: string): Proof {
  const subject = 'the file that AZURE_CLIENT_CERTIFICATE_PATH names';
  const text = decodeText(readSecretFile(context, path, subject));
  try {
    const { blocks } = parseArmor(text);
    const certificates = blocks.filter(({ label }) => label === 'CERTIFICATE');
    if (certificates.length === 0 || !blocks.some(({ label }) => label.endsWith('PRIVATE KEY')))
      throw new KeysignError(
        'malformed',
        'it does not hold a certificate and its key in PEM',
        'to convert a PKCS#12 file, run: openssl pkcs12 -in FILE -out FILE.pem',
      );
    const key = rsaKeyIn(text, subject, context.env.AZURE_CLIENT_CERTIFICATE_PASSWORD);
    // The file may have the whole chain, in any order.
    const certificate = certificates.find(({ data }) => isCertificateOf(key, data));
    if (!certificate) throw new KeysignError('credentials', `${subject} holds no certificate for its private key`);
    const header = { x5t: digestOf('sha1', certificate.data).toString('base64url') };
    function fields(aud: string, iss: string): Record<string, string> {
      const nbf = context.clock.now();
      return asserting(
        assertion(key, header, { aud, iss, sub: iss, jti: randomUUID(), nbf, exp: nbf + ASSERTION_SECONDS }),
      );
    }
    return { madeFrom: text, fields };
  } catch (error) {
    throw about(subject, error);
  }
}

function byFederatedToken(context: Context, path: string): Proof {
  const token = readToken(context, path, 'the file that AZURE_FEDERATED_TOKEN_FILE names');
  return { madeFrom: token, fields: () => asserting(token) };
}

function byPassword(): never {
  throw notFollowed('AZURE_USERNAME', "a login with a user's password", 'unset it, and run: az login');
}

/** Each variable, with the values of AZURE_TOKEN_CREDENTIALS under which it counts. */
const PROOFS = [
  { origin: 'AZURE_CLIENT_SECRET', under: /^(|prod|EnvironmentCredential)$/i, proofFrom: bySecret },
  { origin: 'AZURE_CLIENT_CERTIFICATE_PATH', under: /^(|prod|EnvironmentCredential)$/i, proofFrom: byCertificate },
  {
    origin: 'AZURE_USERNAME',
    needs: 'AZURE_PASSWORD',
    under: /^(|prod|EnvironmentCredential)$/i,
    proofFrom: byPassword,
  },
  { origin: 'AZURE_FEDERATED_TOKEN_FILE', under: /^(|prod|WorkloadIdentityCredential)$/i, proofFrom: byFederatedToken },
];
const AZ_UNDER = /^(|dev|AzureCliCredential)$/i;

/** Validates the tenant, which becomes a part of a URL and an argument of `az`. */
function soundTenant(tenant: string): string {
  if (/^[A-Za-z0-9][A-Za-z0-9.-]*$/.test(tenant)) return tenant;
  throw new KeysignError('settings', "AZURE_TENANT_ID is neither a tenant's id nor its domain");
}

function applicationLogin(
  context: Context,
  { resource, authority }: Audience,
  origin: string,
  proof: Proof,
): CloudLogin {
  if (variable(context, 'AZURE_REGIONAL_AUTHORITY_NAME'))
    throw notFollowed(
      'AZURE_REGIONAL_AUTHORITY_NAME',
      'a regional authority',
      'unset it, and put its URL in AZURE_AUTHORITY_HOST',
    );
  const tenant = soundTenant(companion(context, 'AZURE_TENANT_ID', origin));
  const clientId = companion(context, 'AZURE_CLIENT_ID', origin);
  const url = `${endpointIn(context, 'AZURE_AUTHORITY_HOST') ?? authority}/${tenant}/oauth2/v2.0/token`;
  const form = { grant_type: 'client_credentials', client_id: clientId, scope: `${resource}/.default` };
  const asker = { origin, renewal: `renew what ${origin} gives, and check that AZURE_TENANT_ID is the vault's tenant` };
  return {
    ...asker,
    madeFrom: [url, clientId, resource, proof.madeFrom],
    credential: () =>
      requestToken(context, url, { ...form, ...proof.fields(url, clientId) }, { ...asker, route: ROUTE }),
  };
}

/** The account that az is signed in with. It has no fields where there is none. */
function azAccount(context: Context, profile: string): JsonFields {
  const accounts = JsonFields.parse(profile, settingsFile(context, profile)).list('subscriptions');
  const inUse = accounts.find((account) => new JsonFields(profile, account).value('isDefault') === true);
  return new JsonFields(profile, inUse);
}

function az(context: Context, { resource }: Audience, profile: string): Tool {
  const tenant = variable(context, 'AZURE_TENANT_ID');
  const inTenant = tenant ? ['--tenant', soundTenant(tenant)] : [];
  // For a managed identity and in Cloud Shell, az refuses the option even with the account's own tenant.
  const isOwnTenant = azAccount(context, profile).optional('tenantId').toLowerCase() === tenant?.toLowerCase();
  return {
    clouds: ['azure'],
    title: TITLE,
    program: 'az',
    args: ['account', 'get-access-token', '--output', 'json', '--resource', resource, ...(isOwnTenant ? [] : inTenant)],
    variables: /^(AZURE|IDENTITY|MSI)_/,
    files: [profile],
    signIn: ['az login', ...inTenant].join(' '),
    diagnose: `az account get-access-token --resource ${resource} --output none`,
    knownFailure: {
      stderr: /Tenant shouldn't be specified/,
      hint: "AZURE_TENANT_ID is not the id of this account's tenant, and az cannot take it to another",
    },
    read(printed, subject) {
      const output = JsonFields.parse(subject, printed);
      return {
        secret: output.text('accessToken'),
        // Before 2.54, az gives only the second, in local time.
        expires: Number(output.optional('expires_on')) || expiryAt(output.optional('expiresOn')),
      };
    },
  };
}

export function azureLogin(context: Context, audience: Audience): CloudLogin {
  const choice = variable(context, 'AZURE_TOKEN_CREDENTIALS') ?? '';
  const proofs = PROOFS.filter(({ under }) => under.test(choice));
  for (const { origin, needs = origin, proofFrom } of proofs) {
    const value = variable(context, needs) && variable(context, origin);
    if (value) return applicationLogin(context, audience, origin, proofFrom(context, value));
  }
  const tried = proofs.filter(({ needs }) => !needs).map(({ origin }) => `${origin}: it is not set`);
  const profile = join(variable(context, 'AZURE_CONFIG_DIR') ?? '~/.azure', 'azureProfile.json');
  const isManaged = /^(system|user)AssignedIdentity$/.test(azAccount(context, profile).at('user').optional('name'));
  if (AZ_UNDER.test(choice) || (isManaged && /^(prod|ManagedIdentityCredential)$/i.test(choice)))
    return toolLogin(context, az(context, audience, profile), tried);
  throw noCredentials(
    TITLE,
    [...tried, 'az: AZURE_TOKEN_CREDENTIALS rules out its account'],
    "for this machine's own identity, run: az login --identity",
  );
}
