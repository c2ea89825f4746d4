// The CI systems, and which of them runs this job.
import type { Environment } from '../../../../host/context.js';
import { actions } from './actions.js';
import { gitlab } from './gitlab.js';
import { type CiSystem, cannotTell } from './job.js';

const SYSTEMS: readonly CiSystem[] = [actions, gitlab];

export function runningSystem(env: Environment): CiSystem {
  const [system, other] = SYSTEMS.filter((one) => one.isRunning(env));
  if (system && other) throw cannotTell(`the variables are those of both ${system.name} and ${other.name}`);
  if (system) return system;
  throw cannotTell(
    `this is not a job of ${SYSTEMS.map(({ name }) => name).join(', nor of ')}`,
    'elsewhere, name a range: keysign check origin/main..HEAD',
  );
}
