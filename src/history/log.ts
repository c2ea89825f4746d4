// Verdicts over a history, each judged at its signing time so that history outlives a key.

import type { Lookup } from '../git/lookup.js';
import { type GitObject, ObjectReader, streamCommits } from '../git/objects.js';
import { readRefs } from '../git/refs.js';
import { loadPersonalTrust } from '../operations/personal-trust.js';
import { configuredMinimumLevel, type TrustPaths } from '../trust/load.js';
import type { Judgement } from '../trust/verdict.js';
import type { Finding } from './finding.js';
import { Guard, presentRoots } from './guard.js';
import { Judge } from './judge.js';
import { findForAudit } from './policy/branch.js';
import { namedTags } from './revisions.js';
import { readRules } from './rules/settings.js';

/**
 * With signers in the repository, a commit's verdict depends on all that lies between it and the root, whether or not
 * that is shown.
 */
async function verdictsByPolicy(
  lookup: Lookup,
  paths: TrustPaths,
  args: readonly string[],
): Promise<Map<string, Judgement>> {
  const verdicts = new Map<string, Judgement>();
  if (paths.signers || (await lookup.settings.get('keysign.policyRef')) === null) return verdicts;
  const { context } = lookup;
  const rules = await readRules(lookup.settings);
  const objects = await ObjectReader.for(lookup, { mayFetch: true });
  try {
    await presentRoots(context, objects, rules, false);
    const tags = await namedTags(context, objects, args);
    const heads = tags.flatMap(({ commit }) => commit ?? []);
    for await (const batch of streamCommits(context, args)) for (const { id } of batch) heads.push(id);
    const branch = await findForAudit(lookup, rules.policyRef ?? '', await readRefs(context));
    const standard = { validNow: false, refuseWeak: false, requireIdentity: false };
    const guard = await Guard.open(lookup, { rules, objects, paths, policy: { branch, heads }, ...standard });
    for await (const findings of guard.commits([], heads))
      for (const { object, judgement } of findings) verdicts.set(object.id, { ...judgement, evidence: null });
    for (const { layers, commit } of tags)
      for (const layer of layers)
        verdicts.set(layer.id, await guard.authority.signature(layer, commit ? [commit] : []));
  } finally {
    await objects.close();
  }
  return verdicts;
}

/** The tags that the arguments name, then the commits. `warn` hears of trust entries that could not be read. */
export async function* logHistory(
  lookup: Lookup,
  paths: TrustPaths,
  revisions: readonly string[],
  warn: (problems: readonly string[]) => void,
): AsyncGenerator<Finding[]> {
  const { context, settings } = lookup;
  const args = ['--default', 'HEAD', ...revisions];
  const trust = await loadPersonalTrust(lookup, paths);
  warn(trust.problems);
  const minimumLevel = await configuredMinimumLevel(settings);
  const judge = new Judge({
    now: context.clock.now(),
    validNow: false,
    requireIdentity: false,
    refuseWeak: false,
    minimumLevel,
  });
  const byPolicy = await verdictsByPolicy(lookup, paths, args);

  const objects = new ObjectReader(context);
  const tags = await namedTags(context, objects, revisions).finally(() => objects.close());
  const layers = new Map(tags.flatMap((tip) => tip.layers).map((layer) => [layer.id, layer]));
  async function findings(batch: Iterable<GitObject>): Promise<Finding[]> {
    const found: Finding[] = [];
    for (const object of batch) {
      const judged = byPolicy.get(object.id) ?? judge.object(object, trust);
      found.push({ object, judgement: judged instanceof Promise ? await judged : judged });
    }
    return found;
  }
  yield await findings(layers.values());
  for await (const batch of streamCommits(context, args)) yield await findings(batch);
}
