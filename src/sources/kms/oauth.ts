// Getting a token in exchange for something else: RFC 6749, with the assertions of RFC 7523.
import { createPrivateKey, type KeyObject, sign } from 'node:crypto';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { ask, errorCode, postForm, type ServiceAnswer, type ServiceRequest } from './ask.js';
import type { CloudCredential, CloudLogin } from './login.js';

export type Asker = Pick<CloudLogin, 'origin' | 'renewal'> & Pick<ServiceRequest, 'route'>;

/** Seconds for which an assertion holds. */
export const ASSERTION_SECONDS = 600;

export function noToken(
  { host, status }: ServiceAnswer,
  code: string | undefined,
  { origin, renewal }: Asker,
): KeysignError {
  const reason = errorCode(code) ?? `status ${status}`;
  if (status === 429 || status >= 500 || /^Throttling/.test(reason))
    return new KeysignError('network', `${host} gives out no credentials just now (${reason})`, 'try again later');
  const outcome = /expired/i.test(reason) ? 'has expired' : 'is not accepted';
  return new KeysignError('credentials', `what ${origin} gives ${outcome} at ${host} (${reason})`, renewal);
}

export async function requestToken(
  context: Context,
  url: string,
  form: Readonly<Record<string, string>>,
  asker: Asker,
  credentials?: ServiceRequest['credentials'],
): Promise<CloudCredential> {
  const askedAt = context.clock.now();
  const answer = await ask(context, { url, ...postForm(form), credentials, route: asker.route });
  const { status, fields } = answer;
  // Microsoft's numbers tell more than the few codes that OAuth has.
  const number = /^AADSTS\d+/.exec(fields.optional('error_description'))?.[0];
  if (status !== 200) throw noToken(answer, number ?? fields.optional('error'), asker);
  return { secret: fields.text('access_token'), expires: askedAt + (Number(fields.optional('expires_in')) || 0) };
}

export function rsaKeyIn(pem: string, subject: string, passphrase = ''): KeyObject {
  const fault = new KeysignError('credentials', `${subject} holds no RSA private key in PEM that can be opened`);
  try {
    const key = createPrivateKey({ key: pem, passphrase });
    if (key.asymmetricKeyType === 'rsa') return key;
  } catch {
    throw fault;
  }
  throw fault;
}

/** A JSON Web Token, signed as RS256. */
export function assertion(key: KeyObject, header: object, claims: object): string {
  const signed = [{ alg: 'RS256', typ: 'JWT', ...header }, claims]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return `${signed}.${sign('sha256', Buffer.from(signed), key).toString('base64url')}`;
}
