// Applies the hook's rules to the commits and tags that `git rev-list` arguments name.
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { isObjectId, ObjectReader } from '../git/objects.js';
import { gitList } from '../git/plumbing.js';
import { type Refs, readRefs } from '../git/refs.js';
import { findRepository } from '../git/repository.js';
import type { Context } from '../host/context.js';
import { serverPaths, type TrustPaths } from '../trust/load.js';
import { type Finding, offendersAmong } from './finding.js';
import { CommitGraph } from './graph.js';
import { Guard, presentRoots } from './guard.js';
import { findForAudit, findInForce } from './policy/branch.js';
import { remediesFor } from './remedies.js';
import { asksForNoWalk, namedTags, refuseAmbiguous, wordsOf } from './revisions.js';
import { judgeLine } from './rules/allow.js';
import { isOnLine, newOnLine, USUAL_TRUNKS } from './rules/lines.js';
import { vouchByMerges } from './rules/merges.js';
import { isGuarded, type Rules, readRules } from './rules/settings.js';
import { judgeTip } from './rules/tags.js';
import { type Stamps, StampTally } from './stamps.js';
import { peel, type Tip, tagNameOf } from './tags.js';

export interface CheckRequest extends TrustPaths {
  readonly revisions: readonly string[];
  /** Each key is judged at its signing time. */
  readonly history?: boolean | undefined;
  /** The ref whose rules apply. */
  readonly ref?: string | undefined;
}

/** The rules that depend on what the other refs have. `added` are the commits that have been judged. */
export interface UpdateRules {
  /** May pass a commit that would be refused if it were new. */
  reconsider(guard: Guard, finding: Finding): Promise<Finding>;
  /** The commits outside of the range that the ref may not take. */
  refusedOld(guard: Guard, added: CommitGraph): Promise<Finding[]>;
  /** The commits that `allow` applies to. */
  line(guard: Guard, added: CommitGraph): Promise<string[]>;
}

/** What a caller knows better than the clone does, whose settings and refs then have no say in it. */
export interface Scene {
  readonly rules: Rules;
  readonly refs: Refs;
  /** Where the ref was, if what is checked goes on from there. */
  readonly from: string | null;
  /** Others may have built on what is checked. */
  readonly isPublished: boolean;
  /** The roots up to which no rule applies. The others only have their policies taken on trust. */
  readonly exempt: readonly string[];
  /** Null in an audit. */
  readonly update: UpdateRules | null;
}

export interface Listener {
  problems(problems: readonly string[]): void;
  /** Hears of each commit as it is judged. */
  progress(count: number): void;
  /** Gets every finding once it is final, if it is given. */
  readonly findings?: ((findings: readonly Finding[]) => void) | undefined;
}

export interface CheckOutcome {
  /** Set where the ref has no rules. */
  readonly unguarded?: string;
  readonly total: number;
  readonly hasTags: boolean;
  /** How many are excepted, or vouched for. */
  readonly passedOtherwise: number;
  readonly stamps?: Stamps;
  readonly offenders: readonly Finding[];
  readonly hints: readonly string[];
}

interface Range {
  readonly heads: readonly Tip[];
  readonly excluded: readonly string[];
}

/** rev-list lists nothing, and succeeds, for arguments that name no commit. That must not pass as a check. */
async function rangeOf(context: Context, objects: ObjectReader, revisions: readonly string[]): Promise<Range> {
  const isCutShort = revisions.some((word) => word === '' || /^\.\.\.?([^./]|$)/.test(word));
  const lines = isCutShort ? [] : await gitList(context, ['rev-parse', '--revs-only', ...wordsOf(revisions), '--']);
  const heads = await Promise.all([...new Set(lines.filter(isObjectId))].map((id) => peel(objects, id, null)));
  const excluded = lines.filter((line) => line.startsWith('^')).map((line) => line.slice(1));
  if (heads.some(({ commit, layers }) => commit || layers.length > 0)) return { heads, excluded };
  throw new KeysignError(
    'usage',
    'the arguments name no commit, or a range with no start',
    'name what to check: keysign check origin/main..HEAD',
  );
}

