// gpg and gpgsm replace a key file with two renames, and between them the home has none. A reader that took this for a
// home without keys would miss a revocation. gpgsm replaces its keybox even as it verifies.
import { type Dirent, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import { abortable } from '../host/abort.js';
import type { Context } from '../host/context.js';
import { QUICK, secondsFor } from '../host/deadline.js';
import { cannotRead, statIfThere } from '../host/files/reading.js';

export type KeyringName = 'pubring.kbx' | 'pubring.gpg';

/** What the new file is called until it takes the old one's place, on Unix and on Windows. */
const DRAFTS: Readonly<Record<KeyringName, readonly string[]>> = {
  'pubring.kbx': ['pubring.kbx.tmp', 'pubring.k__'],
  'pubring.gpg': ['pubring.gpg.tmp', 'pubring.tmp'],
};
const RETRY_MS = 5;

function entriesOf(home: string): Dirent[] {
  try {
    return readdirSync(home, { withFileTypes: true });
  } catch (error) {
    throw cannotRead(home, error);
  }
}

interface Absence {
  readonly state: string;
  readonly hint: string;
}

/**
 * Why a file that was not found must not count as absent; null if it really is. This uses a single directory listing,
 * because a rename could fall between two checks. Locks prove nothing, as gpg can be told to take none.
 */
function explainAbsence(home: string, file: KeyringName): Absence | null {
  const entries = entriesOf(home);
  const own = entries.find(({ name }) => name === file);
  if (own?.isFile()) return { state: 'is still being replaced', hint: 'try again' };
  // The file that it leads to is replaced in its own directory.
  if (own?.isSymbolicLink() && !statIfThere(join(home, file))?.isDirectory())
    return {
      state: 'is a link that still leads nowhere',
      hint: 'bring back the file that it names, or remove the link',
    };
  const draft = entries.find(({ name }) => DRAFTS[file].includes(name))?.name;
  if (own || !draft) return null;
  return {
    state: 'is still being replaced',
    hint: `try again; if no gpg or gpgsm is running, rename ${draft} to ${file} to keep its keys, or remove it`,
  };
}

/** What `read` gives once the file is in its place. Null if the home has no such file. */
export async function readKeyFile(
  context: Context,
  home: string,
  file: KeyringName,
  read: () => Buffer | null,
): Promise<Buffer | null> {
  for (let waited = 0; ; waited += RETRY_MS) {
    const data = read();
    const absence = data ? null : explainAbsence(home, file);
    if (!absence) return data;
    const seconds = secondsFor(context, { seconds: QUICK });
    if (waited >= seconds * 1000)
      throw new KeysignError('timeout', `${join(home, file)} ${absence.state} after ${seconds} s`, absence.hint);
    await abortable(new Promise((resolve) => setTimeout(resolve, RETRY_MS)), context.signal);
  }
}
