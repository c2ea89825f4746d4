// Commits that the receiving side has already, and that an update brings to another ref. They were judged when they
// first came, so only two things keep one out: its key has been revoked since, or it came in only because a merge
// vouched for it, and it would now stand on a branch's first-parent line.
import { type GitObject, streamCommits } from '../../git/objects.js';
import { excluding } from '../../git/rev-list.js';
import type { Finding } from '../../history/finding.js';
import { CommitGraph } from '../../history/graph.js';
import { parentsIn } from '../../history/signed-object.js';
import type { FullVerdict } from '../../trust/verdict.js';
import { headsOf, type Update } from '../change.js';
import type { Judging } from '../judging.js';
import { isOnLine } from '../lines.js';
import { judgeNewCommits } from '../new-commits.js';
import { isFromOtherLine } from '../retired-keys.js';
import { NOTHING_MOVES, type Rule } from './rule.js';

/** The commits at which some guarded ref has stood. No merge has vouched for any of them. */
async function knownLines(judging: Judging): Promise<Set<string>> {
  const { admitted, lines } = await judging.once(judgeNewCommits);
  const oldTips = judging.change.updates.flatMap(({ isGuarded, starts }) => (isGuarded ? starts : []));
  return lines.union([...admitted, ...oldTips]);
}

/** What a policy has once let a merge vouch for is still there when it no longer does. */
async function hasEverVouched(judging: Judging): Promise<boolean> {
  const { authority, unsealed } = await judging.inspector();
  return authority.terms.trustMerges || Boolean(await unsealed?.hasGranted(({ trustMerges }) => trustMerges));
}

/** For a commit whose signature is not good now: whether it has been on a line, and so was not merely vouched for. */
async function hasStoodElsewhere(judging: Judging, object: GitObject, { status }: FullVerdict): Promise<boolean> {
  if (status === 'revoked') return false;
  if ((await judging.once(knownLines)).has(object.id)) return true;
  const inspector = await judging.inspector();
  if (status !== 'expired' || !(await isFromOtherLine(judging, inspector, object.id))) return false;
  const { unsealed, authority } = inspector;
  return (
    (await (unsealed?.whenSigned(object, parentsIn(object.data)) ?? authority.atSigningTime(object))).status === 'good'
  );
}

/** The old commits that the updates put on a first-parent line for the first time. */
async function newlyOnLine(judging: Judging, updates: readonly Update[]): Promise<string[]> {
  const { inspector, graph, admitted, lines } = await judging.once(judgeNewCommits);
  if (!inspector.unsealed && !inspector.authority.terms.trustMerges) return [];
  const found = new Set<string>();
  for (const { tip, starts } of updates) {
    const { ids, end } = graph.lineFrom(tip?.commit ?? '', (id) => found.has(id));
    for (const id of ids) found.add(id);
    if (!end || found.has(end) || admitted.has(end) || starts.includes(end)) continue;
    const known = await judging.once(knownLines);
    for (const id of await lines.walk(end, (one) => known.has(one) || found.has(one))) found.add(id);
  }
  return [...found].filter((id) => !graph.has(id));
}

/** The old commits that the updates reach, and that neither their own ref nor the main branch had. */
async function* broughtBy(judging: Judging, updates: readonly Update[]): AsyncGenerator<GitObject> {
  const { inspector, graph, admitted } = await judging.once(judgeNewCommits);
  const { trunk } = judging.change;
  const own = updates[0]?.starts.filter((id) => admitted.has(id)) ?? [];
  const settled = [...own, ...(trunk && !trunk.isNew ? [trunk.tip] : []), ...inspector.exempt];
  const entries = graph.boundaryUnder(headsOf({ updates })).filter((id) => !settled.includes(id));
  if (entries.length === 0) return;
  for await (const batch of streamCommits(judging.context, ['--stdin'], [...entries, ...excluding(settled)]))
    yield* batch;
}

/** For updates that have the same `starts`. The result has the old commits that they bring, and which are refused. */
async function judgeOldCommits(judging: Judging, updates: readonly Update[]): Promise<CommitGraph> {
  const { inspector, graph } = await judging.once(judgeNewCommits);
  const old = new CommitGraph();
  async function revisit(object: GitObject, needsOwnSignature: boolean): Promise<void> {
    const parents = parentsIn(object.data);
    const { unsealed, authority } = inspector;
    const verdict = await (needsOwnSignature && unsealed
      ? unsealed.standingAlone(object, parents)
      : authority.revisit(object, parents));
    // A key that has ended since may have been good then, but it may also have signed after its end with an earlier date.
    const isRefused = needsOwnSignature
      ? verdict.status !== 'good' &&
        (await judging.once(hasEverVouched)) &&
        !(await hasStoodElsewhere(judging, object, verdict))
      : verdict.status === 'revoked';
    if (isRefused) old.add(await inspector.except({ object, parents, verdict }));
    else old.link(object.id, parents);
  }

  // A merge vouches for nothing once the old tip has left the line.
  let leavesLine = false;
  for (const { tip, from } of inspector.authority.terms.trustMerges ? updates : [])
    if (from && tip?.commit) leavesLine ||= !(await isOnLine(judging.context, graph, tip.commit, from));
  for await (const object of broughtBy(judging, updates)) await revisit(object, leavesLine);
  for (const id of await newlyOnLine(judging, updates)) await revisit(await judging.objects.read(id), true);
  return old;
}

/** All new refs are judged in one go, as there may be thousands. */
async function judgeMoves(judging: Judging): Promise<Map<Update, Finding[]>> {
  const { graph, admitted } = await judging.once(judgeNewCommits);
  const groups = new Map<string, Update[]>();
  for (const update of admitted.size > 0 ? judging.change.updates : []) {
    const key = update.starts.join();
    if (update.ref && update.isGuarded && update.tip?.commit && !groups.get(key)?.push(update))
      groups.set(key, [update]);
  }
  const refused = new Map<Update, Finding[]>();
  for (const updates of groups.values()) {
    const old = await judgeOldCommits(judging, updates);
    for (const update of old.refused.size > 0 ? updates : [])
      refused.set(update, old.refusedAmong(old.under(graph.boundaryUnder(headsOf({ updates: [update] })))));
  }
  return refused;
}

export const moves: Rule = {
  name: 'Old commits on another ref',
  notAt: { audit: NOTHING_MOVES },
  async apply(judging, update) {
    // A sealed policy has them judged in full.
    if (!update.ref || !update.tip || (await judging.inspector()).sealed) return [];
    return (await judging.once(judgeMoves)).get(update) ?? [];
  },
};
