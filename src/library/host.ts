import { fileURLToPath } from 'node:url';
import { asBuffer } from '../encoding/bytes.js';
import type { Context, Environment } from '../host/context.js';
import { processContext } from '../host/process.js';

export interface HostOptions {
  /** Where relative paths start, and whose git settings count. Default: the process's. */
  readonly cwd?: string;
  /** Default: the process's. */
  readonly env?: Environment;
  /** For a key that needs one. A function is called only then, with a description of the key. */
  readonly passphrase?: string | Uint8Array | ((subject: string) => string | Uint8Array | Promise<string | Uint8Array>);
  /** Lets keysign prompt and print notices, as the command does. Default: false. */
  readonly interactive?: boolean;
}

export function libraryContext({ cwd, env, passphrase, interactive = false }: HostOptions = {}): Context {
  const host = processContext(fileURLToPath(new URL('../../bin/keysign.js', import.meta.url)));
  const read = async (subject: string): Promise<Buffer> =>
    asBuffer((typeof passphrase === 'function' ? await passphrase(subject) : passphrase) ?? '');
  return {
    ...host,
    ...(interactive ? {} : { streams: { ...host.streams, write() {} }, terminal: () => null }),
    args: [],
    cwd: cwd ?? host.cwd,
    env: env ?? host.env,
    mayPrompt: interactive,
    secret: passphrase === undefined ? undefined : { origin: 'the passphrase option', read },
  };
}
