// Judges what a push brings to each guarded ref.
import { gitLines, isAncestor } from '../git/plumbing.js';
import { type Finding, offendersAmong } from './finding.js';
import { CommitGraph } from './graph.js';
import type { Guard } from './guard.js';
import { PolicyAuthority } from './policy/authority.js';
import { remediesFor } from './remedies.js';
import { judgeLine } from './rules/allow.js';
import { isOnLine, newOnLine, USUAL_TRUNKS } from './rules/lines.js';
import { vouchByMerges } from './rules/merges.js';
import { judgeMove } from './rules/moves.js';
import { isGuarded } from './rules/settings.js';
import { judgeTip } from './rules/tags.js';
import type { Tip } from './tags.js';
import { isDeletion, type Push } from './updates.js';

export interface Arrival {
  readonly ref: string;
  readonly tip: Tip;
}

export interface Refusal {
  readonly ref: string;
  /** Set when it is the update itself that is refused. */
  readonly reason?: string;
  /** Newest first. */
  readonly offenders: readonly Finding[];
  /** The commits that are new to the ref, as far as they were looked at. */
  readonly newCommits: number;
  readonly hints: readonly string[];
}

type Explain = () => Promise<Refusal>;

export function refusedFor(ref: string, reason: string): Explain {
  return async () => ({ ref, reason, offenders: [], newCommits: 0, hints: [] });
}

class Reception {
  readonly #guard: Guard;
  readonly #push: Push;
  /** Where the guarded refs stand. What an unguarded ref reaches has never been judged. */
  readonly #guarded: readonly string[];
  readonly #added = new CommitGraph();
  #tainted = new Set<string>();
  #trunk: Promise<string | null> | undefined;
  /** By ref, the old commits that it may not take. */
  readonly #moves = new Map<string, CommitGraph>();

  constructor(guard: Guard, push: Push) {
    this.#guard = guard;
    this.#push = push;
    this.#guarded = [...new Set([...push.refs].flatMap(([ref, id]) => (isGuarded(guard.rules, ref) ? [id] : [])))];
  }

