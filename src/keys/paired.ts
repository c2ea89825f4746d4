// An SSH public key whose comment is one of the names in keysign.key stands for that name, and no search is made.
// `setup` writes such a pair for a key that ssh-keygen cannot read. The comment alone opens nothing, since a checkout
// may have supplied it.
import { isAbsolute } from 'node:path';
import type { Lookup } from '../git/lookup.js';
import { hasNamePrefix } from './name-forms.js';

/** Null where the line is not half of such a pair. */
export async function pairedName({ settings }: Lookup, line: string): Promise<string | null> {
  const comment = /^\S+ AAAA\S+ (.+)/.exec(line)?.[1]?.trim() ?? '';
  // Most comments are addresses, and then the settings need not be read.
  if (!hasNamePrefix(comment) && !isAbsolute(comment) && !/^[~.]/.test(comment)) return null;
  return (await settings.all('keysign.key')).includes(comment) ? comment : null;
}
