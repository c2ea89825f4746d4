// keysign.trustMerges: a good merge vouches for the commits that it brings in.
import type { Finding } from '../history/finding.js';
import type { CommitGraph } from '../history/graph.js';
import { policyIdAt } from '../policy/ids.js';
import type { Inspector } from '../policy/inspector.js';
import type { Status } from '../trust/verdict.js';
import { endsOf, type Update } from './change.js';
import { isOnLine } from './lines.js';

export interface Vouched {
  /** The findings on the commits that are vouched for on any ref, as they were. */
  readonly findings: readonly Finding[];
  /** Whether one of those is vouched for in this update. Under a sealed policy, a merge on another ref does not count. */
  isFor(update: Update, commit: string): boolean;
}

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
): Promise<Record<'onLines' | 'strayed', ReadonlySet<string>>> {
  const line = sealed?.branch.line;
  const onLines = new Set<string>();
  const strayed = new Set<string>();
  for (const { tip, from } of updates) {
    const commit = tip?.commit;
    if (!commit || !graph.has(commit)) continue;
    // The rule in own-line.ts judges what another ref takes from a sealed policy's branch.
    const isTaken = (id: string): boolean => commit !== line?.tip && line?.steps.depthOf(id) !== undefined;
    for (const id of graph.lineFrom(commit, (one) => onLines.has(one) || isTaken(one)).ids) onLines.add(id);
    // Unless the ref's old tip stays on the first-parent line, a merge could pass off any commit as the ref's own.
    if (!from || (await isOnLine(context, graph, commit, from))) continue;
    const mergedBefore = graph.under([from]);
    for (const id of graph.lineFrom(from).ids) mergedBefore.delete(id);
    for (const id of graph.under([commit], isTaken)) if (!mergedBefore.has(id)) strayed.add(id);
  }
  return { onLines, strayed };
}

/** The commits that these merges bring in, apart from those that must stand alone for any of the updates. */
async function broughtIn(
  inspector: Inspector,
  graph: CommitGraph,
  updates: readonly Update[],
  merges: readonly string[],
): Promise<Set<string>> {
  if (merges.length === 0) return new Set();
  const { onLines, strayed } = await standingAlone(inspector, graph, updates);
  // Under a sealed policy, a step stands or falls by itself: no later merge, and none on another ref, vouches for it.
  const stepOf = (id: string): number | undefined => inspector.sealed?.branch.line.steps.depthOf(id);
  const sides = new Map<number | undefined, string[]>();
  for (const merge of merges)
    for (const side of graph.parentsOf(merge).slice(1))
      sides.get(stepOf(merge))?.push(side) ?? sides.set(stepOf(merge), [side]);
  const merged = [...sides].flatMap(([step, ids]) => [
    ...graph.under(ids, (id) => onLines.has(id) || stepOf(id) !== step),
  ]);
  return new Set(merged.filter((id) => graph.refused.has(id) && !strayed.has(id)));
}

/** Takes the commits that are vouched for from the graph's refused ones. */
export async function vouchByMerges(
  inspector: Inspector,
  graph: CommitGraph,
  updates: readonly Update[],
): Promise<Vouched> {
  const trusted = new Set<string>();
  for (const merge of graph.refused.size > 0 ? graph.goodMerges : [])
    if (await inspector.authority.grants(merge, ({ trustMerges }) => trustMerges)) trusted.add(merge);

  const steps = inspector.sealed?.branch.line.steps;
  const holdsForAll = (id: string): boolean => !steps || steps.depthOf(id) !== undefined;
  // No other ref can spoil a sealed policy's branch.
  const common = updates.filter(({ ref }) => !steps || ref === inspector.settings.policyRef);
  const forAll = await broughtIn(inspector, graph, common, [...trusted].filter(holdsForAll));
  const byUpdate = new Map<Update, Set<string>>();
  for (const update of steps && trusted.size > 0 ? updates : []) {
    const merges = [...graph.under(endsOf(update), holdsForAll)].filter((id) => trusted.has(id));
    byUpdate.set(update, await broughtIn(inspector, graph, [update], merges));
  }

  const findings: Finding[] = [];
  for (const finding of graph.refusedAmong(new Set([forAll, ...byUpdate.values()].flatMap((ids) => [...ids]))))
    if (await mayBeVouchedFor(inspector, finding)) findings.push(finding);
  for (const { object } of findings) graph.refused.delete(object.id);
  return { findings, isFor: (update, commit) => forAll.has(commit) || Boolean(byUpdate.get(update)?.has(commit)) };
}
