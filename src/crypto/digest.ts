import { createHash, hash as hashOnce } from 'node:crypto';
import type { HashName } from './algorithms.js';

export function digestOf(hash: HashName, ...parts: (Uint8Array | string)[]): Buffer {
  // A long history hashes several values a commit, and a Hash object or a Buffer result costs more than the hashing.
  if (parts.length === 1 && parts[0]) return Buffer.from(hashOnce(hash, parts[0], 'hex'), 'hex');
  const state = createHash(hash);
  for (const part of parts) state.update(part);
  return state.digest();
}
