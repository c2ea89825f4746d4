// Starts the longest files first, so that no core is left idle at the end. Without timings, vitest goes by size.
import { basename } from 'node:path';
import { BaseSequencer } from 'vitest/node';

const LONG_FOR_THEIR_SIZE = [
  'package',
  'examples',
  'random-signers',
  'random-jobs',
  'remembered',
  'upgrades',
  'random-sealed',
  'random-team',
  'read-faults-guard',
];
const isLong = ({ moduleId }) => LONG_FOR_THEIR_SIZE.includes(basename(moduleId, '.test.ts'));

export class LongestFirst extends BaseSequencer {
  async sort(files) {
    const sorted = await super.sort(files);
    return [...sorted.filter(isLong), ...sorted.filter((file) => !isLong(file))];
  }
}
