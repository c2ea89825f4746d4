// A FIDO key file holds only a handle for the authenticator. keysign does not speak USB, so ssh-keygen does the signing.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { PublicKey } from '../crypto/public-key.js';
import type { Signer } from '../crypto/signer.js';
import { sshFingerprint } from '../crypto/ssh/key.js';
import { encodeArmor } from '../encoding/armor.js';
import { KeysignError } from '../errors.js';
import { childEnvironment, DELEGATED, gatherOutput, sendInput, startChild } from '../host/child.js';
import type { Context } from '../host/context.js';
import { ATTENDED, withDeadline } from '../host/deadline.js';
import { readFileWithin, statOrNull } from '../host/files.js';
import type { Payload } from '../host/payload.js';
import { alert } from '../host/report.js';
import { KEY_FILE_LIMIT } from '../limits.js';
import type { Origin } from './holding.js';

/** ssh-keygen gets the user's own file if it can read that, and else a clean private copy for the length of the call. */
async function withKeyFile<T>(data: Buffer, origin: Origin, use: (path: string) => Promise<T>): Promise<T> {
  const clean = encodeArmor('OPENSSH PRIVATE KEY', data, { width: 70 });
  const { path } = origin;
  if (path && statOrNull(path)?.isFile() && readFileWithin(path, KEY_FILE_LIMIT).toString() === clean) return use(path);
  const { tmpdir } = await import('node:os');
  const directory = mkdtempSync(join(tmpdir(), 'keysign-'));
  try {
    writeFileSync(join(directory, 'key'), clean, { mode: 0o600 });
    return await use(join(directory, 'key'));
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}

export function fidoSigner(context: Context, publicKey: PublicKey, data: Buffer, origin: Origin): Signer {
  async function runSshKeygen(args: string[], payload: Payload): Promise<Buffer> {
    context.resident?.handBack();
    context.beforeTry?.('ssh-keygen, which signs with FIDO keys,', false);
    if (context.env[DELEGATED])
      throw new KeysignError(
        'device',
        "a FIDO key needs OpenSSH's ssh-keygen, and the one on PATH is keysign",
        "put the real one first on PATH; only git's settings need to name keysign",
      );
    alert(context, `signing with FIDO key ${sshFingerprint(publicKey)}: touch it if it blinks`);
    const child = await startChild(context, 'ssh-keygen', args, { ...childEnvironment(context), [DELEGATED]: '1' });
    try {
      const output = gatherOutput(child);
      output.catch(() => {});
      // Twice the usual time: there may be a passphrase and a PIN to type as well.
      const wait = { on: 'ssh-keygen', seconds: 2 * ATTENDED, hint: 'touch the key when it blinks' };
      const [, { status, stdout, stderr }] = await withDeadline(context, wait, () =>
        Promise.all([sendInput(child, payload), output]),
      );
      if (status === 0) return stdout;
      const reason = stderr.split(/\r?\n/).at(-1);
      throw new KeysignError(
        'device',
        `ssh-keygen could not sign with the FIDO key in ${origin.label}: ${reason}`,
        'plug the key in, and touch it when it blinks',
      );
    } finally {
      child.stop();
    }
  }
  return {
    publicKey,
    hashes: ['sha256'],
    sign: () => Promise.reject(new KeysignError('key-unusable', 'a FIDO key file can only make whole SSH signatures')),
    signSshPayload: (payload, { namespace, hash }) =>
      withKeyFile(data, origin, (path) =>
        runSshKeygen(['-q', '-Y', 'sign', '-n', namespace, '-f', path, `-Ohashalg=${hash}`], payload),
      ),
  };
}
