import { KeysignError } from '../errors.js';
import { abortable } from './abort.js';
import type { Context } from './context.js';
import { alert } from './report.js';

/** Seconds for an answer that needs no person. */
export const QUICK = 10;
/** Seconds for an answer that may wait for a touch or a confirmation. */
export const ATTENDED = 60;

export interface Wait {
  /** Who is waited for: "the ssh-agent at /run/agent". */
  readonly on: string;
  readonly seconds: number;
  /** Shown after a second of waiting. */
  readonly notice?: string | undefined | (() => string | null);
  readonly hint?: string;
}

const LONGEST = 24 * 60 * 60;

/** The wait's own time, unless the user has set another. */
export function secondsFor(context: Context, wait: Pick<Wait, 'seconds'>): number {
  const setting = context.env.KEYSIGN_TIMEOUT;
  if (!setting) return wait.seconds;
  if (Number(setting) > 0) return Math.min(Number(setting), LONGEST);
  throw new KeysignError('settings', `KEYSIGN_TIMEOUT is "${setting}", not a number of seconds above 0`);
}

function timedOut({ on, hint }: Wait, seconds: number): KeysignError {
  const hints = [...(hint ? [hint] : []), 'to wait longer, set KEYSIGN_TIMEOUT to a number of seconds'];
  return new KeysignError('timeout', `${on} did not answer within ${seconds} s`, ...hints);
}

function showNotice(context: Context, { notice }: Wait): void {
  const text = typeof notice === 'function' ? notice() : notice;
  if (text) alert(context, text);
}

/** Waits for an agent or a device, up to a deadline. `work` is not cancelled: the caller must release what it holds. */
export async function withDeadline<T>(context: Context, wait: Wait, work: () => Promise<T>): Promise<T> {
  const seconds = secondsFor(context, wait);
  let expiry: NodeJS.Timeout | undefined;
  const reminder = wait.notice ? setTimeout(showNotice, 1000, context, wait) : undefined;
  const outcome = new Promise<T>((resolve, reject) => {
    expiry = setTimeout(() => reject(timedOut(wait, seconds)), seconds * 1000);
    work().then(resolve, reject);
  });
  try {
    return await abortable(outcome, context.signal);
  } finally {
    clearTimeout(expiry);
    clearTimeout(reminder);
  }
}
