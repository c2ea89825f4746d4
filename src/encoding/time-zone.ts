// Time zones as the C library reads them: TZif files (RFC 9636), and the rules in a POSIX `TZ` value.
import { tryParse } from '../errors.js';
import { ByteReader } from './bytes.js';
import type { UtcOffset } from './time.js';

const HOUR = 3600;
const DAY = 24 * HOUR;
const NAME = '(?:[A-Za-z]{3,}|<[A-Za-z0-9+-]{3,}>)';
const SPAN = '[+-]?\\d+(?::\\d+){0,2}';
const CHANGE = `,(J?\\d+|M\\d+\\.\\d\\.\\d)(?:/(${SPAN}))?`;
const RULE = `^${NAME}(${SPAN})(?:(${NAME})(${SPAN})?(?:${CHANGE}${CHANGE})?)?`;

function seconds(span: string, maxHours = Infinity): number {
  const [hours = 0, minutes = 0, rest = 0] = span.split(':').map((part) => Math.abs(Number(part)));
  return (span.startsWith('-') ? -1 : 1) * (Math.min(hours, maxHours) * HOUR + minutes * 60 + rest);
}

/** The start of the day that `Mmonth.week.weekday`, `Jday` or `day` names in a year, as if the zone were UTC. */
function dayIn(year: number, text: string): number {
  const date = (month: number, day: number): number => Date.UTC(year, month - 1, day) / 1000;
  const [first = 0, week = 0, weekday = 0] = text.replace(/^[JM]/, '').split('.').map(Number);
  // A J day never counts 29 February.
  if (text.startsWith('J')) return first < 60 ? date(1, first) : date(3, first - 59);
  if (!text.startsWith('M')) return date(1, first + 1);
  const firstWeekday = new Date(date(first, 1) * 1000).getUTCDay();
  const day = date(first, 1 + ((weekday - firstWeekday + 7) % 7) + 7 * (week - 1));
  // Week 5 is the month's last.
  return day < date(first + 1, 1) ? day : day - 7 * DAY;
}

/** Such as `CET-1CEST,M3.5.0,M10.5.0/3`. Summer time with no dates has those of the United States. Null for other text. */
export function parseZoneRule(text: string): UtcOffset | null {
  const [, behind, summerName, summerBehind, from = 'M3.2.0', fromTime = '2', to = 'M11.1.0', toTime = '2'] =
    new RegExp(RULE).exec(text) ?? [];
  if (behind === undefined) return null;
  const standard = 0 - seconds(behind, 24);
  if (!summerName) return () => standard;
  const summer = summerBehind === undefined ? standard + HOUR : 0 - seconds(summerBehind, 24);
  return (time) => {
    const year = new Date(time * 1000).getUTCFullYear();
    const start = dayIn(year, from) + seconds(fromTime) - standard;
    const end = dayIn(year, to) + seconds(toTime) - summer;
    return (start > end ? time >= start || time < end : time >= start && time < end) ? summer : standard;
  };
}

function readZoneData(reader: ByteReader, timeBytes: 4 | 8): UtcOffset {
  reader.take(20);
  const times = <T>(count: number, read: () => T): T[] => {
    const values: T[] = [];
    while (values.length < count) values.push(read());
    return values;
  };
  const [utcMarks = 0, standardMarks = 0, leapCount = 0, changeCount = 0, typeCount = 0, nameBytes = 0] = times(6, () =>
    reader.uint32(),
  );
  const readTime = (): number => (timeBytes === 4 ? reader.uint32() | 0 : Number(BigInt.asIntN(64, reader.uint64())));
  const changes = times(changeCount, readTime);
  const types = reader.take(changeCount);
  const offsets = times(typeCount, () => reader.take(6).readInt32BE());
  reader.take(nameBytes);
  const leaps = times(leapCount, () => ({ at: readTime(), total: reader.uint32() | 0 }));
  reader.take(standardMarks + utcMarks);
  // The rule for all times after the last change.
  const rule = timeBytes === 8 ? parseZoneRule(reader.rest().toString('latin1').trim()) : null;
  return (time) => {
    const last = changes.findLastIndex((change) => change <= time);
    const offset = rule && last === changes.length - 1 ? rule(time) : (offsets[types[last] ?? 0] ?? 0);
    return offset - (leaps.findLast(({ at }) => at <= time)?.total ?? 0);
  };
}

/** Null for a file that is not a whole TZif file. */
export function parseZoneFile(data: Buffer): UtcOffset | null {
  if (data.toString('latin1', 0, 4) !== 'TZif') return null;
  return tryParse(() => {
    const reader = new ByteReader(data, 'the time zone file');
    const with32Bits = readZoneData(reader, 4);
    return data[4] === 0 ? with32Bits : readZoneData(reader, 8);
  });
}
