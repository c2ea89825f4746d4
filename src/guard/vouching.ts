// keysign.trustMerges: a good merge vouches for the commits that it brings in.
import type { Finding } from '../history/finding.js';
import type { CommitGraph } from '../history/graph.js';
import { policyIdAt } from '../policy/ids.js';
import type { Inspector } from '../policy/inspector.js';
import type { Status } from '../trust/verdict.js';
import type { Update } from './change.js';
import { isOnLine } from './lines.js';

const NEVER_VOUCHED: readonly Status[] = ['bad', 'malformed', 'revoked'];

async function mayBeVouchedFor(
  { authority, objects, hasPolicy, unsealed }: Inspector,
  finding: Finding,
): Promise<boolean> {
  const { object, verdict, parents = [] } = finding;
  if (NEVER_VOUCHED.includes(verdict.status) || verdict.isOfPolicy) return false;
  if (verdict.status !== 'unsigned' && (await authority.revisit({ ...object, rest: '' }, parents)).status === 'revoked')
    return false;
  // An audit goes by the commit's own policy, which may revoke a key that the one in force does not.
  if ((await unsealed?.whenSigned({ ...object, rest: '' }, parents))?.status === 'revoked') return false;
  // A policy's own judge has looked for a change already. The settings may name its files all the same.
  if (hasPolicy) return true;
  const [own, ...inherited] = await Promise.all([object.id, ...parents].map((id) => policyIdAt(objects, id)));
  return (inherited.length > 0 ? inherited : ['']).every((id) => id === own);
}

/** The commits that need signatures of their own, whichever merge has them. */
async function standingAlone(
  { context, sealed }: Inspector,
  graph: CommitGraph,
  updates: readonly Update[],
  trusted: ReadonlySet<string>,
): Promise<Record<'onLines' | 'strayed', ReadonlySet<string>>> {
  const line = sealed?.branch.line;
  const onLines = new Set<string>();
  const strayed = new Set<string>();
  for (const { tip, from } of updates) {
    const commit = tip?.commit;
    if (!commit || !graph.has(commit)) continue;
    // Another ref cannot spoil a sealed policy's branch. The rule in own-line.ts judges what it takes from there.
    const isTaken = (id: string): boolean => commit !== line?.tip && line?.steps.depthOf(id) !== undefined;
    // Under a sealed policy, each ref must pass by itself, and no other ref may change that. So a line ends at what is
    // kept, and goes on into the sides of a merge that cannot vouch.
    const kept = new Set(commit === line?.tip ? [] : sealed?.keepsFor(commit).map(({ id }) => id));
    const tips = [commit];
    for (const tip of tips)
      for (const id of graph.lineFrom(tip, (one) => onLines.has(one) || isTaken(one) || kept.has(one)).ids) {
        onLines.add(id);
        if (line && commit !== line.tip && !trusted.has(id)) tips.push(...graph.parentsOf(id).slice(1));
      }
    // Unless the ref's old tip stays on the first-parent line, a merge could pass off any commit as the ref's own.
    if (!from || (await isOnLine(context, graph, commit, from))) continue;
    const mergedBefore = graph.under([from]);
    for (const id of graph.lineFrom(from).ids) mergedBefore.delete(id);
    for (const id of graph.under([commit], isTaken)) if (!mergedBefore.has(id)) strayed.add(id);
  }
  return { onLines, strayed };
}

/** Takes the commits that are vouched for from the graph's refused ones, and returns their findings. */
export async function vouchByMerges(
  inspector: Inspector,
  graph: CommitGraph,
  updates: readonly Update[],
): Promise<Finding[]> {
  const trusted: string[] = [];
  for (const merge of graph.refused.size > 0 ? graph.goodMerges : [])
    if (await inspector.authority.grants(merge, ({ trustMerges }) => trustMerges)) trusted.push(merge);
  if (trusted.length === 0) return [];

  const { onLines, strayed } = await standingAlone(inspector, graph, updates, new Set(trusted));
  // Under a sealed policy, a step stands or falls by itself: no later merge, and none on another ref, vouches for it.
  const stepOf = (id: string): number | undefined => inspector.sealed?.branch.line.steps.depthOf(id);
  const sides = new Map<number | undefined, string[]>();
  for (const merge of trusted)
    for (const side of graph.parentsOf(merge).slice(1))
      sides.get(stepOf(merge))?.push(side) ?? sides.set(stepOf(merge), [side]);
  const merged = [...sides].flatMap(([step, ids]) => [
    ...graph.under(ids, (id) => onLines.has(id) || stepOf(id) !== step),
  ]);
  const vouched: Finding[] = [];
  for (const finding of graph.refusedAmong(merged)) {
    if (strayed.has(finding.object.id) || !(await mayBeVouchedFor(inspector, finding))) continue;
    graph.refused.delete(finding.object.id);
    vouched.push({ ...finding, passedAs: 'vouched' });
  }
  return vouched;
}
