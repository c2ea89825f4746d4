import { hintWord } from '../../encoding/escape.js';
import type { Context } from '../../host/context.js';

/** For an encrypted key that nobody can be asked about, as from an IDE. An ssh-agent that has it signs in its place. */
export function sshAddHint({ platform }: Context, path: string): string {
  const keychain = platform === 'darwin' ? ' --apple-use-keychain' : '';
  return `or put the key into your ssh-agent, from a terminal: ssh-add${keychain} ${hintWord(platform, path)}`;
}
