// Starts the agent from Node without the starter's descriptors and scheduling. native/front.c does the same in C.
import { closeSync, openSync, readdirSync } from 'node:fs';
import { runChild } from '../host/children/child.js';
import { findProgram } from '../host/children/programs.js';
import type { Context } from '../host/context.js';

/** A CPU mask that is wider than any machine's. taskset ignores the processors that do not exist. */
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

/** Resets a process's CPU affinity and its CPU and I/O scheduling. Node cannot, so this runs util-linux's programs. */
export async function shedScheduling(context: Context, pid: number): Promise<void> {
  if (context.platform !== 'linux') return;
  const threads = numbersIn(`/proc/${pid}/task`).map(String);
  const commands = {
    taskset: ['-a', '-p', ALL_PROCESSORS, String(pid)],
    chrt: ['-a', '-o', '-p', '0', String(pid)],
    ionice: ['-c', '0', '-p', ...threads],
  };
  const installed = Object.entries(commands).filter(([name]) => findProgram(context, name));
  // Failures are ignored: they only leave the agent slower.
  await Promise.allSettled(installed.map(([name, args]) => runChild(context, name, args)));
}
