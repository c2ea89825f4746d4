// keysign.trustMerges: a good merge vouches for the commits that it brings in.
import type { Finding } from '../history/finding.js';
import type { CommitGraph } from '../history/graph.js';
import { policyIdAt } from '../policy/ids.js';
import type { Inspector } from '../policy/inspector.js';
import type { Status } from '../trust/verdict.js';
import type { Update } from './change.js';
import { isOnLine } from './lines.js';

const NEVER_VOUCHED: readonly Status[] = ['bad', 'malformed', 'revoked'];

async function mayBeVouchedFor({ authority, objects, hasPolicy }: Inspector, finding: Finding): Promise<boolean> {
  const { object, verdict, parents = [] } = finding;
  if (NEVER_VOUCHED.includes(verdict.status) || verdict.isOfPolicy) return false;
  if (verdict.status !== 'unsigned' && (await authority.revisit({ ...object, rest: '' }, parents)).status === 'revoked')
    return false;
  // A policy's own judge has looked for a change already. The settings may name its files all the same.
  if (hasPolicy) return true;
  const [own, ...inherited] = await Promise.all([object.id, ...parents].map((id) => policyIdAt(objects, id)));
  return (inherited.length > 0 ? inherited : ['']).every((id) => id === own);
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

  const onLines = new Set<string>();
  const strayed: string[] = [];
  for (const { tip, from } of updates) {
    const commit = tip?.commit;
    if (!commit || !graph.has(commit)) continue;
    for (const id of graph.lineFrom(commit, (one) => onLines.has(one)).ids) onLines.add(id);
    // Unless the ref's old tip stays on the first-parent line, a merge could pass off any commit as the ref's own.
    if (from && !(await isOnLine(inspector.context, graph, commit, from))) strayed.push(commit);
  }
  const onTheirOwn = graph.under(strayed);
  const sides = trusted.flatMap((merge) => graph.parentsOf(merge).slice(1));
  const vouched: Finding[] = [];
  for (const finding of graph.refusedAmong(graph.under(sides, (id) => onLines.has(id) || onTheirOwn.has(id)))) {
    if (!(await mayBeVouchedFor(inspector, finding))) continue;
    graph.refused.delete(finding.object.id);
    vouched.push({ ...finding, passedAs: 'vouched' });
  }
  return vouched;
}
