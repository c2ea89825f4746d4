// Turns a format's request for a signature into the token helper's. The hash must be chosen before any login, although
// most tokens show what a private key allows only after one.
import { createHash } from 'node:crypto';
import type { HashName } from '../../crypto/algorithms.js';
import type { PublicKey } from '../../crypto/public-key.js';
import type { SignRequest } from '../../crypto/signer.js';
import { Recorder } from '../../host/payload.js';
import { MIB } from '../../limits.js';
import { namedHashes, PLAIN, TOKEN_HASHES } from './mechanisms.js';
import type { ToSign } from './messages.js';
import type { TokenKey } from './objects.js';
import type { TokenUri } from './uri.js';

const MAX_MESSAGE_BYTES = MIB;

export function hashesOf({ publicKey, objects }: TokenKey, uri: TokenUri): readonly HashName[] {
  const given = TOKEN_HASHES.filter((hash) => hash === uri['x-hash']);
  if (given.length > 0) return given;
  const { mechanisms } = objects.find(({ type }) => type === 'private') ?? objects[0];
  const type = publicKey.type === 'rsa' ? 'rsa' : 'ecdsa';
  // ECDSA cannot tell which hash made a digest. RSA can, and a key that names one hash may refuse the others.
  const named = type === 'ecdsa' && mechanisms?.includes(PLAIN.ecdsa) ? [] : namedHashes(type, mechanisms);
  return named.length > 0 ? named : TOKEN_HASHES;
}

/** The message can be read only once, so a short one is kept for a key that must hash it itself. */
export async function toSign(key: PublicKey, request: SignRequest): Promise<ToSign> {
  const { hash } = request;
  if (!hash) return { type: 'eddsa', message: await request.bytes() };
  const [state, recorder] = [createHash(hash), new Recorder(MAX_MESSAGE_BYTES)];
  await request.writeTo({
    update(chunk) {
      state.update(chunk);
      recorder.update(chunk);
    },
  });
  const message = recorder.overflowed ? null : recorder.bytes();
  return { type: key.type === 'rsa' ? 'rsa' : 'ecdsa', hash, digest: state.digest(), message };
}
