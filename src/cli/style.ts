import { Chalk, type ChalkInstance } from 'chalk';
import type { Context } from '../host/context.js';
import type { Status } from '../trust/verdict.js';

/** Colour for a terminal, unless NO_COLOR or a dumb terminal says otherwise. */
export function palette({ env, streams }: Context, fd: number): ChalkInstance {
  return new Chalk({ level: !env.NO_COLOR && env.TERM !== 'dumb' && streams.isTerminal(fd) ? 1 : 0 });
}

export function statusColour(colours: ChalkInstance, status: Status): ChalkInstance {
  if (status === 'good') return colours.green;
  return ['unsigned', 'unknown-key', 'untrusted', 'expired', 'unlogged'].includes(status)
    ? colours.yellow
    : colours.red;
}
