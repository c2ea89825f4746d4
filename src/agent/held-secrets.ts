// The opened keys and the PINs that the agent holds, in memory only.
import type { SecretLifetime } from './secret-lifetime.js';

interface HeldSecret {
  readonly secret: Buffer;
  readonly since: number;
  /** The secret's lifetime, counted from `since`. It can only shrink. */
  seconds: number;
  readonly lifetime: SecretLifetime | null;
  /** Handed out for a device, and not yet known to have worked. */
  lent: boolean;
}

export class HeldSecrets {
  readonly #entries = new Map<string, HeldSecret>();
  #wasCutShort = false;

  /** Whether a lowered setting has ever shortened a secret's time. */
  get wasCutShort(): boolean {
    return this.#wasCutShort;
  }

  get size(): number {
    return this.#entries.size;
  }

  /** With `once`, nobody else gets it until it is given back: a wrong PIN must not be sent twice. */
  recall(binding: string, seconds: number, once: boolean): string | undefined {
    this.sweep();
    const entry = this.#entries.get(binding);
    if (!entry || entry.lent) return undefined;
    if (Date.now() - entry.since >= seconds * 1000) {
      this.#wasCutShort = true;
      this.drop(binding);
      return undefined;
    }
    entry.lent = once;
    return entry.secret.toString('hex');
  }

  /**
   * Makes a lent secret available again. That neither restores one that has expired meanwhile nor extends its lifetime.
   */
  giveBack(binding: string): void {
    const entry = this.#entries.get(binding);
    if (entry) entry.lent = false;
  }

  keep(binding: string, seconds: number, hex: string, lifetime: SecretLifetime | null): void {
    this.drop(binding);
    this.#entries.set(binding, {
      secret: Buffer.alloc(hex.length / 2, hex, 'hex'),
      since: Date.now(),
      seconds,
      lifetime,
      lent: false,
    });
  }

  drop(binding: string): void {
    this.#entries.get(binding)?.secret.fill(0);
    this.#entries.delete(binding);
  }

  /**
   * Drops expired secrets. It uses the wall clock, so that time asleep counts, and also drops them if the clock was set
   * back.
   */
  sweep(): void {
    for (const [binding, { since, seconds }] of this.#entries)
      if (Date.now() < since || Date.now() - since >= seconds * 1000) this.drop(binding);
  }

  /** Wipes what the settings no longer allow. */
  async review(): Promise<void> {
    const shorten = async (entry: HeldSecret): Promise<void> => {
      const allowed = (await entry.lifetime?.seconds()) ?? entry.seconds;
      this.#wasCutShort ||= allowed < entry.seconds;
      entry.seconds = Math.min(entry.seconds, allowed);
      this.sweep();
    };
    await Promise.all([...this.#entries.values()].map(shorten));
  }

  clear(): void {
    for (const binding of this.#entries.keys()) this.drop(binding);
  }
}
