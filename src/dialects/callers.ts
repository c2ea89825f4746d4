// git's program settings hold no arguments, so the arguments themselves tell who is calling.
//
// Other tools read those settings too, and one rule serves them all. keysign answers a call that it fully understands.
// Any other goes unchanged to the real gpg, gpgsm or ssh-keygen, or fails with the cause. It never signs with another
// key or in another format than the caller named. A verification is never handed over, as the real tool knows nothing
// of keysign's revocations.
import type { Context } from '../host/context.js';

/**
 * A program that expects ssh-keygen or gpg, a person, or keysign itself when it starts a token's helper or the agent.
 */
export type Caller = 'ssh-keygen' | 'gpg' | 'person' | '--token-helper' | '--agent-serve';

/** ssh-keygen's calls without `-Y` count as gpg's here. gpg/route.ts tells them apart, so git's calls need not. */
export function callerOf(args: readonly string[]): Caller {
  const [first = ''] = args;
  if (first === '--token-helper' || first === '--agent-serve') return first;
  if (!first.startsWith('-') || ['-h', '--help', '-V'].includes(first)) return 'person';
  return !first.startsWith('--') && args.some((word) => /^-[qvU]*Y/.test(word)) ? 'ssh-keygen' : 'gpg';
}

/** Answers as the stock tool that the caller expects, and gives the exit code. Null for any other caller. */
export async function answerAsStockTool(context: Context, caller: Caller): Promise<number | null> {
  if (caller === 'ssh-keygen') return (await import('./ssh-keygen/main.js')).run(context);
  return caller === 'gpg' ? (await import('./gpg/main.js')).run(context) : null;
}
