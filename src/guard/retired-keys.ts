// Old commits by a key that has expired or been retired since.
import { excluding, listCommits } from '../git/rev-list.js';
import type { Finding } from '../history/finding.js';
import { tagNameOf } from '../history/tags.js';
import type { Inspector } from '../policy/inspector.js';
import { isGuarded } from '../policy/settings.js';
import { headsOf, stoodAt } from './change.js';
import type { Judging } from './judging.js';

/** Undefined outside a CI job. Call it through `Judging.once`, since it fetches. */
async function tipsOnSite({ change }: Judging): Promise<readonly string[] | undefined> {
  return change.otherBranches?.();
}

async function commitsOnOtherBranches(judging: Judging): Promise<Set<string>> {
  const tips = (await judging.once(tipsOnSite)) ?? [];
  return new Set(await listCommits(judging.context, [...tips, ...excluding(judging.change.admitted)]));
}

/** Whether something that is judged as of now builds on the commit: a later commit, or a tag with a good signature. */
async function isBuiltOn({ change }: Judging, { authority }: Inspector, commit: string): Promise<boolean> {
  const tip = change.updates.find((update) => update.tip?.commit === commit)?.tip;
  if (!tip) return true;
  return tip.layers[0] !== undefined && (await authority.signature(tip.layers[0], [commit])).status === 'good';
}

/** A job and `check` have judged none of the receiving side's other branches. The hooks have those among `admitted`. */
async function linesOfOtherBranches(judging: Judging): Promise<Set<string>> {
  const { context, change } = judging;
  const heads = headsOf(change);
  const isOther = (ref: string, id: string): boolean =>
    tagNameOf(ref) === null && isGuarded(change.settings, ref) && !heads.includes(id);
  const fetched =
    change.gate === 'range' ? [...change.refs.refs].flatMap(([ref, id]) => (isOther(ref, id) ? id : [])) : [];
  const tips = (await judging.once(tipsOnSite)) ?? fetched;
  return new Set(tips.length > 0 ? await listCommits(context, tips, ['--first-parent']) : []);
}

/** Whether such a branch has stood at the commit. Anybody may have pushed that, so it is not enough for a tip. */
export async function isFromOtherLine(judging: Judging, inspector: Inspector, commit: string): Promise<boolean> {
  return (await isBuiltOn(judging, inspector, commit)) && (await judging.once(linesOfOtherBranches)).has(commit);
}

async function commitsBeyondPolicyBranch(judging: Judging): Promise<Set<string>> {
  const { context, change } = judging;
  return new Set(
    await listCommits(context, [...stoodAt(change), ...excluding(change.trunk ? [change.trunk.tip] : [])]),
  );
}

/**
 * A key must be valid now only for what is new. Given the finding on a commit whose key has ended, this returns the
 * verdict as of its signing time if the commit turns out to be old, and else null. A commit is old if:
 *
 * - Under a sealed policy, a guarded branch on the receiving side has it.
 * - In a CI job, another branch on the site has it, and something that is judged as of now builds on it. Anybody may have
 *   pushed that branch, with any date, which is why it is not enough for a tip.
 */
export async function excuseRetiredKey(
  judging: Judging,
  inspector: Inspector,
  finding: Finding,
): Promise<Finding | null> {
  const { object, verdict, parents = [] } = finding;
  if (verdict.status !== 'expired' || verdict.isOfPolicy) return null;
  const { sealed, unsealed } = inspector;
  const commit = { ...object, rest: '' };
  const then = await (sealed ? sealed.signature(commit, parents) : unsealed?.whenSigned(commit, parents));
  if (then?.status !== 'good') return null;
  const isOld =
    (sealed && (await judging.once(commitsBeyondPolicyBranch)).has(object.id)) ||
    ((await isBuiltOn(judging, inspector, object.id)) && (await judging.once(commitsOnOtherBranches)).has(object.id));
  if (isOld) sealed?.noteSigner(object.id, then);
  return isOld ? { ...finding, verdict: then } : null;
}
