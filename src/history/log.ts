// The verdicts for `keysign log`. Each is judged as of its signing time, so old commits stay good after a key expires.

import type { Lookup } from '../git/lookup.js';
import { type GitObject, ObjectReader, streamCommits } from '../git/objects.js';
import { loadPersonalTrust } from '../operations/personal-trust.js';
import { configuredMinimumLevel, type TrustInputs } from '../trust/load.js';
import type { FullVerdict } from '../trust/verdict.js';
import { workAhead } from './ahead.js';
import type { Finding } from './finding.js';
import { Judge, STANDARDS, type Submission } from './judge.js';
import { namedTags } from './revisions.js';

/** Verdicts that have been reached already, by object id. */
export interface KnownVerdicts {
  get(id: string): FullVerdict | undefined;
}

export interface LogRequest {
  readonly paths: TrustInputs;
  readonly revisions: readonly string[];
  /**
   * Given the arguments for `git rev-list`, returns the verdicts of the repository's policy, or null if it has none.
   * These replace what the trust files would say.
   */
  known(args: readonly string[]): Promise<KnownVerdicts | null>;
  /** Called with the entries of the trust files that could not be read. */
  warn(problems: readonly string[]): void;
}

/** Yields findings in batches: first on the tags that the arguments name, and then on the commits. */
export async function* logHistory(
  lookup: Lookup,
  { paths, revisions, known, warn }: LogRequest,
): AsyncGenerator<Finding[]> {
  const { context, settings } = lookup;
  const args = ['--default', 'HEAD', ...revisions];
  const trust = await loadPersonalTrust(lookup, paths);
  warn(trust.problems);
  const minimumLevel = await configuredMinimumLevel(settings);
  const judge = new Judge({ ...STANDARDS.report, now: context.clock.now(), minimumLevel });
  const byPolicy = await known(args);

  const objects = new ObjectReader(context);
  const tags = await namedTags(context, objects, revisions).finally(() => objects.close());
  const layers = new Map(tags.flatMap((tip) => tip.layers).map((layer) => [layer.id, layer]));
  async function findingsOn(batch: readonly GitObject[]): Promise<Finding[]> {
    const others = new Map<GitObject, Submission>(await judge.readAhead(batch.filter(({ id }) => !byPolicy?.get(id))));
    const found: Finding[] = [];
    for (const object of batch) {
      const verdict = byPolicy?.get(object.id) ?? (await (others.get(object) ?? judge.read(object)).under(trust));
      found.push({ object, verdict });
    }
    return found;
  }
  yield await findingsOn([...layers.values()]);
  yield* workAhead(context, streamCommits(context, args), findingsOn);
}
