// Judges the signatures of a change's new commits, in one walk for all of its updates.

import { countCommits, excluding } from '../git/rev-list.js';
import { type Finding, passes } from '../history/finding.js';
import { CommitGraph } from '../history/graph.js';
import { peel } from '../history/tags.js';
import type { Inspector } from '../policy/inspector.js';
import { headsOf, stoodAt } from './change.js';
import { findSigners, type Judging } from './judging.js';
import { takeKept } from './keeping.js';
import { Lines } from './lines.js';
import { excuseRetiredKey } from './retired-keys.js';
import { keptCommits, settledUnder, updatesWithBase } from './sealed.js';
import { surplusAmong } from './surplus.js';
import { type Vouched, vouchByMerges } from './vouching.js';

export interface NewCommits {
  readonly inspector: Inspector;
  readonly graph: CommitGraph;
  /** For each commit that is refused, or that descends from one: the finding on that one. */
  readonly tainted: ReadonlyMap<string, Finding>;
  /** The change's `admitted`, with the commits of those tags that count. */
  readonly admitted: ReadonlySet<string>;
  readonly lines: Lines;
  /** By commit, the findings that a seal's `keep`, or a merge, has set aside for at least one ref. */
  readonly excused: ReadonlyMap<string, Finding>;
  readonly isVouchedFor: Vouched['isFor'];
  /** The commits whose key has ended, and that pass because they are not new. See retired-keys.ts. */
  readonly passedAsOld: ReadonlySet<string>;
  /** The commits in the graph that would be refused, but are not new after all. See surplus.ts. */
  readonly surplus: ReadonlySet<string>;
  /** Whether it is judged only as a part of a sealed policy's branch, which had it before the change. */
  hasLanded(commit: string): boolean;
}

/** The commits of the receiving side's guarded tags whose own signature is good. */
export async function signedTagTargets(judging: Judging): Promise<string[]> {
  const { authority } = await judging.inspector();
  const targets: string[] = [];
  for (const id of new Set(judging.change.tags)) {
    const { layers, commit } = await peel(judging.objects, id, null);
    if (layers[0] && commit && (await authority.atSigningTime(layers[0])).status === 'good') targets.push(commit);
  }
  return targets;
}

/** To save time, no tag is checked unless one reaches a commit that would otherwise be new. */
async function admittedByTags(judging: Judging, inspector: Inspector): Promise<string[]> {
  const { context, change } = judging;
  const { admitted, tags = [] } = change;
  if (tags.length === 0) return [];
  const known = [...admitted, ...inspector.exempt];
  const [beyondBranches, beyondTags] = await Promise.all(
    [known, [...known, ...tags]].map((excluded) => countCommits(context, headsOf(change), excluded)),
  );
  return beyondBranches === beyondTags ? [] : judging.once(signedTagTargets);
}

/** Call it through `Judging.once`. */
export async function judgeNewCommits(judging: Judging): Promise<NewCommits> {
  const { change, ledger } = judging;
  const inspector = await judging.inspector();
  const { sealed } = inspector;
  const { listing } = sealed ? await judging.once(findSigners) : change;
  const updates = updatesWithBase(change, sealed);
  const admitted = new Set(
    sealed ? settledUnder(change, sealed) : [...change.admitted, ...(await admittedByTags(judging, inspector))],
  );
  const audited = (!sealed && change.audited) || [];
  const range = listing ? [] : [...headsOf({ updates }), ...excluding([...admitted, ...audited])];
  const hasLanded = (commit: string): boolean => !listing && Boolean(sealed?.hasLanded(commit));
  const isNews = ({ object }: Finding): boolean => !hasLanded(object.id);
  const graph = new CommitGraph();
  const passedAsOld = new Set<string>();
  const mayBeRevised = sealed !== null || change.updates.some(({ ref }) => ref !== null);
  const mayBeVouchedFor = inspector.hasPolicy || inspector.authority.terms.trustMerges;

  ledger.startListing((commit) => graph.has(commit) && !hasLanded(commit));
  for await (const findings of inspector.commits(listing ?? [], range)) {
    if (sealed || change.otherBranches)
      for (const [index, finding] of findings.entries()) {
        const asOld = passes(finding) ? null : await excuseRetiredKey(judging, inspector, finding);
        if (!asOld) continue;
        findings[index] = asOld;
        passedAsOld.add(finding.object.id);
      }
    for (const finding of findings) graph.add(finding);
    ledger.list(findings.filter(isNews), !mayBeRevised && !(mayBeVouchedFor && graph.refused.size > 0));
  }
  const vouched = await vouchByMerges(inspector, graph, updates);
  const kept = sealed ? takeKept(sealed, graph) : [];
  const surplus = await surplusAmong(judging.context, sealed && !listing ? graph.refused.keys() : [], [...admitted]);
  for (const id of surplus) {
    graph.refused.delete(id);
    ledger.drop(id);
  }
  ledger.add(vouched.findings.filter(isNews).map((finding) => ({ ...finding, passedAs: 'vouched' })));
  ledger.add(kept.filter(isNews).map((finding) => ({ ...finding, passedAs: 'kept' })));
  ledger.add([...graph.refused.values()].filter((finding) => !isNews(finding)));

  const starts = updates.flatMap((update) => update.starts);
  const trunks = [change.trunk?.tip, sealed?.branch.line.tip].filter((tip) => tip !== undefined);
  const branches = updates.filter(({ tip }) => tip?.tagName === null);
  const others = sealed ? [...stoodAt(change), ...(await keptCommits(judging.objects, sealed, branches))] : [];
  const lines = new Lines(inspector, graph, [...headsOf({ updates }), ...starts, ...admitted, ...trunks, ...others]);
  const excused = new Map([...vouched.findings, ...kept].map((finding) => [finding.object.id, finding]));
  return {
    inspector,
    graph,
    tainted: graph.tainted(),
    admitted,
    lines,
    excused,
    isVouchedFor: vouched.isFor,
    passedAsOld,
    surplus,
    hasLanded,
  };
}
