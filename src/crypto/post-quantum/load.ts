// The one way to check a post-quantum SSH signature. Its code loads only when such a key is met.
import type { Checker } from '../verifier.js';

export async function postQuantumChecker(): Promise<Checker> {
  return (await import('./composite.js')).compositeChecker();
}
