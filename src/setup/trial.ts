// A signature that proves that a key works, and shows what verifying will say of it.
import type { Format, Signer } from '../crypto/signer.js';
import type { Context } from '../host/context.js';
import { signPayload } from '../operations/sign.js';
import { verifyEach } from '../operations/verify.js';
import type { Trust } from '../trust/trust.js';
import type { FullVerdict, TrustLevel } from '../trust/verdict.js';

/** It cannot pass for a commit or a tag, and it is never written anywhere. */
const PAYLOAD = Buffer.from('a trial signature by keysign\n');

export type Trial = (trust: Trust, email?: string, minimumLevel?: TrustLevel) => Promise<FullVerdict>;

export async function trialSignature(context: Context, signer: Signer, format: Format): Promise<Trial> {
  const { armored } = await signPayload(PAYLOAD, signer, { format, namespace: 'git', now: context.clock.now() });
  return async (trust, email, minimumLevel) =>
    (
      await verifyEach(PAYLOAD, Buffer.from(armored), trust, {
        now: context.clock.now(),
        namespace: 'git',
        email,
        minimumLevel,
      })
    )[0];
}
