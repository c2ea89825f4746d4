// The ways out of a refusal. A command is offered only where running it cannot damage anybody's history.

import { hintWord } from '../encoding/escape.js';
import { gitList } from '../git/plumbing.js';
import { excluding, isAncestor, listCommits } from '../git/rev-list.js';
import { approvalLines } from '../history/approval.js';
import type { Finding } from '../history/finding.js';
import type { CommitGraph } from '../history/graph.js';
import { committerOf } from '../history/signed-object.js';
import type { Inspector } from '../policy/inspector.js';
import { POLICY_CONFIG, POLICY_DIRECTORY } from '../policy/layout.js';
import { decidedBy, demandsEvidence, type Terms } from '../policy/terms.js';
import { hasHappened, type Update } from './change.js';
import type { Judging } from './judging.js';
import type { SignersPlace } from './key-hints.js';
import { isOnLine } from './lines.js';
import { judgeNewCommits } from './new-commits.js';
import { isOfPolicyBranch } from './sealed.js';

/** Who can make a setting, and how. `change` is the rest of the `git config` command. */
export function settingHint(place: SignersPlace, change: string): string {
  if (place === 'settings') return `an admin can run: git config ${change}`;
  const command = `git config --file ${POLICY_CONFIG} ${change}`;
  return `a maintainer can commit this to the policy branch: ${command}${place === 'sealed' ? ' && keysign policy seal' : ''}`;
}

/** A list in the server's settings would switch the policy's own off, and no clone would know of it. */
export function exceptHint({ hasPolicy, sealed, settings }: Inspector, what: string, id: string): string {
  const isInPolicy = hasPolicy && !decidedBy(settings.stated).except;
  const place = isInPolicy ? (sealed ? 'sealed' : 'unsealed') : 'settings';
  return `to admit ${what} as it is, ${settingHint(place, `--add keysign.except ${id}`)}`;
}

/** A plain rebase would sign the branch's approvals again, as the user's own. */
export const REBASE_WITHOUT_APPROVALS = 'git rebase --no-keep-empty';

export function keepHint({ context }: Judging, ref: string): string {
  return `to admit what ${ref} has on the server, a maintainer can run: keysign policy seal --keep ${hintWord(context.platform, ref)}`;
}

export const REVOKED_BY_SETTINGS =
  'no seal can keep what a key in keysign.revoked has signed: have a seal revoke the key, and then take it out of that setting';

/** Whether keeping the ref, as the server has it, would cover the commit. */
export async function isKeepable(judging: Judging, update: Update, commit: string): Promise<boolean> {
  const { context, change } = judging;
  const { sealed } = await judging.inspector();
  if (!sealed || isOfPolicyBranch(change, update)) return false;
  if (hasHappened(change)) return true;
  const served = update.from ?? update.base;
  return served !== undefined && change.refs.refs.has(update.ref ?? '') && isAncestor(context, commit, served);
}

/**
 * Whether `keysign resign` can mend it. A key that is not listed needs listing, a rule needs another signer, and only
 * gitsign can make a log entry.
 */
export function isSignableAgain({ verdict: { status } }: Finding): boolean {
  return !['not-allowed', 'untrusted', 'unknown-key', 'unlogged'].includes(status);
}

/**
 * The command that signs just these commits again. Null if it takes more than one base to name them. `resign` leaves
 * alone what the main branch has, so a base on that needs no naming beside another.
 */
async function resignCommand(
  { context, change }: Judging,
  graph: CommitGraph,
  rewritten: ReadonlySet<string>,
): Promise<string | null> {
  const base = graph.baseOf(rewritten);
  if ([...rewritten].some((id) => graph.parentsOf(id).length === 0)) return base.length === 0 ? 'keysign resign' : null;
  const independent = base.length > 1 ? await gitList(context, ['merge-base', '--independent', ...base]) : base;
  const offMain: string[] = [];
  for (const id of independent.length > 1 ? independent : [])
    if (!change.trunk || change.trunk.isNew || !(await isAncestor(context, id, change.trunk.tip))) offMain.push(id);
  const [upstream, other] = offMain.length > 0 ? offMain : independent.slice(0, 1);
  return upstream && !other ? `keysign resign ${upstream.slice(0, 7)}` : null;
}

/** An approval is another's, and `resign` drops it. */
async function isAllOwn({ objects }: Judging, ids: ReadonlySet<string>): Promise<boolean> {
  const commits = (await objects.readAll([...ids])).filter(({ data }) => approvalLines(data).length === 0);
  return new Set(commits.map(({ data }) => committerOf(data))).size === 1;
}

/** Those of the commits under the tip, down to `base`, that nobody else can have built on. */
async function unpublishedUnder(
  { context, change }: Judging,
  tip: string,
  base: readonly string[],
): Promise<Set<string>> {
  const { published, admitted, audited = [] } = change;
  return new Set(await listCommits(context, [tip, ...excluding([...base, ...published, ...admitted, ...audited])]));
}

/** Under a sealed policy, a key that had ended by the seal's date has no old commits, unless the seal keeps them. */
async function mayBeOld({ sealed, objects }: Inspector, commit: string): Promise<boolean> {
  return !sealed || (await sealed.atSigningTime(await objects.read(commit))).status === 'good';
}

