import { hasCode, KeysignError } from '../errors.js';
import { type Secret, type SecretRequest, wrongSecret } from '../host/prompt/secrets.js';

const NO_TRY_SPENT = 'no try spent';

/** Marks a device's failure that came before the secret was sent, or after it was accepted. */
export function spendingNoTry<T>(error: T): T {
  return error instanceof KeysignError ? Object.assign(error, { cause: NO_TRY_SPENT }) : error;
}

/** Any other failure of a device that counts wrong secrets may have cost a try, whatever the device calls it. */
export function spentNoTry(error: KeysignError): boolean {
  return error.cause === NO_TRY_SPENT;
}

/**
 * The PIN or password of a device that counts wrong tries. Uses run one at a time. A secret that worked is not asked
 * for again, and one that failed is never sent again.
 */
export class DeviceSecret {
  readonly #request: SecretRequest;
  readonly #refused: Buffer[] = [];
  #accepted: Secret | null = null;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(request: SecretRequest) {
    this.#request = request;
  }

  /** `send` throws an error with the code `wrong-passphrase` when the device refuses the secret. */
  use<T>(obtain: () => Promise<Secret>, send: (secret: Secret) => Promise<T>): Promise<T> {
    const result = this.#turn.then(() => this.#use(obtain, send));
    this.#turn = result.catch(() => {});
    return result;
  }

  async #use<T>(obtain: () => Promise<Secret>, send: (secret: Secret) => Promise<T>): Promise<T> {
    const secret = this.#accepted ?? (await obtain());
    if (this.#refused.some((value) => value.equals(secret.value)))
      throw wrongSecret(this.#request, secret, 'it was refused before, so it was not sent again');
    try {
      const result = await send(secret);
      this.#accepted = { value: secret.value, origin: secret.origin ?? 'an earlier answer' };
      await secret.settle?.(true);
      return result;
    } catch (error) {
      if (!hasCode(error, 'wrong-passphrase')) throw error;
      this.#accepted = null;
      this.#refused.push(secret.value);
      await secret.settle?.(false);
      throw wrongSecret(this.#request, secret, ...error.hints);
    }
  }
}
