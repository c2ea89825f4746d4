// For a signed push in the SSH format, git runs the real `ssh-keygen -l` on user.signingKey, whatever gpg.ssh.program
// is. That knows no key in a device or a service. So user.signingKey gets the public key, and keysign.key the name:
// see keys/paired.ts.
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { settingNames } from '../keys/name.js';
import { follow } from '../keys/open.js';

/** Whether a name from the settings leads to a key in a token, a TPM or a service. It asks none of them. */
export async function isBeyondSshKeygen(lookup: Lookup, text: string): Promise<boolean> {
  const read = settingNames(lookup);
  try {
    const found = await follow<{ readonly isElsewhere: true }>(
      await read(text),
      read,
      async (names, name, fromFile) => {
        const content = name.source.reaches === 'files' ? await names.open(lookup, name, fromFile) : null;
        return content && 'data' in content ? content : { isElsewhere: true };
      },
    );
    if (!('key' in found)) return 'isElsewhere' in found;
    return found.key.kind === 'blocks' && found.key.blocks.some(({ label }) => label.startsWith('TSS2 '));
  } catch (error) {
    // Whoever opens the key reports that.
    if (error instanceof KeysignError) return false;
    throw error;
  }
}