function firstFilter(revisions: readonly string[]): string | undefined {
  if (revisions.at(-1) !== '--') return 'a path';
  const isFilter = (word: string): boolean => /^-(?!-(all|not|branches|tags|remotes|glob|exclude)?(=|$))/.test(word);
  return asksForNoWalk(revisions) ? undefined : wordsOf(revisions).find(isFilter);
}

/** A short name is a branch's, unless only a tag has it. */
function wholeName(given: string, { refs }: Refs): string {
  if (/^refs\/./.test(given)) return given;
  const [branch, tag] = [`refs/heads/${given}`, `refs/tags/${given}`];
  const isOnRemote = [...refs.keys()].some((ref) => /^refs\/remotes\/[^/]+\/(.*)/.exec(ref)?.[1] === given);
  const isBranch = refs.has(branch) || isOnRemote;
  if (isBranch !== refs.has(tag)) return isBranch ? branch : tag;
  throw new KeysignError(
    'usage',
    `--ref ${given} is ${isBranch ? 'both a branch and a tag' : 'neither a branch nor a tag'} here`,
    `write its whole name: ${branch} or ${tag}`,
  );
}

/** The main branch, and where it stands on origin. In a clone with no such remote, the branch here is taken. */
function trunkOf({ policyRef }: Rules, { refs }: Refs): { ref: string; tip: string; isPublished: boolean } | null {
  for (const ref of policyRef ? [policyRef] : USUAL_TRUNKS) {
    const remote = refs.get(ref.replace('refs/heads/', 'refs/remotes/origin/'));
    const tip = remote ?? refs.get(ref);
    if (tip) return { ref, tip, isPublished: remote !== undefined };
  }
  return null;
}

class Check {
  readonly #guard: Guard;
  readonly #request: CheckRequest;
  readonly #range: Range;
  readonly #listener: Listener;
  readonly #scene: Scene | undefined;
  readonly #graph = new CommitGraph();
  /** In the order of listing, those that a later rule may still change. */
  readonly #held = new Map<string, Finding>();
  readonly #passedOtherwise = new Set<string>();
  readonly #stamps = new StampTally();
  #total = 0;

  constructor(guard: Guard, request: CheckRequest, range: Range, listener: Listener, scene: Scene | undefined) {
    this.#scene = scene;
    this.#guard = guard;
    this.#request = request;
    this.#range = range;
    this.#listener = listener;
  }

