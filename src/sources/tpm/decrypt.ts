// Decrypts with a key in the TPM. RSA is used raw, so that the TPM never judges the padding.

import { ALG, ATTRIBUTE, sized, TpmReader, words } from '../../crypto/tpm/structures.js';
import { widened } from '../../encoding/bytes.js';
import { KeysignError } from '../../errors.js';
import type { KeyAccess, KeyWork, TpmKey } from './access.js';
import { COMMAND } from './replies.js';

function rawRsa(input: Buffer): KeyWork {
  const parts = [sized(input), words(ALG.null), sized()];
  return async (tpm, object, authorization) =>
    widened(await tpm.askSecret(COMMAND.rsaDecrypt, object, authorization, parts), input.length);
}

function sharedSecret(point: Buffer): KeyWork {
  const length = (point.length - 1) / 2;
  const parts = [sized(sized(point.subarray(1, -length)), sized(point.subarray(-length)))];
  return async (tpm, object, authorization) => {
    const shared = await tpm.askSecret(COMMAND.ecdhZGen, object, authorization, parts);
    return widened(new TpmReader(shared, 'its reply').sized(), length);
  };
}

export async function decryptInTpm(
  { label, area }: TpmKey,
  access: KeyAccess,
  inputs: readonly Buffer[],
): Promise<Buffer[]> {
  const isRsa = area.type === ALG.rsa;
  const isAllowed = Boolean(area.attributes & ATTRIBUTE.decrypt);
  if (!isAllowed || (area.scheme && area.scheme.algorithm !== ALG.ecdh))
    throw new KeysignError(
      'key-unusable',
      `${label} is a TPM key that is ${isAllowed ? 'bound to one scheme, which keysign does not use' : 'not allowed to decrypt'}`,
      'to make one that can decrypt, run: keysign key generate --tpm --decrypt FILE',
    );
  const results: Buffer[] = [];
  // A password that has worked is not asked for again, and the first wrong one ends this.
  for (const input of inputs) results.push(await access.use(isRsa ? rawRsa(input) : sharedSecret(input)));
  return results;
}
