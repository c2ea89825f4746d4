// Ends the agent, also when it no longer answers.
import { readFileSync, rmSync } from 'node:fs';
import { hasCode, KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { statIfVisible } from '../host/files/reading.js';
import { killProcess } from '../host/resident-process.js';
import { askAt } from './client.js';
import { agentsBeside, checkDirectory, ownSocketOf, socketPath } from './place.js';

/** An agent that works answers at once. */
const PATIENCE_SECONDS = 3;

export type Ending = 'absent' | 'stopped' | 'killed';

/**
 * Whether it is safe to kill this process id. A socket that accepts connections shows that its process is alive, but
 * that may be in a container, where the same id means another process.
 */
function isAgent({ platform }: Context, pid: number): boolean {
  try {
    return platform !== 'linux' || readFileSync(`/proc/${pid}/cmdline`, 'latin1').endsWith('\0--agent-serve\0');
  } catch {
    return false;
  }
}

/** Asks the agent at `path` to stop, and kills it if it does not answer. Either way the socket is removed. */
async function endAt(context: Context, path: string, pid: number | null): Promise<Ending> {
  const inode = statIfVisible(path)?.ino;
  try {
    return (await askAt(context, path, { ask: 'stop' }, PATIENCE_SECONDS)) ? 'stopped' : 'absent';
  } catch (error) {
    if (!hasCode(error, 'timeout')) throw error;
    if (pid !== null && isAgent(context, pid) && killProcess(pid)) return 'killed';
    throw new KeysignError(
      'timeout',
      "keysign's agent does not answer, and its process cannot be told",
      'its socket was removed, so it will leave as soon as it runs again; to find it: pgrep -lf -- --agent-serve',
    );
  } finally {
    if (statIfVisible(path)?.ino === inode) rmSync(path, { force: true });
  }
}

/** Also stops agents that no longer own `agent.sock`, as they may still hold secrets. */
export async function stopAgents(context: Context): Promise<Ending> {
  const path = socketPath(context);
  if (!checkDirectory(path)) return 'absent';
  const endings: Ending[] = [];
  for (const pid of agentsBeside(path)) endings.push(await endAt(context, ownSocketOf(path, pid), pid));
  endings.push(await endAt(context, path, null));
  return endings.includes('killed') ? 'killed' : endings.includes('stopped') ? 'stopped' : 'absent';
}
