// Where the agent's socket is. native/front.c follows the same rules.
import { lstatSync, mkdirSync, readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { shellWord } from '../encoding/escape.js';
import { KeysignError, systemCode, systemReason } from '../errors.js';
import type { Context } from '../host/context.js';
import { ownUid } from '../host/process.js';

export function socketPath({ env, platform }: Context): string {
  if (platform === 'win32') throw new KeysignError('unsupported', "keysign's agent does not run on Windows");
  const { XDG_RUNTIME_DIR: runtime, TMPDIR: temporary } = env;
  const directory = runtime?.startsWith('/')
    ? `${runtime}/keysign`
    : `${temporary?.startsWith('/') ? temporary : '/tmp'}/keysign-${ownUid()}`;
  const path = `${directory}/agent.sock`;
  if (Buffer.byteLength(path) < (platform === 'linux' ? 108 : 104)) return path;
  throw new KeysignError('agent', `${path} is too long for a socket`, 'set XDG_RUNTIME_DIR to a shorter path');
}

/**
 * An agent's second socket name. It holds the process id, and still works after another agent has taken `agent.sock`.
 */
export function ownSocketOf(socket: string, pid: number): string {
  return `${dirname(socket)}/.${pid}`;
}

/** The process ids in those second names. An agent that has died may have left its name behind. */
export function agentsBeside(socket: string): number[] {
  return readdirSync(dirname(socket)).flatMap((name) => (/^\.[1-9]\d*$/.test(name) ? Number(name.slice(1)) : []));
}

/** Throws unless only this user can enter the socket's directory. False if there is none. */
export function checkDirectory(socket: string): boolean {
  const directory = dirname(socket);
  const stats = lstatSync(directory, { throwIfNoEntry: false });
  if (!stats) return false;
  if (!stats.isDirectory() || stats.uid !== ownUid())
    throw new KeysignError(
      'agent',
      `${directory} is not a directory of your own, so the agent is not used`,
      'have it removed, or set XDG_RUNTIME_DIR to a directory of your own',
    );
  if (stats.mode & 0o077)
    throw new KeysignError(
      'agent',
      `others can enter ${directory}, so the agent is not used`,
      `to have it made anew, run: rm -r ${shellWord(directory)}`,
    );
  return true;
}

export function makeDirectory(socket: string): void {
  try {
    mkdirSync(dirname(socket), { mode: 0o700 });
  } catch (error) {
    if (systemCode(error) !== 'EEXIST')
      throw new KeysignError(
        'agent',
        `cannot make ${dirname(socket)}: ${systemReason(error)}`,
        'set XDG_RUNTIME_DIR to a directory of your own',
      );
  }
  checkDirectory(socket);
}
