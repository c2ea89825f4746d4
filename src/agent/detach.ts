// What Node must do so that an agent keeps nothing of the process that starts it. The front does the same by itself.
import { closeSync, openSync, readdirSync } from 'node:fs';
import { runChild } from '../host/children/child.js';
import { findProgram } from '../host/children/programs.js';
import type { Context } from '../host/context.js';

/** More than any machine has. Those that are not there are passed over. */
const ALL_PROCESSORS = 'f'.repeat(256);

function numbersIn(directory: string): number[] {
  try {
    return readdirSync(directory).map(Number).filter(Number.isInteger);
  } catch {
    return [];
  }
}

/**
 * Node passes on the higher descriptors that it has inherited, such as a script's lock or the end of a pipe, and cannot be
 * told to close them. So the child gets /dev/null in the place of each.
 */
export function withoutDescriptors<T>(spawn: (stdio: (number | 'ignore')[]) => T): T {
  const held = new Set(numbersIn('/dev/fd'));
  const nothing = openSync('/dev/null', 'r+');
  try {
    return spawn(Array.from({ length: Math.max(2, ...held) + 1 }, (_, fd) => (held.has(fd) ? nothing : 'ignore')));
  } finally {
    closeSync(nothing);
  }
}

/** Gives a process every processor, and the usual scheduling. Node has no calls for that, and util-linux has programs. */
export async function shedScheduling(context: Context, pid: number): Promise<void> {
  if (context.platform !== 'linux') return;
  const threads = numbersIn(`/proc/${pid}/task`).map(String);
  const commands = {
    taskset: ['-a', '-p', ALL_PROCESSORS, String(pid)],
    chrt: ['-a', '-o', '-p', '0', String(pid)],
    ionice: ['-c', '0', '-p', ...threads],
  };
  const installed = Object.entries(commands).filter(([name]) => findProgram(context, name));
  // An agent that is left slow still answers rightly.
  await Promise.allSettled(installed.map(([name, args]) => runChild(context, name, args)));
}
