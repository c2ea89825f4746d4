// A file that gpg's `--keyring` names. keysign reads it, because a gpg with keyboxd would take its usual keys instead.
import { about } from '../errors.js';
import type { Context } from '../host/context.js';
import { resolvePath } from '../host/files/paths.js';
import { readFileWithin } from '../host/files/reading.js';
import { TRUST_FILE_LIMIT } from '../limits.js';
import { BLOB, isKeybox, type KeyQuery, searchKeybox, searchKeyring } from './keybox.js';

/** The key blocks that may fit. As in gpg, a name with no directory is that of a file in the home. */
export function searchNamedKeyring(context: Context, home: string, given: string, query: KeyQuery): Buffer[] {
  const name = given.replace(/^gnupg-(ring|kbx):/, '');
  const hasDirectory = name.includes('/') || (context.platform === 'win32' && name.includes('\\'));
  const path = resolvePath(context, name, hasDirectory ? context.cwd : home);
  const data = readFileWithin(path, TRUST_FILE_LIMIT);
  try {
    return isKeybox(data) ? searchKeybox(data, BLOB.openpgp, query) : searchKeyring(data, query);
  } catch (error) {
    throw about(path, error);
  }
}