  /** The main branch among these refs: the policy branch, or the one that a clone checks out. */
  async #trunkAmong(refs: ReadonlyMap<string, string>): Promise<string | undefined> {
    const { context, rules } = this.#guard;
    const head =
      rules.policyRef ??
      this.#push.aliases.get('HEAD') ??
      (await gitLines(context, ['symbolic-ref', '-q', 'HEAD']))?.[0];
    return [head ?? '', ...USUAL_TRUNKS].find((one) => refs.has(one) && isGuarded(rules, one));
  }

  /** Where it stands. */
  #findTrunk(): Promise<string | null> {
    const { refs } = this.#push;
    this.#trunk ??= this.#trunkAmong(refs).then((ref) => refs.get(ref ?? '') ?? null);
    return this.#trunk;
  }

  /** A new server gets its main branch in the same push as the others, and takes all or none. */
  async #arrivingTrunk(other: string): Promise<string | null> {
    const arriving = new Map(
      this.#push.updates.filter((update) => !isDeletion(update)).map(({ ref, to }) => [ref, to]),
    );
    const ref = await this.#trunkAmong(arriving);
    return (ref !== other && arriving.get(ref ?? '')) || null;
  }

  /** For a tag, what it pointed at before says nothing of a line. */
  #oldTip({ ref, tip }: Arrival): string | null {
    return (tip.tagName === null && this.#push.refs.get(ref)) || null;
  }

  async judgeNewCommits(arrivals: readonly Arrival[]): Promise<void> {
    const [guard, added] = [this.#guard, this.#added];
    const heads = arrivals.flatMap((arrival) => {
      const [{ commit }, from] = [arrival.tip, this.#oldTip(arrival)];
      return commit ? [{ commit, keepsLine: () => !from || isOnLine(guard, added, commit, from) }] : [];
    });
    const known = [...this.#guarded, ...(this.#push.clone?.published ?? [])];
    const input = [...new Set(heads.map(({ commit }) => commit)), ...known.map((id) => `^${id}`)];
    for await (const findings of heads.length > 0 ? guard.commits([], input) : [])
      for (const finding of findings) added.add(finding);
    await vouchByMerges(guard, added, heads);
    this.#tainted = added.tainted();
  }

  /** All new refs are judged in one go, as there may be thousands. */
  async judgeOldCommits(arrivals: readonly Arrival[]): Promise<void> {
    if (this.#push.clone || this.#guarded.length === 0) return;
    const byOldTip = new Map<string | null, Arrival[]>();
    for (const arrival of arrivals.filter(({ tip }) => tip.commit && !this.#tainted.has(tip.commit))) {
      const from = this.#oldTip(arrival);
      if (!byOldTip.get(from)?.push(arrival)) byOldTip.set(from, [arrival]);
    }
    for (const [from, group] of byOldTip) {
      const tips = [...new Set(group.flatMap(({ tip }) => tip.commit ?? []))];
      const move = { from, tips, trunk: () => this.#findTrunk(), guarded: this.#guarded };
      const graph = await judgeMove(this.#guard, this.#added, move);
      const tainted = graph.tainted();
      for (const { ref, tip } of group) if (tainted.has(tip.commit ?? '')) this.#moves.set(ref, graph);
    }
  }

  /** A new branch starts from the main one, and somebody who is allowed must have made its tip. */
  async #judgeLine(arrival: Arrival, commit: string): Promise<Finding[]> {
    const [guard, added, { ref }, from] = [this.#guard, this.#added, arrival, this.#oldTip(arrival)];
    const mayGainRules = ref === guard.rules.policyRef;
    if (!mayGainRules && (await guard.authority.allowances(ref)).length === 0) return [];
    if (this.#push.clone) return judgeLine(guard, ref, added.lineFrom(commit).ids);
    const start = from ?? (await this.#findTrunk());
    const arriving = start ? null : await this.#arrivingTrunk(ref);
    const trunk = new Set(arriving ? await newOnLine(guard, added, [arriving], []) : []);
    const line = (await newOnLine(guard, added, [commit], start ? [start] : [])).filter((id) => !trunk.has(id));
    const needsTip = line.length === 0 && !from && !(await guard.isCovered(commit));
    return judgeLine(guard, ref, needsTip ? [commit] : line);
  }

  async #policyBranchFault({ ref, tip: { commit, layers } }: Arrival): Promise<string | null> {
    const { context, authority, rules } = this.#guard;
    const before = this.#push.refs.get(ref);
    if (ref !== rules.policyRef) return null;
    if (!commit || layers.length > 0) return 'it holds the signers, so it must be a commit';
    if (before) {
      const isKept = this.#added.lineFrom(commit).end === before || (await isAncestor(context, before, commit));
      return isKept ? null : 'it holds the signers, so it cannot be rewound';
    }
    const unfit = authority instanceof PolicyAuthority ? await authority.unfitnessAsTip(commit) : null;
    return unfit && `it is to hold the signers, and ${unfit}`;
  }

  #explain({ ref, tip }: Arrival, graph: CommitGraph, others: readonly Finding[]): Explain {
    return async () => {
      const commits = graph.under(tip.commit ? [tip.commit] : []);
      const offenders = [...others, ...graph.refusedAmong(commits)];
      const { refs, clone } = this.#push;
      const published = [...refs.values(), ...(clone?.published ?? [])];
      const from = this.#oldTip({ ref, tip });
      const hints = await remediesFor(this.#guard, graph, { tip, from, offenders, published, exists: refs.has(ref) });
      const counted = new Set([
        ...commits,
        ...others.flatMap(({ object }) => (object.type === 'commit' ? object.id : [])),
      ]);
      return { ref, offenders, newCommits: counted.size, hints };
    };
  }

  /** Null if the ref may be updated. */
  async refusalOf(arrival: Arrival): Promise<Explain | null> {
    const { ref, tip } = arrival;
    const { commit, tagName } = tip;
    const tags = offendersAmong(await judgeTip(this.#guard, tip));
    if (tags.length > 0 || this.#tainted.has(commit ?? '')) return this.#explain(arrival, this.#added, tags);
    const moved = this.#moves.get(ref);
    if (moved) return this.#explain(arrival, moved, []);
    const reason = await this.#policyBranchFault(arrival);
    if (reason) return refusedFor(ref, reason);
    const onLine = commit && tagName === null ? offendersAmong(await this.#judgeLine(arrival, commit)) : [];
    return onLine.length > 0 ? this.#explain(arrival, this.#added, onLine) : null;
  }
}

/** The refs that are refused. */
export async function judgeArrivals(
  guard: Guard,
  push: Push,
  arrivals: readonly Arrival[],
): Promise<Map<string, Explain>> {
  const reception = new Reception(guard, push);
  await reception.judgeNewCommits(arrivals);
  await reception.judgeOldCommits(arrivals);
  const refused = new Map<string, Explain>();
  for (const arrival of arrivals) {
    const refusal = await reception.refusalOf(arrival);
    if (refusal) refused.set(arrival.ref, refusal);
  }
  return refused;
}
