// Follows `keysign.cacheSeconds` in the directory where a secret was typed, so that lowering the setting ends the
// secret without waiting for another call.
import { listSettings } from '../git/list-settings.js';
import { Settings } from '../git/settings.js';
import type { Context } from '../host/context.js';
import { QUICK } from '../host/deadline.js';
import { statIfVisible } from '../host/files/reading.js';
import type { CallerLocation } from './frames.js';
import { runGitAside } from './git.js';
import { cacheSeconds } from './remembered.js';
import { type SettingsWatch, watchSettings } from './settings-watch.js';

/** How often git is asked where its files cannot be watched. */
const UNWATCHED_MS = 10_000;

export class SecretLifetime {
  readonly #context: Context;
  #watch: SettingsWatch | undefined;
  #seconds = 0;
  #reading: Promise<number> | undefined;

  constructor(own: Context, place: CallerLocation) {
    this.#context = { ...own, ...place };
  }

  /** The setting's current value, or 0 if the settings cannot be read. */
  async seconds(): Promise<number> {
    if (!this.#reading && this.#watch?.isUnchanged()) return this.#seconds;
    this.#reading ??= this.#read().catch(() => 0);
    this.#seconds = await this.#reading;
    this.#reading = undefined;
    return this.#seconds;
  }

  async #read(): Promise<number> {
    // A work tree may be removed, and the user's own settings then decide.
    const context = { ...this.#context, cwd: statIfVisible(this.#context.cwd) ? this.#context.cwd : '/' };
    const end = performance.now() + UNWATCHED_MS;
    this.#watch = (await watchSettings(context)) ?? { isUnchanged: () => performance.now() < end };
    const signal = AbortSignal.timeout(QUICK * 1000);
    const listed = await listSettings({ ...context, signal }, 'scope', runGitAside);
    return cacheSeconds(Settings.known(context, listed?.map(({ entry }) => entry) ?? []));
  }
}
