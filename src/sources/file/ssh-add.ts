import { hintWord } from '../../encoding/escape.js';
import type { Context } from '../../host/context.js';

/** The hint for an encrypted key when there is no way to prompt, as in an IDE: an ssh-agent can sign instead. */
export function sshAddHint({ platform }: Context, path: string): string {
  const keychain = platform === 'darwin' ? ' --apple-use-keychain' : '';
  return `or put the key into your ssh-agent, from a terminal: ssh-add${keychain} ${hintWord(platform, path)}`;
}
