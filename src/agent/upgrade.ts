// Whether the agent still is the keysign that a direct call would run.
import { realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Context } from '../host/context.js';
import { configDirectory } from '../host/files/paths.js';
import { isVisibleFile, readFileWithin, statIfVisible } from '../host/files/reading.js';
import { targetOf } from '../host/launcher/installation.js';
import { placeIn } from '../host/launcher/start-script.js';
import { KEY_FILE_LIMIT } from '../limits.js';

const LAUNCHER_INTERVAL_MS = 1000;

/** It changes with every install or build. npm gives all files one modification time, so that would not do. */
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

  /** pnpm leaves the old copy in place, and only the caller's launcher shows that there is a new one. */
  isPassedBy(caller: Context): boolean {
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
