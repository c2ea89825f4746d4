// Starting git costs more than a signature, so the agent keeps git's answers about settings. Each call reads the files
// behind them again, and any difference has git asked anew.
import { listQuestion } from '../git/list-settings.js';
import { PATH_QUESTIONS } from '../git/repository.js';
import { gitEnvironment } from '../git/run.js';
import type { ChildResult, Context } from '../host/context.js';
import { runGitAside } from './git.js';
import { type SettingsWatch, watchSettings } from './settings-watch.js';

const KEPT_QUESTIONS = [listQuestion('scope'), PATH_QUESTIONS.workTree, PATH_QUESTIONS.gitDirectory].map((args) =>
  args.join(' '),
);
/** These change from commit to commit, and bear on none of those questions. */
const UNRELATED = /^GIT_(AUTHOR_|COMMITTER_|REFLOG_ACTION$|INDEX_FILE$)/;
const MAX_PLACES = 64;
/** For what no file shows, such as an upgrade of git. */
const MAX_AGE_MS = 10_000;

/** A directory and an environment that git has been asked in. */
interface CachedLocation {
  readonly since: number;
  /** Undefined until a second call has come from there; null until it is ready, and where there can be none. */
  watch?: SettingsWatch | null;
  readonly answers: Map<string, ChildResult | null>;
}

export class GitAnswers {
  readonly #places = new Map<string, CachedLocation>();

  /** Answers `args` for the caller's directory and environment, and asks git only if it must. */
  async answer(context: Context, args: readonly string[]): Promise<ChildResult | null> {
    const question = args.join(' ');
    const place = KEPT_QUESTIONS.includes(question) ? this.#watchedPlace(context) : null;
    const known = place?.answers.get(question);
    if (known) return known;
    const answer = await runGitAside(context, args);
    if (answer?.status !== null && place?.watch?.isUnchanged()) place.answers.set(question, answer);
    return answer;
  }

  /** Finding the files takes git a while. No call waits for that, and a lone one does not cause it. */
  #watchedPlace(context: Context): CachedLocation | null {
    const env = Object.entries(gitEnvironment(context)).filter(([name]) => !UNRELATED.test(name));
    const key = JSON.stringify([context.cwd, env]);
    const place = this.#places.get(key);
    if (!place || performance.now() - place.since >= MAX_AGE_MS || place.watch?.isUnchanged() === false) {
      if (this.#places.size === MAX_PLACES) this.#places.clear();
      this.#places.set(key, { since: performance.now(), answers: new Map() });
      return null;
    }
    if (place.watch === undefined) {
      place.watch = null;
      watchSettings(context).then((watch) => {
        place.watch = watch;
      });
    }
    return place.watch ? place : null;
  }

  /** Settings can hold a PIN, so none outstays its use. */
  sweep(): void {
    for (const [key, { since }] of this.#places) if (performance.now() - since >= MAX_AGE_MS) this.#places.delete(key);
  }
}
