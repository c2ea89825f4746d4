// A request to a key service, or to the service that gives out its tokens.
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { type HttpRequest, request } from '../../host/http/client.js';
import { MIB } from '../../limits.js';
import { JsonFields } from './fields.js';

/** Vault sends every version of a key at once. */
const MAX_REPLY_BYTES = 4 * MIB;

export interface ServiceAnswer {
  readonly host: string;
  readonly status: number;
  readonly body: Buffer;
  readonly fields: JsonFields;
}

export type ServiceRequest = Omit<HttpRequest, 'maxBytes' | 'mayBePlain' | 'staysAtOrigin'>;
type Posting = Pick<ServiceRequest, 'method' | 'headers' | 'body'>;

export async function ask(context: Context, question: ServiceRequest): Promise<ServiceAnswer> {
  const { status, body, url } = await request(context, { ...question, maxBytes: MAX_REPLY_BYTES, staysAtOrigin: true });
  const { host } = new URL(url);
  if (status >= 300 && status < 400)
    throw new KeysignError(
      'network',
      `${host} redirects to another host, and keysign sends credentials to no other`,
      'name the server that answers requests itself, such as the active node of a cluster',
    );
  return { host, status, body, fields: JsonFields.parse(`the reply from ${host}`, body) };
}

export function postJson(content: object): Posting {
  return { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(content) };
}

export function postForm(content: Readonly<Record<string, string>>): Posting {
  const headers = { 'content-type': 'application/x-www-form-urlencoded' };
  return { method: 'POST', headers, body: new URLSearchParams(content).toString() };
}

/** An error's code, such as `AccessDenied`, is all of a reply that is ever shown. Anything else in its place is not. */
export function errorCode(text: string | undefined): string | undefined {
  return /^([A-Za-z_]{1,48}|AADSTS\d{1,9})$/.exec(text ?? '')?.[0];
}
