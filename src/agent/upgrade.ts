// Notices that keysign was upgraded, so that the agent does not go on serving calls with the old code.
import { realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Context } from '../host/context.js';
import { configDirectory } from '../host/files/paths.js';
import { isVisibleFile, readFileWithin, statIfVisible } from '../host/files/reading.js';
import { targetOf } from '../host/launcher/installation.js';
import { placeIn } from '../host/launcher/start-script.js';
import { KEY_FILE_LIMIT } from '../limits.js';

const LAUNCHER_INTERVAL_MS = 1000;

/**
 * A value that changes with every install or build. The modification time would not do: npm gives all files the same.
 */
function stampOf(startedAs: string): string {
  const stats = statIfVisible(`${dirname(realpathSync.native(startedAs))}/../dist/program/main.cjs`);
  return `${stats?.ino} ${stats?.ctimeMs}`;
}

export class UpgradeWatch {
  readonly #startedAs: string;
  readonly #stamp: string;
  #nextLook = 0;

  constructor(startedAs: string) {
    this.#startedAs = startedAs;
    this.#stamp = stampOf(startedAs);
  }

  /** It throws if the script is gone. */
  isReplaced(): boolean {
    return stampOf(this.#startedAs) !== this.#stamp;
  }

  /**
   * Whether the caller's launcher names another copy of keysign. pnpm leaves the old copy in place, so only this shows
   * it.
   */
  isSupersededFor(caller: Context): boolean {
    if (performance.now() < this.#nextLook) return false;
    this.#nextLook = performance.now() + LAUNCHER_INTERVAL_MS;
    try {
      const launcher = join(configDirectory(caller), 'launcher');
      const named = statIfVisible(launcher)?.isFile()
        ? placeIn(readFileWithin(launcher, KEY_FILE_LIMIT).toString(), 'script')
        : '';
      return isVisibleFile(named) && targetOf(named) !== caller.self[1];
    } catch {
      return false;
    }
  }
}