  #count(findings: readonly Finding[]): void {
    this.#total += findings.length;
    for (const finding of findings) this.#stamps.add(finding);
    for (const { object, passedAs } of findings) if (passedAs) this.#passedOtherwise.add(object.id);
  }

  async #judgeCommits(): Promise<void> {
    const { authority } = this.#guard;
    const mayChange = Boolean(authority.prepare || authority.terms.trustMerges || this.#request.ref);
    const update = this.#scene?.update;
    for await (const findings of this.#guard.commits(this.#request.revisions)) {
      if (update)
        for (const [index, finding] of findings.entries())
          findings[index] = await update.reconsider(this.#guard, finding);
      for (const finding of findings) this.#graph.add(finding);
      this.#count(findings);
      this.#listener.progress(this.#total);
      // Without a ref, what passes is final. It waits only to keep its place behind one that is not.
      const isFinal = !mayChange || (!this.#request.ref && this.#graph.refused.size === 0);
      if (isFinal) this.#listener.findings?.(findings);
      for (const { object, judgement, passedAs } of !isFinal && this.#listener.findings ? findings : [])
        this.#held.set(object.id, {
          object: { ...object, data: null },
          judgement: { ...judgement, evidence: null },
          passedAs,
        });
    }
  }

  #revise(findings: readonly Finding[]): void {
    for (const finding of findings) {
      const { id } = finding.object;
      // A merge can bring a commit onto the ref's line that the range leaves out.
      const isUnlisted = !this.#graph.has(id);
      if (isUnlisted) this.#total++;
      if (isUnlisted || this.#held.has(id)) this.#held.set(id, finding);
      if (finding.passedAs) this.#passedOtherwise.add(id);
    }
  }

  #overrule(findings: readonly Finding[]): void {
    this.#revise(findings);
    for (const finding of offendersAmong(findings)) this.#graph.refused.set(finding.object.id, finding);
  }

  /** In a range, the excluded end stands for where the ref was. */
  async #oldTip(): Promise<string | null> {
    if (this.#scene && !this.#request.history) return this.#scene.from;
    const [from, other] = this.#request.history ? [] : this.#range.excluded;
    return from && !other ? (await peel(this.#guard.objects, from, null)).commit : null;
  }

  /** The commits that `allow` applies to. As on a server, a branch may start from the main one. */
  async #line(ref: string, heads: readonly string[], from: string | null, refs: Refs): Promise<string[]> {
    const [guard, graph] = [this.#guard, this.#graph];
    if (from && heads.some((commit) => graph.has(commit))) return newOnLine(guard, graph, heads, [from]);
    const trunk = trunkOf(guard.rules, refs);
    const shared = new Set(trunk && trunk.ref !== ref ? await newOnLine(guard, graph, [trunk.tip], []) : []);
    const line = new Set(heads.flatMap((commit) => graph.lineFrom(commit).ids));
    return [...line].filter((id) => !shared.has(id) || heads.includes(id));
  }

  async #applyRefRules(heads: readonly string[], from: string | null, refs: Refs): Promise<void> {
    const [guard, graph, { ref }] = [this.#guard, this.#graph, this.#request];
    const keepsLine = (commit: string) => (): boolean | Promise<boolean> =>
      !from || isOnLine(guard, graph, commit, from);
    this.#revise(
      await vouchByMerges(
        guard,
        graph,
        heads.map((commit) => ({ commit, keepsLine: keepsLine(commit) })),
      ),
    );
    const update = this.#scene?.update;
    if (update) this.#overrule(await update.refusedOld(guard, graph));
    if (!ref || tagNameOf(ref) !== null) return;
    const line = await (update ? update.line(guard, graph) : this.#line(ref, heads, from, refs));
    const findings = await judgeLine(
      guard,
      ref,
      line.filter((id) => !graph.refused.has(id)),
    );
    this.#overrule(findings);
  }

  /** What is checked may be published itself, as a branch under review is. Only main and other branches count here. */
  #published(refs: Refs, tip: string): string[] {
    const trunk = trunkOf(this.#guard.rules, refs);
    if (this.#request.history || this.#scene?.isPublished || (trunk?.isPublished && trunk.tip === tip)) return [tip];
    const isOthers = ([ref, id]: [string, string]): boolean => ref.startsWith('refs/remotes/') && id !== tip;
    return [...refs.refs].filter(isOthers).map(([, id]) => id);
  }

  async run(tags: readonly Tip[], refs: Refs): Promise<CheckOutcome> {
    const [guard, graph] = [this.#guard, this.#graph];
    const heads = [...new Set(this.#range.heads.flatMap(({ commit }) => commit ?? []))];
    const from = await this.#oldTip();
    await this.#judgeCommits();
    await this.#applyRefRules(heads, from, refs);
    this.#listener.findings?.([...this.#held.values()]);
    const offenders = [...graph.refused.values()];
    if (guard.authority.prepare) offenders.reverse();

    const [head] = heads.length === 1 ? this.#range.heads : [];
    const published = this.#published(refs, head?.commit ?? '');
    const tip = tags[0] && head ? { ...head, tagName: tags[0].tagName } : (head ?? null);
    const hints = await remediesFor(guard, graph, { tip, from, offenders, published, exists: true });
    for (const tag of tags) {
      const findings = await judgeTip(guard, tag);
      this.#listener.findings?.(findings);
      this.#count(findings);
      const refused = offendersAmong(findings);
      offenders.push(...refused);
      // The ways out for a tag name a server's settings, so a caller with a scene gives its own.
      const ofTag = { tip: this.#scene ? null : tag, from: null, offenders: refused, published, exists: true };
      if (refused.length > 0 && hints.length === 0) hints.push(...(await remediesFor(guard, graph, ofTag)));
    }
    return {
      total: this.#total,
      hasTags: tags.length > 0,
      passedOtherwise: this.#passedOtherwise.size,
      stamps: this.#stamps,
      offenders,
      hints,
    };
  }
}

function refWithRules(rules: Rules, ref: string): boolean {
  if (isGuarded(rules, ref) || /^refs\/(heads|tags)\//.test(ref)) return isGuarded(rules, ref);
  throw new KeysignError(
    'usage',
    `${ref} is not guarded, nor a branch or a tag`,
    'give --ref the branch that it is meant for',
  );
}

export async function checkRevisions(
  lookup: Lookup,
  given: CheckRequest,
  listener: Listener,
  scene?: Scene,
): Promise<CheckOutcome> {
  const { context, settings } = lookup;
  const revisions = given.revisions.includes('--') ? given.revisions : [...given.revisions, '--'];
  const objects = await ObjectReader.for(lookup, { mayFetch: true });
  try {
    const range = await rangeOf(context, objects, revisions);
    const configured = scene?.rules ?? (await readRules(settings));
    const [refs, bare] = [scene?.refs ?? (await readRefs(context)), (await findRepository(context))?.isBare ?? false];
    await refuseAmbiguous(context, revisions, refs, [...new Set(['origin', ...(await settings.remotes())])]);
    const ref = given.ref === undefined ? undefined : wholeName(given.ref, refs);
    if (ref && !refWithRules(configured, ref))
      return { unguarded: ref, total: 0, hasTags: false, passedOtherwise: 0, offenders: [], hints: [] };

    const policyRef = given.signers ? null : configured.policyRef;
    const filter = (policyRef || ref) && firstFilter(revisions);
    if (filter)
      throw new KeysignError(
        'usage',
        `${filter} would leave out commits that ${policyRef ? 'the signers in the repository' : "the ref's rules"} depend on`,
        'name only revisions and ranges',
      );
    const isSingle = !policyRef && asksForNoWalk(revisions);
    const rules = { ...configured, since: await presentRoots(context, objects, configured, !policyRef) };
    const branch =
      policyRef &&
      (await (given.history
        ? findForAudit(lookup, policyRef, refs)
        : findInForce(lookup, rules, refs, { isBare: bare, excluded: range.excluded })));
    const guard = await Guard.open(lookup, {
      rules,
      objects,
      paths: bare && !given.signers && !policyRef ? { ...given, ...(await serverPaths(lookup)) } : given,
      policy: branch ? { branch, heads: range.heads.flatMap(({ commit }) => commit ?? []) } : null,
      isSingle,
      exempt: scene?.exempt,
      validNow: !given.history,
      refuseWeak: true,
      requireIdentity: true,
    });
    listener.problems(guard.problems);
    const tagName = tagNameOf(ref);
    const tags =
      tagName === null
        ? await namedTags(context, objects, revisions)
        : range.heads.map((head) => ({ ...head, tagName }));
    const outcome = await new Check(guard, { ...given, revisions, ref }, range, listener, scene).run(tags, refs);
    if (!branch || branch.copies.length > 0 || outcome.offenders.length === 0) return outcome;
    const missing = `${policyRef} is not in this clone, and may trust more keys than these commits do: fetch it`;
    return { ...outcome, hints: [missing, ...outcome.hints] };
  } finally {
    await objects.close();
  }
}
