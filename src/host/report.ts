// All of keysign's own messages on stderr go through here, and are escaped here.
import { printable } from '../encoding/escape.js';
import { hasCode, KeysignError } from '../errors.js';
import { type Context, STDERR } from './context.js';

/** A message that cannot be delivered must not hide the outcome, which the exit code still carries. */
function deliver(write: () => void): void {
  try {
    write();
  } catch {}
}

function line(text: string): string {
  return `keysign: ${printable(text)}\n`;
}

function send(context: Context, text: string, alsoOnTerminal: boolean): void {
  deliver(() => context.streams.write(STDERR, text));
  if (alsoOnTerminal) deliver(() => context.streams.isTerminal(STDERR) || context.terminal()?.write(text));
}

/** A line on stderr. */
export function inform(context: Context, text: string): void {
  send(context, line(text), false);
}

/** A line that the user must see even when git swallows stderr. */
export function alert(context: Context, text: string): void {
  send(context, line(text), true);
}

export function reportError(context: Context, error: unknown, { alsoOnTerminal = false } = {}): void {
  if (hasCode(error, 'closed-pipe')) return;
  // Another library's message could quote key material, so only its kind is shown.
  const known =
    error instanceof KeysignError
      ? error
      : {
          message: `unexpected ${error instanceof Error ? error.name : 'failure'}, which is a bug in keysign`,
          hints: ['to see where it happened, set KEYSIGN_DEBUG=1'],
        };
  const lines = [`error: ${known.message}`, ...known.hints.map((hint) => `hint: ${hint}`)];
  if (context.env.KEYSIGN_DEBUG && error instanceof Error) lines.push(...(error.stack ?? '').split('\n'));
  send(context, lines.map(line).join(''), alsoOnTerminal);
}

const MAX_PROBLEMS_SHOWN = 10;

/** The first few entries of the trust files that were passed over. */
export function warnOfProblems(context: Context, problems: readonly string[]): void {
  for (const problem of problems.slice(0, MAX_PROBLEMS_SHOWN)) inform(context, `warning: ${problem}`);
  if (problems.length > MAX_PROBLEMS_SHOWN) inform(context, 'warning: there are more such entries');
}
