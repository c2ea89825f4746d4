// Asks a person for a yes or a no, at a moment that they have not chosen. It is not for Windows.
import { closeSync, constants, openSync, readSync } from 'node:fs';
import { printable } from '../../encoding/escape.js';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import { childEnvironment, runChild } from '../children/child.js';
import type { Context, Terminal } from '../context.js';
import { ATTENDED, withDeadline } from '../deadline.js';
import { askpassOrTerminal } from './prompt.js';
import { openInput } from './terminal.js';

/** Null for a yes. Any other outcome, a failure to ask included, is a no, and is given in words. */
export type Confirmation = (question: string) => Promise<string | null>;

/** Throws away what has been typed, such as a yes that came too late for the last question. */
function discardTyped(): void {
  const modes = openInput('/dev/tty');
  const fd = openSync('/dev/tty', constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    // Only in raw mode can a line be read that is not finished.
    modes.setRawMode(true);
    while (readSync(fd, Buffer.alloc(1024)) > 0);
  } catch (error) {
    if (systemCode(error) !== 'EAGAIN') throw error;
  } finally {
    closeSync(fd);
    modes.setRawMode(false).destroy();
  }
}

async function onTerminal({ signal }: Context, terminal: Terminal, question: string): Promise<boolean> {
  discardTyped();
  return /^\s*y(es)?\s*$/i.test((await terminal.ask(`${question} [y/N] `, signal)) ?? '');
}

/** As ssh-agent asks for a key that was added with `ssh-add -c`: a yes is success, with no output or "yes". */
async function byAskpass(context: Context, program: string, question: string): Promise<boolean> {
  const env = { ...childEnvironment(context), SSH_ASKPASS_PROMPT: 'confirm' };
  const { status, stdout } = await runChild(context, program, [question], env);
  return status === 0 && /^(yes)?\s*$/i.test(stdout.toString());
}

/** Null when there is no way to ask. The caller must ask one question at a time. */
export function chooseConfirmation(context: Context): Confirmation | null {
  const way = askpassOrTerminal(context);
  if (!way) return null;
  return async (question) => {
    const over = new AbortController();
    const [asking, text] = [{ ...context, signal: over.signal }, printable(question)];
    try {
      const isYes = await withDeadline(context, { on: 'the user', seconds: ATTENDED }, () =>
        typeof way === 'string' ? byAskpass(asking, way, text) : onTerminal(asking, way, text),
      );
      return isYes ? null : 'it was not confirmed';
    } catch (error) {
      return error instanceof KeysignError ? error.message : `cannot ask the user: ${systemReason(error)}`;
    } finally {
      over.abort();
    }
  };
}
