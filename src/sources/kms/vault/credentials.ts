// The address and the token of Vault or OpenBao, which have the same variables under two prefixes: VAULT_ADDR and
// VAULT_TOKEN, BAO_ADDR and BAO_TOKEN.

import { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { resolvePath } from '../../../host/files/paths.js';
import { isVisibleFile } from '../../../host/files/reading.js';
import { type CloudLogin, noCredentials, readToken, tokenLogin, variable } from '../login.js';
import { endpointIn, parseBaseUrl } from '../names.js';

const TOKEN_FILE = '~/.vault-token';

export interface Product {
  readonly title: string;
  readonly program: string;
  /** Its own comes first. */
  readonly prefixes: readonly [string, string];
}

export const VAULT: Product = { title: 'Vault', program: 'vault', prefixes: ['VAULT', 'BAO'] };
export const OPENBAO: Product = { title: 'OpenBao', program: 'bao', prefixes: ['BAO', 'VAULT'] };

export interface Server extends Product {
  readonly address: string;
  /** The names under which a setting for this server may stand. */
  variablesFor(setting: string): string[];
}

/** An address that keysign cannot use, such as a Unix socket's, is another server's too. */
function namesAnother(context: Context, name: string, address: string): boolean {
  const text = variable(context, name);
  return text !== undefined && parseBaseUrl(text) !== address;
}

/** Where the two prefixes name two servers, neither's variables count for the other: that would give its token away. */
export function serverOf(context: Context, product: Product): Server {
  const { prefixes, title } = product;
  const names = prefixes.map((prefix) => `${prefix}_ADDR`);
  const address = endpointIn(context, ...names);
  if (!address)
    throw new KeysignError(
      'settings',
      `neither ${names.join(' nor ')} is set`,
      `set ${names[0]} to the URL of ${title}`,
    );
  const own = prefixes.filter((prefix) => !namesAnother(context, `${prefix}_ADDR`, address));
  return { ...product, address, variablesFor: (setting) => own.map((prefix) => `${prefix}_${setting}`) };
}

export function vaultLogin(context: Context, { title, program, variablesFor }: Server): CloudLogin {
  const signIn = `to sign in, run: ${program} login`;
  const names = variablesFor('TOKEN');
  for (const name of names) {
    const token = variable(context, name);
    if (token) return tokenLogin(name, token, `put a new token in ${name}`);
  }
  if (isVisibleFile(resolvePath(context, TOKEN_FILE)))
    return tokenLogin(TOKEN_FILE, readToken(context, TOKEN_FILE, TOKEN_FILE), signIn);
  const tried = [...names.map((name) => `${name}: it is not set`), `${TOKEN_FILE}: there is no such file`];
  throw noCredentials(title, tried, signIn);
}
