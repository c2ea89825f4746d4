import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import { withScratchDirectory } from '../host/files/transaction.js';
import { cannotWrite } from '../host/files/writing.js';
import type { Lookup } from './lookup.js';
import { gitList } from './plumbing.js';

/** Stores commits through one git process, which checks their form and must arrive at the same ids. */
export async function storeCommits(
  { context, settings }: Lookup,
  commits: readonly (readonly [id: string, data: Buffer])[],
): Promise<void> {
  const parent = (await settings.repository())?.commonDirectory ?? context.cwd;
  const stored = await withScratchDirectory(context, parent, (directory) => {
    const paths = commits.map(([id, data]) => {
      const path = join(directory, id);
      try {
        writeFileSync(path, data);
      } catch (error) {
        throw cannotWrite(path, error);
      }
      return path;
    });
    return gitList(context, ['hash-object', '-w', '-t', 'commit', '--no-filters', '--stdin-paths'], paths);
  });
  if (stored.join() !== commits.map(([id]) => id).join())
    throw new KeysignError('io', 'git has not stored the commits as they were signed');
}
