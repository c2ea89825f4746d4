// Times are whole seconds since 1970 throughout the program.

/** The seconds by which local time is ahead of UTC at a moment. */
export type UtcOffset = (time: number) => number;

/** `YYYYMMDD[HHMM[SS]]`, local unless `Z` or `UTC` follows: ssh-keygen(1), `valid-after`. Null if it is no such time. */
export function parseSshTime(text: string, utcOffset: UtcOffset): number | null {
  const match = /^(\d{4})(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?(z|utc)?$/i.exec(text);
  if (!match) return null;
  const [year = 0, month = 0, day = 0, hour = 0, minute = 0, second = 0] = match
    .slice(1, 7)
    .map((part) => Number(part ?? 0));
  if (year < 1970 || month < 1 || month > 12 || day < 1 || day > 31 || hour > 23 || minute > 59 || second > 61)
    return null;
  const asUtc = Date.UTC(year, month - 1, day, hour, minute, second) / 1000;
  const time = match[7] ? asUtc : asUtc - utcOffset(asUtc - utcOffset(asUtc));
  return time > 0 ? time : null;
}

const LAST_FORMATTED = 253402300799;

/** `2026-01-31T12:00:00`, in UTC. Later times than year 9999 show as its last second. */
export function isoTime(time: number): string {
  return new Date(Math.min(time, LAST_FORMATTED) * 1000).toISOString().slice(0, 19);
}

/** For messages: `2026-01-31 12:00:00 UTC`. */
export function formatTime(time: number): string {
  return `${isoTime(time).replace('T', ' ')} UTC`;
}

/** `20260131120000Z`, as allowed_signers and X.509 write it. */
export function compactTime(time: number): string {
  return `${isoTime(time).replace(/\D/g, '')}Z`;
}

/**
 * How far two machines' clocks may differ. It is allowed for at a start that another machine has dated, such as a key's
 * or a CRL's. Expiry times, and dates that an admin has written, are exact.
 */
export const CLOCK_SKEW: number = 5 * 60;

/** Whether `start`, by one clock, is later than `time`, by another, by more than clocks may differ. */
export function isAhead(start: number, time: number): boolean {
  return start > time + CLOCK_SKEW;
}
