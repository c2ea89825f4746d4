// Makes the list of checksums that `sign --sums` signs.
import { KeysignError } from '../errors.js';
import type { Context } from '../host/context.js';
import { makeList } from '../operations/sums/make.js';
import { FileProgress } from './file-progress.js';

export async function checksumListOf(
  context: Context,
  list: string,
  files: readonly string[],
  isClear: boolean,
): Promise<Buffer> {
  const odd = isClear && files.find((file) => /[ \t]$/.test(file));
  if (odd)
    throw new KeysignError(
      'usage',
      `the name "${odd}" ends in a blank, which a clear-signed list cannot hold`,
      'rename the file, or leave --clear out',
    );
  const progress = new FileProgress(context);
  return makeList({ context, progress: progress.show }, list, files).finally(() => progress.clear());
}
