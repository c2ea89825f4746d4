// The private half of an ML-DSA-44 and Ed25519 key: two seeds, in that order.

import { randomBytes, sign } from 'node:crypto';
import { malformed } from '../../errors.js';
import { newPrivateKey } from '../new-key.js';
import { onFirstUse, scalarPrivateKey } from '../private-key.js';
import { type CompositeKey, compositeKey, halvesOf } from '../public-key.js';
import type { Signer } from '../signer.js';
import { loadSshMlDsa, representative } from './composite.js';
import { SEED_BYTES } from './ml-dsa.js';

/** `unlock` gives the seeds, and runs at the first signature. */
export function compositeSigner(publicKey: CompositeKey, unlock: () => Buffer | Promise<Buffer>): Signer {
  const [open, load] = [onFirstUse(unlock), onFirstUse(loadSshMlDsa)];
  return {
    publicKey,
    hashes: [],
    async sign(request) {
      const seeds = await open();
      if (seeds.length !== 2 * SEED_BYTES) throw malformed('the private key is damaged');
      const signed = representative(await request.bytes());
      const edwards = scalarPrivateKey(halvesOf(publicKey).edwards, seeds.subarray(SEED_BYTES));
      const first = (await load()).sign(seeds.subarray(0, SEED_BYTES), signed);
      return Buffer.concat([first, sign(null, signed, edwards)]);
    },
  };
}

export function generateComposite(): { publicKey: CompositeKey; seeds: Buffer } {
  const seed = randomBytes(SEED_BYTES);
  const { d = '', x = '' } = newPrivateKey('ed25519').export({ format: 'jwk' });
  return {
    publicKey: compositeKey(
      'mldsa44-ed25519',
      Buffer.concat([loadSshMlDsa().publicKeyOf(seed), Buffer.from(x, 'base64url')]),
    ),
    seeds: Buffer.concat([seed, Buffer.from(d, 'base64url')]),
  };
}
