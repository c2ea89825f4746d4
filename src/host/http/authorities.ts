// Whose TLS certificates the HTTP client accepts, and which one it shows.
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { decodeText } from '../../encoding/text.js';
import { KeysignError } from '../../errors.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import type { Context } from '../context.js';
import { configDirectory, resolvePath } from '../files/paths.js';
import { cannotRead, isVisibleFile, readFileWithin, statIfVisible } from '../files/reading.js';
import type { AuthoritySource, ClientCertificate, Route } from './route.js';

/**
 * The launcher renames the first to the second. They are read here, as Node reads its variable only once, at start-up.
 */
const EXTRA_VARIABLES = ['NODE_EXTRA_CA_CERTS', 'KEYSIGN_EXTRA_CA_CERTS'];

function filesUnder(directory: string, subject: string): string[] {
  try {
    const paths = readdirSync(directory, { recursive: true, encoding: 'utf8' }).map((name) => join(directory, name));
    return paths.filter((path) => statIfVisible(path)?.isFile()).sort();
  } catch (error) {
    throw cannotRead(subject, error);
  }
}

function readAuthorities(context: Context, source: AuthoritySource): string[] {
  if ('text' in source) return [source.text];
  const [path, subject] = [resolvePath(context, source.path), `${source.path}, which ${source.setting} names`];
  const read = (file: string, what: string): string => decodeText(readFileWithin(file, KEY_FILE_LIMIT, what));
  if (!statIfVisible(path)?.isDirectory()) return [read(path, subject)];
  return filesUnder(path, subject).map((file) => read(file, `${file}, under ${source.setting}`));
}

function furtherAuthorities(context: Context, { authorityVariables = [] }: Route): AuthoritySource[] {
  const { env } = context;
  const extra = EXTRA_VARIABLES.find((name) => env[name]);
  // These may have been set for any program. A path that is gone only leaves fewer authorities.
  const shared = authorityVariables
    .flatMap((setting) => (env[setting] ?? '').split(delimiter).map((path) => ({ setting, path })))
    .filter(({ path }) => path && statIfVisible(resolvePath(context, path)));
  return extra ? [{ setting: extra, path: env[extra] ?? '' }, ...shared] : shared;
}

/** The agent never keeps this one, as it holds a private key. */
function withClient(ca: string[] | undefined, { setting, cert, key }: ClientCertificate): SecureContext {
  try {
    if (new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) return createSecureContext({ ca, cert, key });
  } catch {}
  throw new KeysignError('credentials', `${setting} do not give a certificate and its unencrypted key, in PEM`);
}

/** Options for a TLS connection. */
export function tlsOptions(context: Context, route: Route): { secureContext?: SecureContext } {
  const { onlyAuthorities, client } = route;
  const sources = onlyAuthorities ? [onlyAuthorities] : furtherAuthorities(context, route);
  const texts = sources.flatMap((source) => readAuthorities(context, source));
  // The empty text keeps an empty directory from meaning Node's own roots.
  const ca = sources.length === 0 ? undefined : [...(onlyAuthorities ? [''] : rootCertificates), ...texts];
  if (client) return { secureContext: withClient(ca, client) };
  if (!ca) return {};
  const make = (): SecureContext => createSecureContext({ ca });
  const inputs = (): string[] => [onlyAuthorities ? 'only' : 'further', ...texts];
  // Parsing Node's roots again takes longer than a signature, and would hold up the agent.
  return { secureContext: context.resident?.cache('TLS authorities', inputs, make) ?? make() };
}

function launcherDropsVariable(context: Context): boolean {
  const path = join(configDirectory(context), 'launcher');
  return isVisibleFile(path) && !readFileWithin(path, KEY_FILE_LIMIT).includes('KEYSIGN_EXTRA_CA_CERTS');
}

/** What to do about a certificate that is not accepted. */
export function authorityHints(context: Context, { onlyAuthorities, certificateHints = [] }: Route): string[] {
  if (onlyAuthorities) return [...certificateHints, `only the authorities in ${onlyAuthorities.setting} count for it`];
  const mayBeDropped = !EXTRA_VARIABLES.some((variable) => context.env[variable]) && launcherDropsVariable(context);
  return [
    ...certificateHints,
    "if its authority is your organisation's own, set NODE_EXTRA_CA_CERTS to a file that has it",
    ...(mayBeDropped
      ? ['the launcher is from an older keysign, and drops that variable; run again: keysign setup']
      : []),
  ];
}
