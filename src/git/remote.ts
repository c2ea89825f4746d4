// Runs the git commands that contact a remote.
import type { ChildResult, Context } from '../host/context.js';
import { gitOutput } from './plumbing.js';
import type { Refs } from './refs.js';

/** Runs git with the user's credentials, and with no prompt for them. */
export function overNetwork(context: Context, args: readonly string[]): Promise<ChildResult> {
  return gitOutput({ ...context, env: { ...context.env, GIT_TERMINAL_PROMPT: '0' } }, args, '', true);
}

export interface RemoteRefs extends Refs {
  /** HEAD is listed last, so with it the list is whole. A remote whose HEAD leads nowhere does not list it. */
  readonly isWhole: boolean;
}

/** git's result is given too, for its message. `listed` is null if it has failed. */
export async function listRemoteRefs(
  context: Context,
  remote: string,
): Promise<{ result: ChildResult; listed: RemoteRefs | null }> {
  const result = await overNetwork(context, ['ls-remote', '--symref', '--sort=-refname', '--', remote]);
  const output = result.stdout.toString();
  const pairs = (pattern: RegExp): Map<string, string> =>
    new Map([...output.matchAll(pattern)].map(([, value = '', ref = '']) => [ref, value]));
  const listed = {
    refs: pairs(/^([0-9a-f]+)\t(refs\/[^\t\n^]+)$/gm),
    aliases: pairs(/^ref: ([^\t\n]+)\t(HEAD)$/gm),
    isWhole: output.endsWith('\tHEAD\n'),
  };
  return { result, listed: result.status === 0 ? listed : null };
}
