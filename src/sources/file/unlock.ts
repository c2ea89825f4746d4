// Opens an encrypted key file. What the agent remembers is the opened key, not the passphrase, so the slow derivation
// runs once, and in the process that asked.
import type { Context } from '../../host/context.js';
import { givenSecret, obtainSecret, type SecretRequest, wrongSecret } from '../../host/prompt/secrets.js';

const PROMPTS_PER_FILE = 3;

/** Gives what was encrypted, or null for a wrong passphrase. */
export type Open = (passphrase: Buffer) => Promise<Buffer | null>;

export interface Lock {
  /** What an earlier call has opened; null if the agent does not have that. */
  readonly recalled: Buffer | null;
  /**
   * Asks for the passphrase, up to three times. Never use this on a device, which counts its tries. `alternative` is a
   * hint on how to do without the passphrase.
   */
  unlock(subject: string, open: Open, alternative?: string): Promise<Buffer>;
}

export async function lockOn(context: Context, encrypted: Uint8Array): Promise<Lock> {
  const binding = Buffer.concat([Buffer.from('opened\0'), encrypted]);
  const memory = givenSecret(context) ? null : await context.remembered?.(context, binding);
  return {
    recalled: (await memory?.recall(false)) ?? null,
    async unlock(subject, open, alternative) {
      // Deriving a key takes long by design, and would hold up the agent's other callers.
      context.resident?.handBack();
      for (let attempt = 1; ; attempt++) {
        const remark = attempt > 1 ? 'wrong, try again' : undefined;
        const request: SecretRequest = { kind: 'passphrase', subject, alternative, remark };
        const secret = await obtainSecret(context, request);
        const opened = await open(secret.value);
        if (opened) {
          await memory?.keep(opened);
          return opened;
        }
        if (secret.origin || attempt === PROMPTS_PER_FILE) throw wrongSecret(request, secret);
      }
    },
  };
}

export async function withPassphrase(
  context: Context,
  subject: string,
  encrypted: Uint8Array,
  open: Open,
  alternative?: string,
): Promise<Buffer> {
  const { recalled, unlock } = await lockOn(context, encrypted);
  return recalled ?? unlock(subject, open, alternative);
}
