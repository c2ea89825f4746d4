// The token for Vault or OpenBao, found as their tools find it: in VAULT_TOKEN or BAO_TOKEN, else through a token
// helper, else in the token file. Only one of the last two is ever used. With no token, a proxy may still add its own.
import { decodeText } from '../../../encoding/text.js';
import type { KeysignError } from '../../../errors.js';
import type { Context } from '../../../host/context.js';
import { resolvePath } from '../../../host/files/paths.js';
import { isVisibleFile } from '../../../host/files/reading.js';
import { type CloudLogin, noCredentials, readSecretFile, tokenIn, tokenLogin } from '../login.js';
import { firstSet, type Setting } from '../settings.js';
import { settingsFile, type Tool, toolLogin } from '../tool.js';
import type { Server } from './server.js';

const TOKEN_FILE = '~/.vault-token';

const signIn = ({ program }: Server): string => `to sign in, run: ${program} login`;

function toolSetting(context: Context, { program }: Server, name: string): Setting | undefined {
  return firstSet(context, program === 'bao' ? [`BAO_${name}`, `VAULT_${name}`] : [`VAULT_${name}`]);
}

/**
 * The tool's settings file, if that may name a token helper, as one may that is named and cannot be examined. It is HCL
 * or JSON, and is left to the tool to parse.
 */
function helperSettings(context: Context, server: Server): string | null {
  const named = toolSetting(context, server, 'CONFIG_PATH')?.value;
  if (named && !isVisibleFile(resolvePath(context, named))) return named;
  const path = named ?? `~/.${server.program}`;
  const lines = decodeText(settingsFile(context, path)).split('\n');
  return lines.some((line) => /token_helper/i.test(line) && !/^\s*(#|\/\/)/.test(line)) ? path : null;
}

function helperTool({ title, program }: Server, settings: string): Tool {
  return {
    // A token that is still in a variable is another server's, and bao would print it.
    clouds: [],
    title,
    program,
    args: ['print', 'token'],
    variables: /^(VAULT|BAO)_/,
    files: [settings],
    signIn: `${program} login`,
    diagnose: `${program} print token > /dev/null`,
    read: (output, subject) => ({ secret: tokenIn(output, subject), expires: null }),
  };
}

/** Its name is for messages. Only bao can be told another path. */
function tokenFile(context: Context, server: Server): Setting {
  const named = server.program === 'bao' ? toolSetting(context, server, 'TOKEN_PATH') : undefined;
  return named ? { ...named, name: `the file that ${named.name} names` } : { name: TOKEN_FILE, value: TOKEN_FILE };
}

/** Its secret is empty where there is no token. */
export function vaultLogin(context: Context, server: Server): CloudLogin {
  const token = server.get('TOKEN');
  if (token) return tokenLogin(token.name, token.value, `put a new token in ${token.name}`);
  const settings = helperSettings(context, server);
  if (settings)
    return toolLogin(context, helperTool(server, settings), [
      `${settings}: only ${server.program} runs its token helper`,
    ]);
  const { name, value: path } = tokenFile(context, server);
  const secret = isVisibleFile(resolvePath(context, path)) ? tokenIn(readSecretFile(context, path, name), name) : '';
  return tokenLogin(name, secret, signIn(server));
}

/** For a request that had no token, and was refused. `need` is what a proxy's own token may lack. */
export function noVaultToken(context: Context, server: Server, need: string): KeysignError {
  const settings = helperSettings(context, server);
  const tried = [
    ...server.variablesFor('TOKEN').map((name) => `${name}: it is not set`),
    `${settings ? `the token helper in ${settings}` : tokenFile(context, server).name}: there is no token`,
  ];
  return noCredentials(
    server.title,
    tried,
    signIn(server),
    `if ${server.address.name} is a proxy that logs in, ${need}`,
  );
}
