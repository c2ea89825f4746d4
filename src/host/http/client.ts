// The one HTTP client. Nothing that verifies may import it.
import { setTimeout as sleep } from 'node:timers/promises';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import type { Context } from '../context.js';
import { secondsFor, withDeadline } from '../deadline.js';
import { urlFault } from './addresses.js';
import { authorityHints } from './authorities.js';
import { exchange, type HttpMessage, type HttpReply } from './exchange.js';
import type { Route } from './route.js';

export type { HttpReply };

export interface HttpRequest {
  readonly url: string | URL;
  readonly method?: string;
  readonly headers?: Readonly<Record<string, string>>;
  /** Headers that go only to the origin of `url`, never in the clear across a network, and into no message. */
  readonly credentials?: Readonly<Record<string, string>> | undefined;
  readonly body?: Buffer | string;
  readonly maxBytes: number;
  /** Allows plain HTTP to other machines, for a reply that is signed, such as a timestamp. */
  readonly mayBePlain?: boolean;
  /** A redirect to another origin is not followed, and comes back as the reply. */
  readonly staysAtOrigin?: boolean;
  /** For a service that asks for another try with a status that usually means no. */
  readonly isTransient?: ((reply: HttpReply) => boolean) | undefined;
  /** For a service that gives its last word with a status that usually asks for another try. */
  readonly isAnswer?: (reply: HttpReply) => boolean;
  /** It holds only for the origin of `url`. */
  readonly route?: Route | undefined;
}

const SECONDS = 30;
const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];
/** In milliseconds, before the second try and the third. */
const PAUSES = [200, 800];
/** In milliseconds. There is no retry if Retry-After would leave less than this before the deadline. */
const TIME_FOR_A_TRY = 2000;

/** All tries and redirects share it. `endsAt` is by `performance.now()`. */
interface Deadline {
  readonly signal: AbortSignal;
  readonly endsAt: number;
}

/** Node's own message is left out, as it may quote a header. */
function unreachable(context: Context, { url, route }: HttpMessage, error: unknown): unknown {
  const host = route.socket ?? url.host;
  const code = systemCode(error);
  if (error instanceof KeysignError) return error;
  if (code && /ALERT_.*(CERTIFICATE|UNKNOWN_CA)/.test(code))
    return new KeysignError(
      'network',
      route.client
        ? `${host} does not accept the client certificate from ${route.client.setting}: ${code}`
        : `${host} wants a TLS client certificate: ${code}`,
    );
  if (code && /CERT|SELF_SIGNED|UNABLE_TO_(GET|VERIFY)/.test(code))
    return new KeysignError(
      'network',
      `the TLS certificate of ${host} is not accepted: ${code}`,
      ...authorityHints(context, route),
    );
  const reason = !code ? 'the connection broke' : code.startsWith('HPE_') ? 'it does not speak HTTP' : null;
  return new KeysignError('network', `cannot reach ${host}: ${reason ?? systemReason(error)}`);
}

/** RFC 9110 section 10.2.3, in milliseconds. */
function pauseAskedFor({ clock }: Context, { headers }: HttpReply): number {
  const value = headers['retry-after'] ?? '';
  return (/^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - clock.now() * 1000) || 0;
}

async function withRetries(
  context: Context,
  message: HttpMessage,
  { isTransient, isAnswer }: HttpRequest,
  endsAt: number,
): Promise<HttpReply> {
  const isFinal = (reply: HttpReply): boolean =>
    isAnswer?.(reply) || (reply.status !== 429 && reply.status < 500 && !isTransient?.(reply));
  for (const pause of PAUSES) {
    const reply = await exchange(context, message).catch((error: unknown) => {
      if (systemCode(error) === 'ECONNRESET') return null;
      throw error;
    });
    const asked = reply ? pauseAskedFor(context, reply) : 0;
    const isTooLong = asked > 0 && performance.now() + asked + TIME_FOR_A_TRY > endsAt;
    if (reply && (isFinal(reply) || isTooLong)) return reply;
    await sleep(Math.max(asked, pause * (0.5 + Math.random() / 2)), null, { signal: message.signal });
  }
  return exchange(context, message);
}

async function follow(
  context: Context,
  first: URL,
  given: HttpRequest,
  { signal, endsAt }: Deadline,
): Promise<HttpReply> {
  let { credentials = {}, route = {}, method = 'GET', body } = given;
  let from: URL | undefined;
  for (let url = first, count = 0; count <= MAX_REDIRECTS; count++) {
    if (url.origin !== first.origin) [credentials, route] = [{}, {}];
    const hasCredentials = Object.keys(credentials).length > 0;
    const fault =
      urlFault(url, { mayBePlain: given.mayBePlain, hasCredentials, from }) ??
      (body !== undefined && url.origin !== first.origin ? 'what was sent is not for another host' : null);
    if (fault)
      throw new KeysignError(
        'network',
        `${from ? `where ${from.host} redirects to` : url.host} is not asked: ${fault}`,
      );

    const headers = { 'user-agent': `keysign/${KEYSIGN_VERSION}`, ...given.headers, ...credentials };
    const message = { url, method, headers, body, maxBytes: given.maxBytes, signal, route };
    const reply = await withRetries(context, message, given, endsAt).catch((error: unknown) => {
      throw unreachable(context, message, error);
    });
    const { location } = reply.headers;
    if (!REDIRECTS.includes(reply.status) || !location || !URL.canParse(location, url.href)) return reply;
    if (given.staysAtOrigin && new URL(location, url).origin !== first.origin) return reply;
    if (reply.status === 303) [method, body] = ['GET', undefined];
    [from, url] = [url, new URL(location, url)];
  }
  throw new KeysignError('network', `${first.host} redirects more than ${MAX_REDIRECTS} times`);
}

/**
 * Gives the last reply, whatever its status. One deadline covers all tries and redirects. A request may be sent again,
 * so it must be one that does no harm twice. Messages name hosts, and never a path or a query.
 */
export async function request(context: Context, given: HttpRequest): Promise<HttpReply> {
  if (!URL.canParse(String(given.url))) throw new KeysignError('usage', 'the address to ask is not a URL');
  const url = new URL(given.url);
  if (Object.values(given.credentials ?? {}).some((value) => /[^\x20-\x7e]/.test(value)))
    throw new KeysignError('settings', `the credential for ${url.host} has a character that no header can carry`);
  const work = new AbortController();
  const endsAt = performance.now() + secondsFor(context, { seconds: SECONDS }) * 1000;
  try {
    return await withDeadline(context, { on: url.host, seconds: SECONDS }, () =>
      follow(context, url, given, { signal: work.signal, endsAt }),
    );
  } finally {
    work.abort();
  }
}
