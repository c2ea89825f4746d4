import { createHash, hash as hashOnce } from 'node:crypto';
import type { HashName } from './algorithms.js';

export function digestOf(hash: HashName, ...parts: (Uint8Array | string)[]): Buffer {
  // A history hashes several values for each commit. A hash object, or a result as a Buffer, costs more than the hashing.
  if (parts.length === 1 && parts[0]) return Buffer.from(hashOnce(hash, parts[0], 'hex'), 'hex');
  const state = createHash(hash);
  for (const part of parts) state.update(part);
  return state.digest();
}
