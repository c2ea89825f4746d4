// The private half of OpenPGP's composite keys: EdDSA's seed, and then ML-DSA's. See draft-ietf-openpgp-pqc.

import { randomBytes, sign } from 'node:crypto';
import { COMPOSITES, EDWARDS, type OpenPgpCompositeType } from '../algorithms.js';
import { newPrivateKey } from '../new-key.js';
import { onFirstUse, scalarPrivateKey } from '../private-key.js';
import { type CompositeKey, compositeKey, halvesOf } from '../public-key.js';
import type { Signer } from '../signer.js';
import { loadMlDsa, SEED_BYTES } from './ml-dsa.js';

export function seedsLength({ type }: CompositeKey): number {
  return EDWARDS[COMPOSITES[type].edwards].bytes + SEED_BYTES;
}

/** `unlock` gives the seeds, and runs at the first signature. */
export function openPgpCompositeSigner(publicKey: CompositeKey, unlock: () => Promise<Buffer>): Signer {
  const open = onFirstUse(unlock);
  return {
    publicKey,
    hashes: [],
    async sign(request) {
      const seeds = await open();
      const digest = await request.bytes();
      const edwards = scalarPrivateKey(halvesOf(publicKey).edwards, seeds.subarray(0, -SEED_BYTES));
      const mlDsa = loadMlDsa(COMPOSITES[publicKey.type].level);
      return Buffer.concat([sign(null, digest, edwards), mlDsa.sign(seeds.subarray(-SEED_BYTES), digest)]);
    },
  };
}

export function generateOpenPgpComposite(type: OpenPgpCompositeType): { publicKey: CompositeKey; seeds: Buffer } {
  const { level, edwards } = COMPOSITES[type];
  const seed = randomBytes(SEED_BYTES);
  const { d = '', x = '' } = newPrivateKey(edwards).export({ format: 'jwk' });
  return {
    publicKey: compositeKey(type, Buffer.concat([Buffer.from(x, 'base64url'), loadMlDsa(level).publicKeyOf(seed)])),
    seeds: Buffer.concat([Buffer.from(d, 'base64url'), seed]),
  };
}
