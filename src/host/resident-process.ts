// What this process does to become the agent.
import { getPriority, setPriority } from 'node:os';
import { scriptAsNamed } from './process.js';

/** A process's resource limits. For each, a higher value is less restrictive. */
export interface Limits {
  readonly fileBytes: number;
  readonly cpuSeconds: number;
  readonly addressBytes: number;
  readonly dataBytes: number;
  readonly openFiles: number;
  readonly processes: number;
  /** The niceness, negated. */
  readonly priority: number;
}

export interface ResidentProcess {
  readonly pid: number;
  readonly startedAs: string;
  readonly limits: Limits;
  /** Including the primary group. */
  readonly groups: readonly number[];
  memory(): number;
}

/**
 * Only Node's diagnostic report gives the limits. The unit in their names differs between versions; sizes are in bytes.
 */
function ownLimits(): Limits {
  Object.assign(process.report, { excludeNetwork: true });
  const { userLimits = {} } = process.report.getReport() as { userLimits?: Record<string, { soft: number | string }> };
  const limit = (prefix: string): number => {
    const soft = Object.entries(userLimits).find(([name]) => name.startsWith(prefix))?.[1].soft;
    return typeof soft === 'number' ? soft : Infinity;
  };
  return {
    fileBytes: limit('file_size'),
    cpuSeconds: limit('cpu_time'),
    addressBytes: limit('virtual_memory'),
    dataBytes: limit('data_seg_size'),
    openFiles: limit('open_files'),
    processes: limit('max_user_processes'),
    priority: -getPriority(),
  };
}

export function becomeResident(): ResidentProcess {
  // Without a listener, this signal would open Node's debugger on a TCP port that any local user can reach.
  process.on('SIGUSR1', () => {});
  process.umask(0o022);
  // Node cuts small buffers from a shared pool. One that is kept would hold on to its neighbours, such as a private key.
  Buffer.poolSize = 0;
  try {
    setPriority(0);
  } catch {
    // Only root may raise its priority again. `limits` shows the priority that is left.
  }
  return {
    pid: process.pid,
    startedAs: scriptAsNamed(),
    limits: ownLimits(),
    groups: process.getgroups?.() ?? [],
    memory: () => process.memoryUsage.rss(),
  };
}

/** False if there is no such process of this user's. */
export function killProcess(pid: number): boolean {
  try {
    return process.kill(pid, 'SIGKILL');
  } catch {
    return false;
  }
}
