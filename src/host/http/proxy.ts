// The proxy variables, read as curl reads them.
import { KeysignError } from '../../errors.js';
import type { Environment } from '../context.js';
import { bareHost, isInRange, reachOf } from './addresses.js';
import type { Route } from './route.js';

export interface ProxyServer {
  /** Without its user and password, which are in `headers`. */
  readonly url: URL;
  readonly headers: Readonly<Record<string, string>>;
}

export function portOf({ port, protocol }: URL): number {
  return Number(port || (protocol === 'https:' ? 443 : 80));
}

/** An entry of NO_PROXY is `*`, a range of addresses, or a host with all names under it, and may have a port. */
function isExempt(url: URL, entry: string): boolean {
  const host = bareHost(url.hostname);
  const [, name = entry, port] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? [];
  if (port && Number(port) !== portOf(url)) return false;
  const domain = bareHost(name).replace(/^\*?\./, '');
  return domain === '*' || host === domain || host.endsWith(`.${domain}`) || isInRange(host, entry);
}

/** The value is never shown, as it may hold a password. */
function parseProxy(variable: string, value: string): ProxyServer {
  const unusable = (why: string): KeysignError =>
    new KeysignError('settings', `${variable} ${why}`, 'write it as http://HOST:PORT or https://HOST:PORT');
  const text = value.includes('://') ? value : `http://${value}`;
  const url = URL.canParse(text) ? new URL(text) : null;
  if (!url || !/^https?:$/.test(url.protocol)) throw unusable('does not name an HTTP or HTTPS proxy');
  if (reachOf(url.hostname) === 'forbidden') throw unusable('names a link-local or metadata address');
  const login = `${url.username}:${url.password}`.replace(/%([0-9a-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  return {
    url: new URL(url.origin),
    headers: login === ':' ? {} : { 'proxy-authorization': `Basic ${Buffer.from(login, 'latin1').toString('base64')}` },
  };
}

/** Plain HTTP is allowed to this machine, so it must not leave it by way of a proxy. */
function ownProxy(url: URL, { setting, url: text }: NonNullable<Route['proxy']>): ProxyServer {
  const proxy = parseProxy(setting, text);
  if (url.protocol === 'https:' || reachOf(proxy.url.hostname) === 'loopback') return proxy;
  throw new KeysignError('settings', `${setting} would take plain HTTP to another machine`, 'use https, or unset it');
}

/** Null where the URL is asked directly, as this machine is unless the service has a proxy of its own. */
export function proxyFor(env: Environment, url: URL, own?: Route['proxy']): ProxyServer | null {
  if (own) return ownProxy(url, own);
  const names = url.protocol === 'https:' ? ['https_proxy', 'HTTPS_PROXY'] : ['http_proxy', 'HTTP_PROXY'];
  const variable = [...names, 'all_proxy', 'ALL_PROXY'].find((name) => env[name]?.trim());
  const exempt = (env.no_proxy || env.NO_PROXY || '').split(/[\s,]+/).filter(Boolean);
  if (!variable || reachOf(url.hostname) === 'loopback' || exempt.some((entry) => isExempt(url, entry))) return null;
  return parseProxy(variable, env[variable]?.trim() ?? '');
}
