// Judges the signatures of a change's new commits, in one walk for all of its updates.
import { countCommits, excluding, listCommits } from '../git/rev-list.js';
import type { Finding } from '../history/finding.js';
import { CommitGraph } from '../history/graph.js';
import { peel } from '../history/tags.js';
import type { Inspector } from '../policy/inspector.js';
import { headsOf } from './change.js';
import type { Judging } from './judging.js';
import { Lines } from './lines.js';
import { vouchByMerges } from './vouching.js';

export interface NewCommits {
  readonly inspector: Inspector;
  readonly graph: CommitGraph;
  /** For each commit that is refused, or that descends from one: the finding on that one. */
  readonly tainted: ReadonlyMap<string, Finding>;
  /** The change's `admitted`, with the commits of those tags that count. */
  readonly admitted: ReadonlySet<string>;
  readonly lines: Lines;
}

/** The commits of the tags whose own signature is good. Those are checked only if a tag has a commit that is pushed. */
async function signedTagTargets({ context, objects, change }: Judging, inspector: Inspector): Promise<string[]> {
  const { admitted, tags = [] } = change;
  if (tags.length === 0) return [];
  const known = [...admitted, ...inspector.exempt];
  const [beyondBranches, beyondTags] = await Promise.all(
    [known, [...known, ...tags]].map((excluded) => countCommits(context, headsOf(change), excluded)),
  );
  const targets: string[] = [];
  for (const id of beyondBranches === beyondTags ? [] : new Set(tags)) {
    const { layers, commit } = await peel(objects, id, null);
    if (layers[0] && commit && (await inspector.authority.atSigningTime(layers[0])).status === 'good')
      targets.push(commit);
  }
  return targets;
}

async function commitsOnOtherBranches({ context, change }: Judging): Promise<Set<string>> {
  const tips = (await change.otherBranches?.()) ?? [];
  return new Set(await listCommits(context, [...tips, ...excluding(change.admitted)]));
}

/** Whether a signature that is judged as of now stands above the commit: that of a later commit, or of a tag. */
async function isBuiltOn({ change }: Judging, { authority }: Inspector, commit: string): Promise<boolean> {
  const tip = change.updates.find((update) => update.tip?.commit === commit)?.tip;
  if (!tip) return true;
  return tip.layers[0] !== undefined && (await authority.signature(tip.layers[0], [commit])).status === 'good';
}

/**
 * A server does not judge again what another branch has, so a retired key's past stays good there. A CI job cannot tell
 * when such a commit came, and has only its signer's word for the date. So it takes that word for a commit that another
 * branch has, but never for a tip, or for a change to the policy.
 */
async function excuseRetiredKey(judging: Judging, inspector: Inspector, finding: Finding): Promise<Finding> {
  const { object, verdict, parents = [], passedAs } = finding;
  if (verdict.status !== 'expired' || verdict.isOfPolicy || passedAs) return finding;
  const then = await inspector.policy?.whenSigned({ ...object, rest: '' }, parents);
  if (then?.status !== 'good' || !(await isBuiltOn(judging, inspector, object.id))) return finding;
  return (await judging.once(commitsOnOtherBranches)).has(object.id) ? { ...finding, verdict: then } : finding;
}

/** Call it through `Judging.once`. */
export async function judgeNewCommits(judging: Judging): Promise<NewCommits> {
  const { change, ledger } = judging;
  const inspector = await judging.inspector();
  const admitted = new Set([...change.admitted, ...(await signedTagTargets(judging, inspector))]);
  const graph = new CommitGraph();
  const hasRefRules = change.updates.some(({ ref }) => ref !== null);
  const mayBeVouchedFor = inspector.policy !== null || inspector.authority.terms.trustMerges;
  const range = change.listing ? [] : [...headsOf(change), ...excluding([...admitted, ...(change.audited ?? [])])];

  ledger.startListing((commit) => graph.has(commit));
  for await (const findings of inspector.commits(change.listing ?? [], range)) {
    if (change.otherBranches)
      for (const [index, finding] of findings.entries())
        findings[index] = await excuseRetiredKey(judging, inspector, finding);
    for (const finding of findings) graph.add(finding);
    ledger.list(findings, !hasRefRules && !(mayBeVouchedFor && graph.refused.size > 0));
  }
  const updates = change.updates.filter(({ isGuarded }) => isGuarded);
  ledger.add(await vouchByMerges(inspector, graph, updates));

  const starts = updates.flatMap((update) => update.starts);
  const ends = [...headsOf(change), ...starts, ...admitted, ...(change.trunk ? [change.trunk.tip] : [])];
  return { inspector, graph, tainted: graph.tainted(), admitted, lines: new Lines(inspector, graph, ends) };
}
