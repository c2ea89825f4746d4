// The one answer to "may these refs move?".

import type { Lookup } from '../git/lookup.js';
import type { ObjectReader } from '../git/objects.js';
import { countCommits } from '../git/rev-list.js';
import { distinctFindings, type Finding, offendersAmong } from '../history/finding.js';
import type { Inspector } from '../policy/inspector.js';
import type { Change, Update } from './change.js';
import { Judging } from './judging.js';
import { keyHints } from './key-hints.js';
import { type ChangeListener, Ledger, type Totals } from './ledger.js';
import { judgeNewCommits } from './new-commits.js';
import type { Rule } from './rules/rule.js';
import { RULES } from './rules/table.js';
import { isOfPolicyBranch } from './sealed.js';

export interface Refusal {
  readonly ref: string | null;
  /** Those that are not commits come first, and then the commits from the newest down. */
  readonly offenders: readonly Finding[];
  /** How many commits are new to the ref. */
  readonly newCommits: number;
}

export interface Decision extends Totals {
  /** Everything that breaks a rule. The change is admitted only if this is empty. */
  readonly offenders: readonly Finding[];
  /** The first few of the updates that are refused. */
  readonly refusals: readonly Refusal[];
  /** Each update that is refused, with at least one finding. */
  readonly refused: ReadonlyMap<Update, readonly Finding[]>;
  readonly hints: readonly string[];
  /** Null if no rule has needed the signers. */
  readonly inspector: Inspector | null;
}

/** Explaining a refusal walks its commits, and finding its hints starts git. */
const MAX_EXPLAINED = 20;
const MAX_WITH_HINTS = 3;

/** Whether it is the ref itself that is refused, whatever it points at. */
function isRefRefused(offenders: readonly Finding[] = []): boolean {
  return offenders.some(({ object }) => object.type === 'ref');
}

/** By update, what the rules refuse. */
async function applyRules(judging: Judging, rules: readonly Rule[]): Promise<Map<Update, Finding[]>> {
  const refused = new Map<Update, Finding[]>();
  for (const rule of rules)
    for (const update of judging.change.updates) {
      if (!(update.isGuarded || rule.isForEveryRef) || isRefRefused(refused.get(update))) continue;
      const findings = await rule.apply(judging, update);
      judging.ledger.add(findings);
      const offenders = offendersAmong(findings);
      if (offenders.length > 0) refused.set(update, [...(refused.get(update) ?? []), ...offenders]);
    }
  return refused;
}

/** Lists all of an update's refused commits, where a rule may have returned just one, and counts its new commits. */
async function explain(judging: Judging, update: Update, found: readonly Finding[]): Promise<Refusal> {
  const { ref, tip, starts } = update;
  const commits = found.filter(({ object }) => object.type === 'commit');
  const others = found.filter(({ object }) => object.type !== 'commit');
  if (!tip?.commit || commits.length === 0) return { ref, offenders: found, newCommits: 0 };
  const { inspector, graph, hasLanded } = await judging.once(judgeNewCommits);
  const fresh = graph.under([tip.commit]);
  const steps = isOfPolicyBranch(judging.change, update) ? undefined : inspector.sealed?.branch.line.steps;
  const isOwn = (id: string): boolean => !hasLanded(id) && steps?.depthOf(id) === undefined;
  const offenders = distinctFindings([...others, ...graph.refusedAmong(fresh), ...commits]);
  const old = distinctFindings(commits).filter(({ object }) => !fresh.has(object.id));
  const settled = [...starts, ...(judging.change.trunk ? [judging.change.trunk.tip] : [])];
  const brought = old.length > 0 ? await countCommits(judging.context, [tip.commit], settled) : 0;
  const refused = new Set(offenders.map(({ object }) => object.id));
  const counted = [...fresh].filter((id) => isOwn(id) || refused.has(id));
  return { ref, offenders, newCommits: Math.max(brought, counted.length + old.length) };
}

/** The new commits that are refused, newest first. A filtered `Change.listing` may name some that no update reaches. */
async function refusedNewCommits(judging: Judging): Promise<Finding[]> {
  if (!judging.hasRun(judgeNewCommits)) return [];
  const { graph, inspector } = await judging.once(judgeNewCommits);
  const refused = [...graph.refused.values()];
  return inspector.hasPolicy ? refused.reverse() : refused;
}

/** If a sealed policy's branch has passed, saves its tip as a checkpoint, so that the next change skips its history. */
async function recordPass(judging: Judging, refused: ReadonlyMap<Update, unknown>): Promise<void> {
  const { change } = judging;
  const update = change.updates.find((one) => isOfPolicyBranch(change, one));
  if (!update || refused.has(update) || !judging.hasRun(judgeNewCommits)) return;
  const { sealing } = await judging.inspector();
  if (sealing && sealing.branch.tip === update.tip?.commit) await sealing.recordPass();
}

export async function judgeChange(
  lookup: Lookup,
  objects: ObjectReader,
  change: Change,
  listener: ChangeListener,
): Promise<Decision> {
  const judging = new Judging(lookup, objects, change, new Ledger(listener));
  const rules = RULES.filter(({ notAt }) => !notAt?.[change.gate]);
  const refused = await applyRules(judging, rules);

  await recordPass(judging, refused);

  const refusals: Refusal[] = [];
  const hints: string[] = [];
  for (const [update, found] of [...refused].slice(0, MAX_EXPLAINED)) {
    const refusal = await explain(judging, update, found);
    if (refusals.push(refusal) > MAX_WITH_HINTS) continue;
    for (const { remedy } of rules) hints.push(...((await remedy?.(judging, update, refusal.offenders)) ?? []));
  }
  const offenders = distinctFindings([...(await refusedNewCommits(judging)), ...[...refused.values()].flat()]);
  const inspector = judging.hasRun(judgeNewCommits) ? await judging.inspector() : null;
  const place = inspector?.sealed ? 'sealed' : inspector?.unsealed ? 'unsealed' : 'settings';
  return {
    ...judging.ledger.close(),
    offenders,
    refusals,
    refused,
    inspector,
    hints: [...new Set([...keyHints(offenders, place), ...hints])],
  };
}
