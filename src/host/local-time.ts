// git and ssh-keygen write local times with no zone, as the C library computes them. Node understands only some of the
// `TZ` values that the C library does, so keysign reads the zone itself.
import { resolve } from 'node:path';
import type { UtcOffset } from '../encoding/time.js';
import { parseZoneFile, parseZoneRule } from '../encoding/time-zone.js';
import { hasCode } from '../errors.js';
import { MIB } from '../limits.js';
import type { Environment } from './context.js';
import { readFileWithin, statIfVisible } from './files/reading.js';

function readZoneFile(path: string): UtcOffset | null {
  try {
    return statIfVisible(path)?.isFile()
      ? parseZoneFile(readFileWithin(path, { bytes: MIB, of: 'a time zone' }))
      : null;
  } catch (error) {
    if (hasCode(error, 'io', 'limit')) return null;
    throw error;
  }
}

/** A file if there is one of that name, else a rule, else UTC: tzset(3). */
function findZone({ TZ, TZDIR }: Environment, platform: NodeJS.Platform): UtcOffset {
  const name = TZ?.replace(/^:/, '');
  if (platform === 'win32')
    return parseZoneRule(name ?? '') ?? ((time) => -60 * new Date(time * 1000).getTimezoneOffset());
  const path = name === undefined ? '/etc/localtime' : resolve('/', TZDIR || '/usr/share/zoneinfo', name);
  return readZoneFile(path) ?? parseZoneRule(name ?? '') ?? (() => 0);
}

/** The zone is read when it is first needed. */
export function localOffset(env: Environment, platform: NodeJS.Platform): UtcOffset {
  let zone: UtcOffset | undefined;
  return (time) => {
    zone ??= findZone(env, platform);
    return zone(time);
  };
}