/** How to sign an update's commits again, or what else to do where that would rewrite somebody's history. */
export async function commitHints(judging: Judging, update: Update, offenders: readonly Finding[]): Promise<string[]> {
  const { context, objects, change } = judging;
  const tip = update.tip?.commit;
  const commits = offenders.filter(
    ({ object, verdict }) => object.type === 'commit' && verdict.status !== 'not-allowed',
  );
  if (!tip || commits.length === 0) return [];
  const { inspector, graph, tainted } = await judging.once(judgeNewCommits);
  const rewritten = graph.under([tip], (id) => !tainted.has(id));
  // In a shallow clone they may be missing, and nothing can then be told of a rewrite.
  for (const id of graph.baseOf(rewritten)) if (!(await objects.find(id))) return [];
  const hasMerges = [...rewritten].some((id) => graph.parentsOf(id).length > 1);
  const hints: string[] = [];
  const { from } = update;
  if (hasMerges && from && inspector.authority.terms.trustMerges && !(await isOnLine(context, graph, tip, from)))
    hints.push(
      "a merge vouches for nothing unless the branch's old tip is its first parent, or behind that; after a rebase, push it under a new name",
    );
  if (commits.some(({ verdict }) => verdict.status === 'unlogged'))
    hints.push(
      'to have gitsign enclose a log entry, run this and then sign again: git config gitsign.rekorMode offline',
    );
  const ofTip = commits.find(({ object }) => object.id === tip)?.verdict;
  if (change.otherBranches && ofTip?.status === 'expired' && !ofTip.isOfPolicy && (await mayBeOld(inspector, tip)))
    hints.push(
      'if a published branch had it before its key ended, rewrite nothing: put a signed commit or merge on top of it',
    );

  const unpublished = await unpublishedUnder(judging, tip, graph.baseOf(rewritten));
  const spread = commits.find(({ object }) => !unpublished.has(object.id));
  if (spread?.verdict.isOfPolicy)
    return [...hints, 'no exception covers a change to the policy: have a maintainer make it anew'];
  if (spread?.verdict.cause === 'revoked-by-settings') return [...hints, REVOKED_BY_SETTINGS];
  const { sealed } = inspector;
  const mayKeep = spread && sealed?.mayKeep(spread) && sealed.branch.line.steps.depthOf(spread.object.id) === undefined;
  if (mayKeep && update.ref && (await isKeepable(judging, update, spread.object.id)))
    return [...hints, keepHint(judging, update.ref)];
  if (spread)
    return [...hints, exceptHint(inspector, `the published commit ${spread.object.id.slice(0, 7)}`, spread.object.id)];
  if (!commits.some(isSignableAgain)) return hints;
  const isOwn = update.tip?.tagName === null && (await isAllOwn(judging, rewritten));
  const command = isOwn ? await resignCommand(judging, graph, rewritten) : null;
  if (!command) return [...hints, 'have the commits signed by those who made them, then merge or tag them again'];
  // The user's clone may take a signature for good that is refused here, and `resign` would leave that one at the bottom.
  const isSignedAtBottom = commits.some(
    ({ object, verdict }) =>
      verdict.status !== 'unsigned' && !graph.parentsOf(object.id).some((id) => rewritten.has(id)),
  );
  return [
    ...hints,
    `to sign them again, run: ${command}${isSignedAtBottom ? ' --force' : ''}`,
    `run that on the branch that is at ${tip.slice(0, 7)}`,
  ];
}

/** For a maintainer who wonders why the policy's own leniency has not let these pass. */
export async function overruledHints(judging: Judging, offenders: readonly Finding[]): Promise<string[]> {
  const { authority, unsealed, settings } = await judging.inspector();
  const mightAdmit = (terms: Terms): boolean =>
    offenders.some(
      ({ object: { id, type } }) =>
        terms.except.has(id) || (type === 'tag' ? !terms.requireSignedTags : terms.trustMerges),
    );
  if (!demandsEvidence(settings.stated) || mightAdmit(authority.terms) || !(await unsealed?.hasGranted(mightAdmit)))
    return [];
  return [
    `git's settings demand evidence, so except, trustMerges and requireSignedTags in ${POLICY_CONFIG} admit nothing`,
  ];
}

/** For the commits that an unsealed policy refuses although their signatures are good. */
export async function unsealedHints(judging: Judging, offenders: readonly Finding[]): Promise<string[]> {
  const inspector = await judging.inspector();
  const signed = offenders.filter(
    ({ object, verdict }) => object.type === 'commit' && verdict.status === 'not-allowed' && verdict.details,
  );
  const orphan = signed.find(({ parents, verdict }) => parents?.length === 0 && !verdict.isOfPolicy)?.object.id;
  if (!inspector.unsealed) return [];
  return [
    signed.some(({ verdict }) => verdict.reason?.endsWith('is not a maintainer')) &&
      `drop that change to ${POLICY_DIRECTORY}, and have a maintainer make it anew`,
    orphan && exceptHint(inspector, `the first commit ${orphan.slice(0, 7)}`, orphan),
  ].filter((hint) => typeof hint === 'string');
}

/** An audit can run without the policy branch, and then lacks the versions of the policy that might stand in. */
export async function missingBranchHints(judging: Judging): Promise<string[]> {
  const { unsealed, settings } = await judging.inspector();
  return unsealed && !unsealed.hasBranch
    ? [`${settings.policyRef} is not in this clone, and may trust more keys than these commits do: fetch it`]
    : [];
}
