// A FIDO key file holds only a handle for the authenticator. keysign does not speak USB, so ssh-keygen does the signing.
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { PublicKey } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { sshFingerprint } from '../../crypto/ssh/key.js';
import { encodeArmor } from '../../encoding/armor.js';
import { KeysignError } from '../../errors.js';
import { childEnvironment, DELEGATED, gatherOutput, startChild } from '../../host/children/child.js';
import type { Context } from '../../host/context.js';
import { ATTENDED, withDeadline } from '../../host/deadline.js';
import { readFileWithin, statIfVisible } from '../../host/files/reading.js';
import { appendToFile, createFile } from '../../host/files/writing.js';
import { chunksOf, type Payload } from '../../host/payload.js';
import { openSshPromptVariables } from '../../host/prompt/prompt.js';
import { alert } from '../../host/report.js';
import { KEY_FILE_LIMIT, SIGNATURE_LIMIT } from '../../limits.js';
import type { KeyOrigin } from '../holding.js';

async function inPrivateDirectory<T>(use: (directory: string) => Promise<T>): Promise<T> {
  const { tmpdir } = await import('node:os');
  const directory = mkdtempSync(join(tmpdir(), 'keysign-'));
  try {
    return await use(directory);
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}

/** ssh-keygen gets the user's own file if it can read that, and else a clean copy in `directory`. */
function keyFileFor(data: Buffer, { path }: KeyOrigin, directory: string): string {
  const clean = encodeArmor('OPENSSH PRIVATE KEY', data, { width: 70 });
  if (path && statIfVisible(path)?.isFile() && readFileWithin(path, KEY_FILE_LIMIT).toString() === clean) return path;
  createFile(join(directory, 'key'), clean, 0o600);
  return join(directory, 'key');
}

/**
 * With no terminal and no askpass, ssh-keygen reads the PIN from stdin. Were the payload there, its first line would
 * cost one of the tries after which the authenticator erases its keys.
 */
async function payloadFileFor(payload: Payload, directory: string): Promise<string> {
  const path = join(directory, 'data');
  createFile(path, '', 0o600);
  for await (const chunk of chunksOf(payload)) appendToFile(path, chunk);
  return path;
}

/** ssh-keygen has one exit code for every failure, and the same words for a wrong PIN as for a wrong passphrase. */
function explainFailure({ label }: KeyOrigin, stderr: string, couldAsk: boolean): KeysignError {
  const reason = stderr.split(/\r?\n/).at(-1) ?? '';
  const failed = `ssh-keygen could not sign with the FIDO key in ${label}: ${reason}`;
  if (!reason.includes('incorrect passphrase'))
    return new KeysignError('device', failed, 'plug the key in, and touch it when it blinks');
  if (couldAsk)
    return new KeysignError(
      'wrong-passphrase',
      `wrong passphrase or PIN for the FIDO key in ${label}`,
      'the key counts wrong PINs, so keysign does not try again',
    );
  return new KeysignError(
    'no-passphrase',
    `the FIDO key in ${label} needs a passphrase or a PIN, and there is no way to ask for it`,
    'run this in a terminal, or set SSH_ASKPASS with SSH_ASKPASS_REQUIRE=force',
  );
}

export function fidoSigner(context: Context, publicKey: PublicKey, data: Buffer, origin: KeyOrigin): Signer {
  function requireSshKeygen(): void {
    if (context.env[DELEGATED])
      throw new KeysignError(
        'device',
        "a FIDO key needs OpenSSH's ssh-keygen, and the one on PATH is keysign",
        "put the real one first on PATH; only git's settings need to name keysign",
      );
  }

  async function runSshKeygen(args: string[]): Promise<void> {
    alert(context, `signing with FIDO key ${sshFingerprint(publicKey)}: touch it if it blinks`);
    const asking = openSshPromptVariables(context);
    const env = { ...childEnvironment(context), ...asking, [DELEGATED]: '1' };
    const child = await startChild(context, 'ssh-keygen', args, env);
    try {
      child.process.stdin.end();
      // Twice the usual time: there may be a passphrase and a PIN to type as well.
      const wait = { on: 'ssh-keygen', seconds: 2 * ATTENDED, hint: 'touch the key when it blinks' };
      const { status, stderr } = await withDeadline(context, wait, () => gatherOutput(child));
      if (status !== 0) throw explainFailure(origin, stderr, asking !== null);
    } finally {
      child.stop();
    }
  }
  return {
    publicKey,
    hashes: ['sha256'],
    sign: () => Promise.reject(new KeysignError('key-unusable', 'a FIDO key file can only make whole SSH signatures')),
    stake: async () => ({ device: 'ssh-keygen, which signs with FIDO keys,', needsSecret: 'perhaps' }),
    async signSshPayload(payload, { namespace, hash }) {
      requireSshKeygen();
      return inPrivateDirectory(async (directory) => {
        const key = keyFileFor(data, origin, directory);
        const file = await payloadFileFor(payload, directory);
        await runSshKeygen(['-q', '-Y', 'sign', '-n', namespace, '-f', key, `-Ohashalg=${hash}`, file]);
        return readFileWithin(`${file}.sig`, SIGNATURE_LIMIT);
      });
    },
  };
}
