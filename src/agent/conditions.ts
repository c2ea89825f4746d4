// A process's resource limits, priority and groups. The agent inherits them from whoever started it, and cannot change
// them. If the caller has higher limits or different groups than the agent, the call runs without the agent.
import type { Limits, ResidentProcess } from '../host/resident-process.js';

/** Limits above these values make no difference to a call. The order is that in which the front sends them. */
const AMPLE: Limits = {
  fileBytes: 2 ** 40,
  cpuSeconds: 2 ** 31,
  addressBytes: 2 ** 37,
  dataBytes: 2 ** 34,
  openFiles: 1024,
  processes: 1024,
  priority: 0,
};
const NAMES = Object.keys(AMPLE) as readonly (keyof Limits)[];

export interface Conditions {
  readonly umask: number;
  readonly limits: readonly number[];
  readonly groups: readonly number[];
}

/** Null if the front has not sent them, as older fronts do not. */
export function parseConditions(field: string | undefined): Conditions | null {
  const [umask = Number.NaN, ...limits] = field?.split(' ').map(Number) ?? [];
  const groups = limits.splice(NAMES.length);
  return groups.length > 0 && Number.isInteger(umask) ? { umask, limits, groups } : null;
}

/** A caller whose limits are unknown counts as unlimited. */
function hasHigherLimits(caller: Conditions | null, agent: Limits): boolean {
  return NAMES.some((name, index) => agent[name] < Math.min(AMPLE[name], caller?.limits[index] ?? Infinity));
}

/** Groups decide which files can be seen, and a file that is not seen may hold a revocation. */
function hasOtherGroups({ groups }: Conditions, agent: readonly number[]): boolean {
  return groups.some((group) => !agent.includes(group)) || agent.some((group) => !groups.includes(group));
}

export function canServe(agent: ResidentProcess, caller: Conditions | null): boolean {
  return !hasHigherLimits(caller, agent.limits) && !(caller && hasOtherGroups(caller, agent.groups));
}
