// Which Vault or OpenBao is asked, and how it is reached. The two have the same variables under two prefixes, such as
// VAULT_ADDR and BAO_ADDR.
import { decodeText } from '../../../encoding/text.js';
import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { resolvePath } from '../../../host/files/paths.js';
import type { Route } from '../../../host/http/route.js';
import { JsonFields } from '../fields.js';
import { readSecretFile } from '../login.js';
import { baseUrl, parseBaseUrl } from '../names.js';
import { firstSet, isOn, notFollowed, type Setting } from '../settings.js';

const UNIX = 'unix://';

export interface Product {
  readonly title: string;
  /** Its own comes first. */
  readonly prefixes: readonly [string, string];
}

export const VAULT: Product = { title: 'Vault', prefixes: ['VAULT', 'BAO'] };
export const OPENBAO: Product = { title: 'OpenBao', prefixes: ['BAO', 'VAULT'] };

export interface Server {
  readonly title: string;
  /** The tool that goes with the key name and the address. vault knows nothing of BAO_ADDR. */
  readonly program: 'vault' | 'bao';
  readonly address: Setting;
  /** The names under which a setting for this server may stand. */
  variablesFor(setting: string): string[];
  /** From the first of those that is set. */
  get(setting: string): Setting | undefined;
}

/** Where the two prefixes name two servers, neither's variables count for the other: that would give its token away. */
export function serverOf(context: Context, { title, prefixes }: Product): Server {
  const addressOf = (prefix: string): Setting | undefined =>
    firstSet(context, [`${prefix}_AGENT_ADDR`, `${prefix}_ADDR`]);
  const address = prefixes.map(addressOf).find(Boolean);
  if (!address)
    throw new KeysignError(
      'settings',
      `neither ${prefixes[0]}_ADDR nor ${prefixes[1]}_ADDR is set`,
      `set ${prefixes[0]}_ADDR to the URL of ${title}`,
    );
  const spelling = ({ value }: Setting): string => parseBaseUrl(value) ?? value;
  const own = prefixes.filter((prefix) => spelling(addressOf(prefix) ?? address) === spelling(address));
  const variablesFor = (setting: string): string[] => own.map((prefix) => `${prefix}_${setting}`);
  return {
    title,
    program: prefixes[0] === 'VAULT' && address.name.startsWith('VAULT') ? 'vault' : 'bao',
    address,
    variablesFor,
    get: (setting) => firstSet(context, variablesFor(setting)),
  };
}

/** What a request's path is added to. */
export function urlOf({ address: { name, value }, get }: Server): string {
  if (value.startsWith(UNIX)) return 'http://localhost';
  const [url, lookup] = [baseUrl(value, name), get('SRV_LOOKUP')];
  // The tool too looks up only an address that has no port.
  if (isOn(lookup) && !/:\d+(\/|$)/.test(value))
    throw notFollowed(lookup.name, 'a look-up of SRV records', `put the server's own host and port in ${name}`);
  return url;
}

function authoritiesOf({ get }: Server): Route['onlyAuthorities'] {
  const [file, bytes] = [get('CACERT'), get('CACERT_BYTES')];
  if (bytes && !file) return { setting: bytes.name, text: bytes.value };
  const path = file ?? get('CAPATH');
  return path && { setting: path.name, path: path.value };
}

function clientOf(context: Context, { get }: Server): Route['client'] {
  const [cert, key] = ['CLIENT_CERT', 'CLIENT_KEY'].map((setting) => {
    const file = get(setting);
    if (!file) return get(`${setting}_BYTES`);
    return { ...file, value: decodeText(readSecretFile(context, file.value, `the file that ${file.name} names`)) };
  });
  if (cert && key) return { setting: `${cert.name} and ${key.name}`, cert: cert.value, key: key.value };
  const half = cert ?? key;
  if (!half) return undefined;
  const other = cert ? half.name.replace('CERT', 'KEY') : half.name.replace('KEY', 'CERT');
  throw new KeysignError('credentials', `${half.name} is set, and ${other} is not`, `set both, or neither`);
}

export function routeTo(context: Context, server: Server): Route {
  const { address, get, variablesFor } = server;
  if (address.value.startsWith(UNIX)) return { socket: resolvePath(context, address.value.slice(UNIX.length)) };
  const [proxy, unchecked] = [get('PROXY_ADDR') ?? get('HTTP_PROXY'), get('SKIP_VERIFY')];
  return {
    onlyAuthorities: authoritiesOf(server),
    authorityVariables: ['SSL_CERT_FILE', 'SSL_CERT_DIR'],
    certificateHints: isOn(unchecked)
      ? [`keysign does not follow ${unchecked.name}; name the server's authority in ${variablesFor('CACERT')[0]}`]
      : [],
    client: clientOf(context, server),
    serverName: get('TLS_SERVER_NAME')?.value,
    proxy: proxy && { setting: proxy.name, url: proxy.value },
  };
}

/** For a gateway in front of the server. As with the tool, they cannot replace Vault's own. */
function furtherHeaders({ name, value }: Setting): Record<string, string> {
  const fields = JsonFields.parse(name, Buffer.from(value));
  const isSound = (header: string): boolean =>
    /^(?!x-vault-)[a-z][\w.-]*$/i.test(header) && typeof fields.value(header) === 'string';
  if (!fields.isObject || !fields.names().every(isSound))
    throw new KeysignError('settings', `${name} is not a JSON object of headers, none of which starts with X-Vault-`);
  return Object.fromEntries(fields.names().map((header) => [header, fields.optional(header)]));
}

/** Those that go with the token. */
export function headersFor({ get }: Server): Record<string, string> {
  const [namespace, mfa, further] = [get('NAMESPACE'), get('MFA'), get('HEADERS')];
  return {
    ...(further && furtherHeaders(further)),
    ...(namespace && { 'x-vault-namespace': namespace.value }),
    ...(mfa && { 'x-vault-mfa': mfa.value }),
  };
}
