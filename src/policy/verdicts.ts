// The verdicts that `log` shows where the signers are kept in the repository.
import type { Lookup } from '../git/lookup.js';
import { ObjectReader, streamCommits } from '../git/objects.js';
import { readRefs } from '../git/refs.js';
import { CommitMap } from '../history/commit-map.js';
import type { KnownVerdicts } from '../history/log.js';
import { namedTags } from '../history/revisions.js';
import { parentsIn } from '../history/signed-object.js';
import type { Context } from '../host/context.js';
import type { TrustPaths } from '../trust/load.js';
import type { Trust } from '../trust/trust.js';
import { type FullVerdict, toVerdict } from '../trust/verdict.js';
import { findForAudit } from './branch.js';
import { Inspector, presentRoots } from './inspector.js';
import { readGuardSettings } from './settings.js';

/** Some of the commits that the arguments name, of which all the others are ancestors. */
async function headsOf(context: Context, args: readonly string[]): Promise<string[]> {
  const heads: string[] = [];
  const reached = new Set<string>();
  for await (const batch of streamCommits(context, args))
    for (const { id, data } of batch) {
      if (!reached.delete(id)) heads.push(id);
      for (const parent of parentsIn(data)) reached.add(parent);
    }
  return heads;
}

/** Equal verdicts share one object, so that a long history takes little memory. */
class Verdicts implements KnownVerdicts {
  readonly #byId = new CommitMap<FullVerdict>();
  readonly #distinct = new Map<string, FullVerdict>();

  get(id: string): FullVerdict | undefined {
    return this.#byId.get(id);
  }

  set(id: string, verdict: FullVerdict): void {
    const plain = { ...toVerdict(verdict), cause: verdict.cause };
    const text = JSON.stringify(plain);
    const shared = this.#distinct.get(text) ?? { ...plain, details: null };
    this.#distinct.set(text, shared);
    this.#byId.set(id, shared);
  }
}

async function withLaterRevocation(verdict: FullVerdict, newest: readonly Trust[]): Promise<FullVerdict> {
  let marked = verdict;
  for (const trust of verdict.status === 'good' ? newest : []) marked = await trust.markIfRevoked(marked);
  return marked;
}

/**
 * With signers in the repository, a commit's verdict depends on all that lies between it and the root, whether or not
 * that is shown.
 */
export async function verdictsByPolicy(
  lookup: Lookup,
  paths: TrustPaths,
  args: readonly string[],
): Promise<KnownVerdicts | null> {
  if (paths.signers || (await lookup.settings.get('keysign.policyRef')) === null) return null;
  const verdicts = new Verdicts();
  const { context } = lookup;
  const settings = await readGuardSettings(lookup.settings);
  const objects = await ObjectReader.for(lookup, { mayFetch: true });
  try {
    await presentRoots(context, objects, settings, false);
    const tags = await namedTags(context, objects, args);
    const heads = [...tags.flatMap(({ commit }) => commit ?? []), ...(await headsOf(context, args))];
    const branch = await findForAudit(lookup, settings.policyRef ?? '', await readRefs(context));
    const inspector = await Inspector.open(lookup, { settings, objects, paths, branch, heads, purpose: 'report' });
    const newest = (await inspector.unsealed?.newestSigners()) ?? [];
    for await (const findings of inspector.commits([], heads))
      for (const { object, verdict } of findings) verdicts.set(object.id, await withLaterRevocation(verdict, newest));
    for (const { layers, commit } of tags)
      for (const layer of layers) {
        const verdict = await inspector.authority.signature(layer, commit ? [commit] : []);
        verdicts.set(layer.id, await withLaterRevocation(verdict, newest));
      }
  } finally {
    await objects.close();
  }
  return verdicts;
}
