// Where a request may go. A URL can come from a checkout or a redirect, so it must not reach a cloud machine's secrets.
import { BlockList, isIP } from 'node:net';

export type Reach = 'loopback' | 'forbidden' | 'elsewhere';

const LOOPBACK = ['127.0.0.0/8', '::1/128'];
const FORBIDDEN = [
  // Link-local, where most clouds keep their instance metadata; also behind NAT64, and as IPv4-compatible.
  '169.254.0.0/16',
  'fe80::/10',
  '64:ff9b::a9fe:0/112',
  '::a9fe:0/112',
  // Metadata addresses that are not link-local: AWS, Google, Oracle (two), Akamai, Alibaba and Azure.
  'fd00:ec2::/32',
  'fd20:ce::254/128',
  'fd00:c1::a9fe:a9fe/128',
  '192.0.0.192/32',
  'fd00:a9fe:a9fe::1/128',
  '100.100.100.200/32',
  '168.63.129.16/32',
  // The unspecified addresses, which connect to this machine.
  '0.0.0.0/8',
  '::/128',
];
const METADATA_NAMES =
  /^(metadata(\.google\.internal|\.goog|\.tencentyun\.com)?|instance-data(\.[\w.-]+\.internal)?|api\.metadata\.cloud\.ibm\.com)$/;

const familyOf = (address: string): 'ipv4' | 'ipv6' => (isIP(address) === 6 ? 'ipv6' : 'ipv4');

/** Whether an address is in a range such as `10.0.0.0/8`. False where either is something else. */
export function isInRange(address: string, range: string): boolean {
  const [, start = '', bits] = /^(.+)\/(\d{1,3})$/.exec(range) ?? [];
  if (!isIP(address) || !isIP(start) || Number(bits) > (isIP(start) === 6 ? 128 : 32)) return false;
  const list = new BlockList();
  list.addSubnet(start, Number(bits), familyOf(start));
  return list.check(address, familyOf(address));
}

/** Without an IPv6 address's brackets and zone, or a name's last dot. */
export function bareHost(host: string): string {
  return host.replace(/^\[|\]$|%.*|\.+$/g, '').toLowerCase();
}

/** For a name, or for an address as `URL` and the resolver write it. */
export function reachOf(host: string): Reach {
  const bare = bareHost(host);
  if (METADATA_NAMES.test(bare) || FORBIDDEN.some((range) => isInRange(bare, range))) return 'forbidden';
  return bare === 'localhost' || LOOPBACK.some((range) => isInRange(bare, range)) ? 'loopback' : 'elsewhere';
}

const IS_FORBIDDEN = "it is a link-local address, or that of a cloud machine's metadata";

/** Why a name may not be reached at an address that it resolves to; null if it may. */
export function addressFault(name: string, address: string): string | null {
  if (reachOf(address) === 'forbidden') return IS_FORBIDDEN;
  return reachOf(name) === 'loopback' && reachOf(address) !== 'loopback' ? 'it does not lead to this machine' : null;
}

export interface UrlUse {
  readonly mayBePlain?: boolean | undefined;
  readonly hasCredentials?: boolean;
  /** The URL that has redirected to this one. */
  readonly from?: URL | undefined;
}

/** Why a URL may not be asked; null if it may. */
export function urlFault(url: URL, { mayBePlain, hasCredentials, from }: UrlUse = {}): string | null {
  if (url.protocol !== 'https:' && url.protocol !== 'http:') return 'it is not an HTTP or HTTPS URL';
  if (url.username || url.password) return 'the URL has a user name or a password in it';
  const reach = reachOf(url.hostname);
  if (reach === 'forbidden') return IS_FORBIDDEN;
  if (reach === 'loopback')
    return from && reachOf(from.hostname) !== 'loopback' ? 'another host may not redirect to this machine' : null;
  const isPlainAllowed = mayBePlain && !hasCredentials && from?.protocol !== 'https:';
  return url.protocol === 'https:' || isPlainAllowed ? null : 'plain HTTP is only for this machine, so use https';
}
