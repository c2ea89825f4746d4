// Whose TLS certificates the HTTP client accepts.
import { join } from 'node:path';
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { decodeText } from '../../encoding/text.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import type { Context } from '../context.js';
import { configDirectory, resolvePath } from '../files/paths.js';
import { isVisibleFile, readFileWithin } from '../files/reading.js';

/**
 * The launcher renames the first to the second. They are read here, as Node reads its variable only once, at start-up.
 */
const EXTRA_VARIABLES = ['NODE_EXTRA_CA_CERTS', 'KEYSIGN_EXTRA_CA_CERTS'];

function readAuthorities(context: Context, variable: string): string {
  const path = context.env[variable] ?? '';
  return decodeText(readFileWithin(resolvePath(context, path), KEY_FILE_LIMIT, `${path}, which ${variable} names`));
}

/** Options for a TLS connection. */
export function authorities(context: Context, ownVariable: string | undefined): { secureContext?: SecureContext } {
  const variable = [ownVariable ?? '', ...EXTRA_VARIABLES].find((name) => context.env[name]);
  if (!variable) return {};
  const text = readAuthorities(context, variable);
  const make = (): SecureContext =>
    createSecureContext({ ca: variable === ownVariable ? [text] : [...rootCertificates, text] });
  // Parsing Node's roots again takes longer than a signature, and would hold up the agent.
  return { secureContext: context.resident?.cache('TLS authorities', () => [variable, text], make) ?? make() };
}

function launcherDropsVariable(context: Context): boolean {
  const path = join(configDirectory(context), 'launcher');
  return isVisibleFile(path) && !readFileWithin(path, KEY_FILE_LIMIT).includes('KEYSIGN_EXTRA_CA_CERTS');
}

/** What to do about a certificate that is not accepted. */
export function authorityHints(context: Context, ownVariable: string | undefined): string[] {
  if (ownVariable && context.env[ownVariable]) return [`only the authorities in ${ownVariable} count for it`];
  const mayBeDropped = !EXTRA_VARIABLES.some((variable) => context.env[variable]) && launcherDropsVariable(context);
  return [
    "if its authority is your organisation's own, set NODE_EXTRA_CA_CERTS to a file that has it",
    ...(mayBeDropped
      ? ['the launcher is from an older keysign, and drops that variable; run again: keysign setup']
      : []),
  ];
}
