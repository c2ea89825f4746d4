// keysign.PATTERN.allow: only some may sign the commits on a branch's first-parent line. The rule for tags applies the
// same setting to them.
import type { GitObject } from '../../git/objects.js';
import type { Finding } from '../../history/finding.js';
import { notAllowed } from '../../history/judge.js';
import { parentsIn } from '../../history/signed-object.js';
import type { Authority } from '../../policy/authority.js';
import type { Inspector } from '../../policy/inspector.js';
import { type AllowRule, allowRulesFor } from '../../policy/terms.js';
import type { FullVerdict } from '../../trust/verdict.js';
import { hasHappened, type Update } from '../change.js';
import { findSigners, type Judging } from '../judging.js';
import { isOnLine } from '../lines.js';
import { judgeNewCommits } from '../new-commits.js';
import { isKeepable, keepHint } from '../remedies.js';
import { asWholeLines } from '../sealed.js';
import type { Rule } from './rule.js';

const ONLY_FOR = 'is only for';

type Signatures = Pick<Authority, 'signature'>;

async function isByOneOf(
  authority: Signatures,
  object: GitObject,
  base: readonly string[],
  { addresses }: AllowRule,
): Promise<boolean> {
  for (const address of addresses)
    if ((await authority.signature(object, base, address)).status === 'good') return true;
  return false;
}

/** The verdict on an object whose key is trusted for none of the addresses in some section; else null. */
export async function disallowed(
  authority: Signatures,
  object: GitObject,
  base: readonly string[],
  allowRules: readonly AllowRule[],
): Promise<FullVerdict | null> {
  for (const allowRule of allowRules) {
    if (await isByOneOf(authority, object, base, allowRule)) continue;
    const own = await authority.signature(object, base);
    const { pattern, addresses } = allowRule;
    const who = own.status === 'good' ? `signed by ${own.signer}` : own.status;
    return notAllowed(own, `${who}, and ${pattern} ${ONLY_FOR} ${addresses.join(', ') || 'nobody'}`);
  }
  return null;
}

/** Null if somebody who is allowed has signed it. */
async function judgeCommit(inspector: Inspector, ref: string, id: string): Promise<Finding | null> {
  const { objects, authority, sealed, settings } = inspector;
  const object = await objects.read(id);
  const parents = parentsIn(object.data);
  // A sealed policy's newest keys judge every other ref, even at a commit of the policy branch.
  const signatures: Signatures =
    sealed && ref !== settings.policyRef
      ? { signature: (one, _base, address) => sealed.atSigningTime(one, address) }
      : authority;
  const verdict = await disallowed(signatures, object, parents, await authority.allowRules(ref, object));
  // Either policy may allow the commit that lands a seal. Else one lost key could keep every further seal out.
  const next = verdict && ref === settings.policyRef && (await sealed?.allowRulesLandedBy(ref, object));
  if (next && !(await disallowed(signatures, object, parents, next))) return null;
  return verdict && inspector.except({ object, parents, verdict });
}

async function lineOfTrunk(judging: Judging): Promise<Set<string>> {
  const { trunk } = judging.change;
  return (await judging.once(judgeNewCommits)).lines.union(trunk ? [trunk.tip] : []);
}

/**
 * The commits that are new on the branch's line. A new branch may start from the main one, but somebody who is allowed
 * must have made its tip:
 *
 *     A---B---C      main
 *          \
 *           D---E    a new branch at E needs D and E, and one at B needs B
 */
async function newOnLine(judging: Judging, { ref, from, starts, base }: Update, tip: string): Promise<string[]> {
  const { lines } = await judging.once(judgeNewCommits);
  const { trunk, updates } = judging.change;
  if (from !== null || base !== undefined || !trunk || trunk.ref === ref) return lines.beyond(tip, starts);
  // Many new branches share one walk along the main branch.
  const shared = starts.length === 0 && updates.length > 1 && (await judging.once(lineOfTrunk));
  const line = await (shared ? lines.walk(tip, (id) => shared.has(id)) : lines.beyond(tip, [...starts, trunk.tip]));
  return line.length > 0 ? line : lines.walk(tip, (id) => id !== tip);
}

async function commitsToJudge(judging: Judging, update: Update, ref: string): Promise<string[]> {
  const { sealed } = await judging.inspector();
  const isRuled =
    !sealed ||
    (await sealed.allowRules(ref)).length > 0 ||
    (await sealed.hasHad((terms) => allowRulesFor(terms, ref).length > 0));
  if (!isRuled) return [];
  const isWhole = sealed && !(await judging.once(findSigners)).listing;
  const lines: string[][] = [];
  for (const part of isWhole ? await asWholeLines(judging, sealed, update) : [update])
    lines.push(await newOnLine(judging, part, part.tip?.commit ?? ''));
  return [...new Set(lines.flat())];
}

/** By the patterns that apply, and then by commit. Branches that are stacked on each other share most of their lines. */
async function newCache(): Promise<Map<string, Map<string, Finding | null>>> {
  return new Map();
}

export const allow: Rule = {
  name: 'Who may sign for a branch',
  async apply(judging, update) {
    const { ref, tip } = update;
    if (!ref || !tip?.commit || tip.tagName !== null) return [];
    const { inspector, graph } = await judging.once(judgeNewCommits);
    const patterns = (await inspector.authority.allowRules(ref)).map(({ pattern }) => pattern).join(' ');
    // On the policy branch, each commit also falls under the rules of its parent.
    const isPolicyBranch = ref === judging.change.settings.policyRef;
    if (patterns === '' && !isPolicyBranch) return [];

    const cache = await judging.once(newCache);
    const key = isPolicyBranch ? '' : patterns;
    const judged = cache.get(key) ?? new Map<string, Finding | null>();
    cache.set(key, judged);
    const findings: Finding[] = [];
    for (const id of await commitsToJudge(judging, update, ref)) {
      if (graph.refused.has(id)) continue;
      if (!judged.has(id)) judged.set(id, await judgeCommit(inspector, ref, id));
      const finding = judged.get(id);
      if (finding) findings.push(finding);
    }
    return findings;
  },
  async remedy(judging, update, offenders) {
    const id = offenders.find(({ object, verdict }) => object.type === 'commit' && verdict.reason?.includes(ONLY_FOR))
      ?.object.id;
    if (!id || !update.ref) return [];
    const { context, change } = judging;
    const served = update.from ?? update.base;
    const { graph } = await judging.once(judgeNewCommits);
    // A keep spares the kept commit's line, and not what was merged into it.
    const isOnItsLine = hasHappened(change) || (served !== undefined && (await isOnLine(context, graph, served, id)));
    if (isOnItsLine && (await isKeepable(judging, update, id))) return [keepHint(judging, update.ref)];
    if (hasHappened(change)) return [];
    return served === undefined
      ? ['have one of those who are allowed start it from the main branch, with a commit or a merge of their own']
      : ['have one of those who are allowed bring it in, with: git merge --no-ff'];
  },
};
