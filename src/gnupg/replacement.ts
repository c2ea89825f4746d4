// gpg and gpgsm replace a key file with two renames, and between them the home has none. A reader that took this for a
// home without keys would miss a revocation. gpgsm replaces its keybox even as it verifies.
import { type Dirent, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import { abortable } from '../host/abort.js';
import type { Context } from '../host/context.js';
import { QUICK, secondsFor } from '../host/deadline.js';
import { cannotRead } from '../host/files.js';

export type KeyFile = 'pubring.kbx' | 'pubring.gpg';

/** What the new file is called until it takes the old one's place, on Unix and on Windows. */
const DRAFTS: Readonly<Record<KeyFile, readonly string[]>> = {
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

/** By one listing, because a rename could fall between two looks. A draft without a lock is only a leftover. */
function isBackOrComing(home: string, file: KeyFile): boolean {
  const entries = entriesOf(home);
  const has = (wanted: string): boolean => entries.some(({ name }) => name === wanted);
  const isBack = entries.some((entry) => entry.name === file && entry.isFile());
  return isBack || (DRAFTS[file].some(has) && has(`${file}.lock`));
}

/** What `read` gives once the file is in its place. Null if the home has no such file. */
export async function readKeyFile(
  context: Context,
  home: string,
  file: KeyFile,
  read: () => Buffer | null,
): Promise<Buffer | null> {
  for (let waited = 0; ; waited += RETRY_MS) {
    const data = read();
    if (data || !isBackOrComing(home, file)) return data;
    const seconds = secondsFor(context, { seconds: QUICK });
    if (waited >= seconds * 1000)
      throw new KeysignError(
        'timeout',
        `GnuPG did not finish replacing ${join(home, file)} within ${seconds} s`,
        `try again; if no gpg or gpgsm is running, give that name to ${DRAFTS[file].join(' or ')} beside it`,
      );
    await abortable(new Promise((resolve) => setTimeout(resolve, RETRY_MS)), context.signal);
  }
}
