import { expect, test } from 'vitest';
import { localOffset } from '../../../src/host/local-time.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox();
const MOMENTS = ['1985-07-01T12:00', '2024-02-29T12:00', '2030-01-01T00:00', '2030-07-01T00:00', '2077-07-01T00:00'];
/** Each hour and a half through the days on which clocks change. */
const CHANGES = ['2030-03-10', '2030-03-30', '2030-04-06', '2030-10-05', '2030-10-26', '2030-11-03'].flatMap((day) =>
  Array.from({ length: 32 }, (_, step) => Date.parse(day) / 1000 + step * 5400),
);
const TIMES = [...MOMENTS.map((text) => Date.parse(`${text}Z`) / 1000), ...CHANGES];

test.each([
  undefined,
  '',
  'UTC+3',
  'JST-9',
  '<+0545>-5:45',
  'CET-1CEST,M3.5.0,M10.5.0/3',
  'AEST-10AEDT,M10.1.0,M4.1.0/3',
  '<-02>2<-01>,M3.5.0/-1,M10.5.0/0',
  'AAA3BBB1,J69/0,J300/26',
  'AAA3BBB,68,299',
  'EST5EDT',
  'Europe/Dublin',
  ':Australia/Lord_Howe',
  '/usr/share/zoneinfo/America/New_York',
  'right/Asia/Tokyo',
  'europe/berlin',
  'No/Such_Zone',
  '/etc/passwd',
])('TZ=%s gives the local times that the C library does', async (TZ) => {
  const input = TIMES.map((time) => `@${time}\n`).join('');
  const byLibrary = await box.ok('date', ['--file=-', '+%FT%TZ'], { input, env: { TZ } });
  const offsets = byLibrary.split('\n').map((local, index) => Date.parse(local) / 1000 - TIMES[index]);
  expect(TIMES.map(localOffset({ TZ }, 'linux'))).toEqual(offsets);
});
