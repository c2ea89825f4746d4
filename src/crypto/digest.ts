// Digests. One of Node's hash objects is a stream, and making it costs more than hashing a commit does.
import { createHash, type Hash, hash as hashOnce } from 'node:crypto';
import { joinBytes } from '../encoding/bytes.js';
import type { Sink } from '../host/payload.js';
import { KIB } from '../limits.js';
import type { HashName } from './algorithms.js';

/** Up to here, data is gathered and then hashed at once. */
const SHORT_BYTES = 16 * KIB;

export function digestOf(hash: HashName, ...parts: (Uint8Array | string)[]): Buffer {
  // Through text, as a buffer with memory of its own costs as much again.
  if (parts.length === 1 && parts[0]) return Buffer.from(hashOnce(hash, parts[0], 'hex'), 'hex');
  const state = createHash(hash);
  for (const part of parts) state.update(part);
  return state.digest();
}

export interface Digest extends Sink {
  /** Call it once, after all the data. */
  digest(): Buffer;
}

/** For data of any size. */
export function startDigest(hash: HashName): Digest {
  const gathered: Uint8Array[] = [];
  let size = 0;
  let state: Hash | undefined;
  return {
    update(chunk) {
      size += chunk.length;
      if (size <= SHORT_BYTES) return gathered.push(joinBytes([chunk]));
      state ??= createHash(hash).update(joinBytes(gathered));
      return state.update(chunk);
    },
    digest: () => state?.digest() ?? digestOf(hash, joinBytes(gathered)),
  };
}
