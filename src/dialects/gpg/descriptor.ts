// Apart from arguments.ts, so that a command's piece of the build does without the tables of options.
import { KeysignError } from '../../errors.js';
import type { Arguments } from './arguments.js';

export function descriptorOption({ options }: Arguments, name: 'status-fd' | 'passphrase-fd'): number | null {
  const value = options.get(name);
  if (value !== undefined && !/^\d{1,6}$/.test(value))
    throw new KeysignError('usage', `--${name} needs the number of a file descriptor`);
  return value === undefined ? null : Number(value);
}
