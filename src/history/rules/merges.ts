// keysign.trustMerges: a good merge vouches for the commits that it brings in.
import type { Status } from '../../trust/verdict.js';
import type { Finding } from '../finding.js';
import type { CommitGraph } from '../graph.js';
import type { Guard } from '../guard.js';
import { policyIdAt } from '../policy/ids.js';

const NEVER_VOUCHED: readonly Status[] = ['bad', 'malformed', 'revoked'];

export interface Head {
  readonly commit: string;
  /** Whether the ref's old tip stays on the first-parent line. If not, a merge could pass off any commit as the ref's. */
  keepsLine(): boolean | Promise<boolean>;
}

async function mayBeVouchedFor({ authority, objects }: Guard, finding: Finding): Promise<boolean> {
  const { object, judgement, parents = [] } = finding;
  if (NEVER_VOUCHED.includes(judgement.status) || judgement.isOfPolicy) return false;
  if (
    judgement.status !== 'unsigned' &&
    (await authority.revisit({ ...object, rest: '' }, parents)).status === 'revoked'
  )
    return false;
  // A policy's own judge has looked for a change already. The settings may name its files all the same.
  if (authority.prepare) return true;
  const [own, ...inherited] = await Promise.all([object.id, ...parents].map((id) => policyIdAt(objects, id)));
  return (inherited.length > 0 ? inherited : ['']).every((id) => id === own);
}

/** Takes the commits that are vouched for from the graph's refused ones, and returns their findings. */
export async function vouchByMerges(guard: Guard, graph: CommitGraph, heads: readonly Head[]): Promise<Finding[]> {
  const trusted: string[] = [];
  for (const merge of graph.refused.size > 0 ? graph.goodMerges : [])
    if (await guard.authority.grants(merge, ({ trustMerges }) => trustMerges)) trusted.push(merge);
  if (trusted.length === 0) return [];

  const onLines = new Set<string>();
  const strayed: string[] = [];
  for (const { commit, keepsLine } of heads) {
    for (const id of graph.lineFrom(commit, (one) => onLines.has(one)).ids) onLines.add(id);
    if (graph.has(commit) && !(await keepsLine())) strayed.push(commit);
  }
  const onTheirOwn = graph.under(strayed);
  const sides = trusted.flatMap((merge) => graph.parentsOf(merge).slice(1));
  const vouched: Finding[] = [];
  for (const finding of graph.refusedAmong(graph.under(sides, (id) => onLines.has(id) || onTheirOwn.has(id)))) {
    if (!(await mayBeVouchedFor(guard, finding))) continue;
    graph.refused.delete(finding.object.id);
    vouched.push({ ...finding, passedAs: 'vouched' });
  }
  return vouched;
}
