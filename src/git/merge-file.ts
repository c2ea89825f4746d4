import { writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Context } from '../host/context.js';
import { withScratchDirectory } from '../host/files/transaction.js';
import { cannotWrite } from '../host/files/writing.js';
import { gitFailed, gitOutput } from './plumbing.js';

/** The three-way merge of one file's contents. Null if they conflict, or are binary. */
export function mergeFile(
  context: Context,
  sides: Readonly<Record<'ours' | 'base' | 'theirs', Buffer>>,
): Promise<Buffer | null> {
  return withScratchDirectory(context, context.env.TMPDIR || tmpdir(), async (directory) => {
    const paths = (['ours', 'base', 'theirs'] as const).map((side) => {
      const path = join(directory, side);
      try {
        writeFileSync(path, sides[side]);
      } catch (error) {
        throw cannotWrite(path, error);
      }
      return path;
    });
    // Another style would also change what counts as a conflict.
    const merge = ['-c', 'merge.conflictStyle=merge', 'merge-file', '--stdout', ...paths];
    const { status, stdout, stderr } = await gitOutput(context, merge, '');
    if (status === 0) return stdout;
    // Up to 127, the exit code is the number of conflicts.
    if ((status !== null && status < 128) || stderr.includes('binary')) return null;
    throw gitFailed('merge-file', status, stderr);
  });
}
