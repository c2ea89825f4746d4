// Has a credential ready for each request, and fetches no more of them than it must.
import type { Context, Remembered } from '../../host/context.js';
import type { CloudCredential, CloudLogin } from './login.js';
import type { Service, ServiceFailure } from './service.js';

/** A credential must outlive the request that it is sent with, by the service's clock too. */
const MARGIN_SECONDS = 60;

export interface LoggedInResult<T> {
  readonly result: T | ServiceFailure;
  readonly login: CloudLogin;
}

export function isFailure<T extends object>(result: T | ServiceFailure): result is ServiceFailure {
  return 'refused' in result;
}

function blamesCredential<T extends object>(result: T | ServiceFailure): boolean {
  return isFailure(result) && (result.refused === 'expired' || result.refused === 'rejected');
}

export class CloudSession {
  readonly #context: Context;
  readonly #service: Service;
  #last: { readonly binding: string; readonly credential: CloudCredential } | undefined;

  constructor(context: Context, service: Service) {
    this.#context = context;
    this.#service = service;
  }

  #lasts({ expires }: CloudCredential): boolean {
    return expires === null || expires > this.#context.clock.now() + MARGIN_SECONDS;
  }

  async #memory(binding: string): Promise<Remembered | null> {
    return (await this.#context.remembered?.(this.#context, binding)) ?? null;
  }

  async #known(binding: string): Promise<CloudCredential | null> {
    if (this.#last?.binding === binding && this.#lasts(this.#last.credential)) return this.#last.credential;
    const memory = await this.#memory(binding);
    const recalled = await memory?.recall(false);
    if (!recalled) return null;
    const credential: CloudCredential = JSON.parse(recalled.toString());
    if (this.#lasts(credential)) return credential;
    await memory?.drop();
    return null;
  }

  /**
   * Runs `work` with a credential. If one that was fetched earlier is rejected, a new one is fetched and tried, once.
   */
  async use<T extends object>(
    work: (credential: CloudCredential) => Promise<T | ServiceFailure>,
  ): Promise<LoggedInResult<T>> {
    const login = this.#service.login();
    if (typeof login.credential !== 'function') return { result: await work(login.credential), login };

    const binding = JSON.stringify(['cloud credential', this.#service.title, login.origin, ...login.madeFrom]);
    const known = await this.#known(binding);
    if (known) {
      this.#last = { binding, credential: known };
      const result = await work(known);
      if (!blamesCredential(result)) return { result, login };
      this.#last = undefined;
      await (await this.#memory(binding))?.drop();
    }
    const credential = await login.credential();
    const result = await work(credential);
    if (!blamesCredential(result) && this.#lasts(credential)) {
      this.#last = { binding, credential };
      await (await this.#memory(binding))?.keep(Buffer.from(JSON.stringify(credential)), 'fetched');
    }
    return { result, login };
  }
}
