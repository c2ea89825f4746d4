// Starting git costs more than a signature, so the agent caches git's answers about settings. Each call rereads the
// files behind those answers, and git is asked again if any has changed.
import { listQuestion } from '../git/list-settings.js';
import { PATH_QUESTIONS } from '../git/repository.js';
import { gitEnvironment } from '../git/run.js';
import type { ChildResult, Context } from '../host/context.js';
import { runGitAside } from './git.js';
import { type SettingsWatch, watchSettings } from './settings-watch.js';

const CACHED_QUESTIONS = [listQuestion('scope'), PATH_QUESTIONS.workTree, PATH_QUESTIONS.gitDirectory].map((args) =>
  args.join(' '),
);
/** These variables change from commit to commit, and affect none of the cached answers. */
const UNRELATED = /^GIT_(AUTHOR_|COMMITTER_|REFLOG_ACTION$|INDEX_FILE$)/;
const MAX_LOCATIONS = 64;
/** Answers expire anyway, to catch changes that no watched file shows, such as an upgrade of git. */
const MAX_AGE_MS = 10_000;

/** A directory and an environment that git has been asked in. */
interface CachedLocation {
  readonly since: number;
  /**
   * Undefined until a second call comes from this location. Null while it is being set up, or if the files cannot be
   * watched.
   */
  watch?: SettingsWatch | null;
  readonly answers: Map<string, ChildResult | null>;
}

export class GitAnswers {
  readonly #locations = new Map<string, CachedLocation>();

  /** Answers `args` for the caller's directory and environment, and asks git only if it must. */
  async answer(context: Context, args: readonly string[]): Promise<ChildResult | null> {
    const question = args.join(' ');
    const location = CACHED_QUESTIONS.includes(question) ? this.#watchedLocation(context) : null;
    const known = location?.answers.get(question);
    if (known) return known;
    const answer = await runGitAside(context, args);
    if (answer?.status !== null && location?.watch?.isUnchanged()) location.answers.set(question, answer);
    return answer;
  }

  /**
   * The cache entry for the caller, or null while its files are not watched. Finding the files to watch is slow, so
   * that starts only at the second call, in the background.
   */
  #watchedLocation(context: Context): CachedLocation | null {
    const env = Object.entries(gitEnvironment(context)).filter(([name]) => !UNRELATED.test(name));
    const key = JSON.stringify([context.cwd, env]);
    const location = this.#locations.get(key);
    if (!location || performance.now() - location.since >= MAX_AGE_MS || location.watch?.isUnchanged() === false) {
      if (this.#locations.size === MAX_LOCATIONS) this.#locations.clear();
      this.#locations.set(key, { since: performance.now(), answers: new Map() });
      return null;
    }
    if (location.watch === undefined) {
      location.watch = null;
      watchSettings(context).then((watch) => {
        location.watch = watch;
      });
    }
    return location.watch ? location : null;
  }

  /** Drops expired answers without waiting for a call, because settings can hold a PIN. */
  sweep(): void {
    for (const [key, { since }] of this.#locations)
      if (performance.now() - since >= MAX_AGE_MS) this.#locations.delete(key);
  }
}
