// In a shallow repository, git hides the parents of the oldest commits, so the history behind them cannot be judged.
import { KeysignError } from '../errors.js';
import { gitLine } from '../git/plumbing.js';
import type { Context } from '../host/context.js';

export const UNSHALLOW = 'to get the rest, run: git fetch --unshallow';

export async function isShallow(context: Context): Promise<boolean> {
  return (await gitLine(context, ['rev-parse', '--is-shallow-repository'])) === 'true';
}

export function cutOff(commit: string): KeysignError {
  const message = `the history is cut off at ${commit.slice(0, 7)}, so what lies behind it cannot be checked`;
  return new KeysignError('io', message, UNSHALLOW);
}
