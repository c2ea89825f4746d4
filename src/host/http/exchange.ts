// One request and its reply, on a connection of their own. Call `request` in client.ts instead, which applies the
// rules.
import { lookup as resolveName } from 'node:dns';
import { type ClientRequest, type IncomingHttpHeaders, type IncomingMessage, request as plainRequest } from 'node:http';
import { type RequestOptions, request as secureRequest } from 'node:https';
import { isIP, type LookupFunction } from 'node:net';
import { checkServerIdentity } from 'node:tls';
import { KeysignError } from '../../errors.js';
import { overLimit } from '../../limits.js';
import type { Context } from '../context.js';
import { addressFault, bareHost } from './addresses.js';
import { tlsOptions } from './authorities.js';
import { portOf, proxyFor } from './proxy.js';
import type { Route } from './route.js';

export interface HttpMessage {
  readonly url: URL;
  readonly method: string;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: Buffer | string | undefined;
  readonly maxBytes: number;
  readonly signal: AbortSignal;
  readonly route: Route;
}

export interface HttpReply {
  readonly status: number;
  /** Their names are in lower case. */
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
  /** Who answered, after any redirects. */
  readonly url: string;
}

/** Checks the very addresses that are then connected to, so that DNS cannot give another answer in between. */
const guardedLookup: LookupFunction = (name, options, done) =>
  resolveName(name, options, (error, found, family) => {
    const addresses = error ? [] : typeof found === 'string' ? [found] : found.map(({ address }) => address);
    const fault = addresses.map((address) => addressFault(name, address)).find(Boolean);
    done(fault ? new KeysignError('network', `${name} is not asked: ${fault}`) : error, found, family);
  });

function connectTo(context: Context, url: URL, route: Route = {}): RequestOptions {
  if (route.socket) return { socketPath: route.socket };
  const host = bareHost(url.hostname);
  const plain = { host, port: portOf(url), lookup: guardedLookup };
  if (url.protocol === 'http:') return plain;
  const { serverName } = route;
  return {
    ...plain,
    ...tlsOptions(context, route),
    ...(serverName && !isIP(serverName) && { servername: serverName }),
    rejectUnauthorized: true,
    // In a tunnel to an address, Node would compare the certificate with the name of the proxy.
    checkServerIdentity: (_, certificate) => checkServerIdentity(serverName ?? host, certificate),
  };
}

async function start(context: Context, { url, method, headers, signal, route }: HttpMessage): Promise<ClientRequest> {
  const send = ({ protocol }: URL, options: RequestOptions): ClientRequest =>
    (protocol === 'https:' ? secureRequest : plainRequest)({ method, headers, signal, agent: false, ...options });
  const direct = { ...connectTo(context, url, route), path: url.pathname + url.search };
  const proxy = proxyFor(context.env, url, route.proxy);
  if (!proxy) return send(url, direct);
  const toProxy = connectTo(context, proxy.url);
  if (url.protocol === 'http:')
    return send(proxy.url, {
      ...toProxy,
      path: url.origin + direct.path,
      headers: { ...headers, ...proxy.headers, host: url.host },
    });

  const { HttpsProxyAgent } = await import('https-proxy-agent');
  const agent = new HttpsProxyAgent(proxy.url, { ...(toProxy as object), signal, headers: { ...proxy.headers } });
  const outgoing = send(url, { ...direct, agent });
  // The agent would pass the proxy's refusal on as if the host had sent it.
  return outgoing.on('proxyConnect', ({ statusCode }: { statusCode: number }) => {
    const refusal = `the proxy ${proxy.url.host} answers with status ${statusCode} when it is asked for ${url.host}`;
    if (statusCode !== 200) outgoing.emit('error', new KeysignError('network', refusal));
  });
}

export async function exchange(context: Context, message: HttpMessage): Promise<HttpReply> {
  const { url, body, maxBytes } = message;
  const outgoing = await start(context, message);
  try {
    const incoming = await new Promise<IncomingMessage>((resolve, reject) => {
      outgoing.on('response', resolve).on('error', reject).end(body);
    });
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of incoming) {
      size += chunk.length;
      if (size > maxBytes) throw overLimit(`the reply from ${url.host}`, { bytes: maxBytes, of: 'this request' });
      chunks.push(chunk);
    }
    return { status: incoming.statusCode ?? 0, headers: incoming.headers, body: Buffer.concat(chunks), url: url.href };
  } finally {
    outgoing.destroy();
  }
}
