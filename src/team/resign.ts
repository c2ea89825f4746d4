// `resign`: copies a branch's commits, each with a new signature. Trees are never rebuilt, so it needs no work tree, and a
// merge keeps whatever was resolved by hand.
import { createHash } from 'node:crypto';
import { KeysignError } from '../errors.js';
import { gitLine, gitLines, gitList } from '../git/plumbing.js';
import { headBranch, remoteRefs } from '../git/refs.js';
import { excluding, listCommits } from '../git/rev-list.js';
import { storeCommits } from '../git/store.js';
import { type Trunk, trunkAmong } from '../guard/change.js';
import { approvalLines } from '../history/approval.js';
import { Judge, STANDARDS } from '../history/judge.js';
import { type RangeCommit, RangeWalk } from '../history/range-walk.js';
import { committerOf, unsignedCopy, withCommitSignature } from '../history/signed-object.js';
import { loadPersonalTrust } from '../operations/personal-trust.js';
import { withRepositoryPolicy } from '../policy/for-files.js';
import { combine } from '../policy/terms.js';
import { configuredMinimumLevel, loadTrust } from '../trust/load.js';
import { openSigner, signAs } from './propose.js';
import { branchName, servingRemote, type Workplace } from './served.js';

/** What happens to one commit. An approval is dropped, because its copy would be the resigner's own, or void. */
export interface ResignStep {
  readonly commit: RangeCommit;
  readonly action: 'sign' | 'drop';
  /** The committer whose place the user takes; null if it is the user's own commit. */
  readonly takenFrom: string | null;
}

export interface ResignPlan {
  readonly tip: string;
  /** Parents first. The commits that stay as they are have no step. */
  readonly steps: readonly ResignStep[];
  /** As the header has it: name, address and time. */
  readonly committer: string;
}

interface MainBranch extends Trunk {
  readonly remote: string | null;
}

/** The remote's main branch, or where there is no remote, this repository's own. */
async function mainBranch(place: Workplace): Promise<MainBranch | null> {
  const { context, guard, own, isBare } = place;
  const remote = await servingRemote(place, guard.policyRef ?? (await headBranch(context)));
  const head = isBare && (await headBranch(context));
  const refs = remote ? remoteRefs(own, remote) : { ...own, aliases: new Map(head ? [['HEAD', head]] : []) };
  const trunk = trunkAmong({ ...guard, protect: ['refs/heads/*'], leftOut: [] }, refs);
  return trunk && { ...trunk, remote };
}

async function commitNamed({ context }: Workplace, name: string): Promise<string | undefined> {
  const args = ['rev-parse', '--verify', '--quiet', '--end-of-options', `${name}^{commit}`];
  return (await gitLines(context, args))?.[0];
}

/** Null where the branch has no upstream, or that has not been fetched. */
async function upstreamTip({ context, own }: Workplace): Promise<string | null> {
  const branch = await headBranch(context);
  const [upstream] = branch ? await gitList(context, ['for-each-ref', '--format=%(upstream)', branch]) : [];
  return own.refs.get(upstream ?? '') ?? null;
}

/** Whether the guard would take a commit's signature now. With no signers set, the user's own trust serves. */
async function signatureTest(place: Workplace): Promise<(commit: RangeCommit) => Promise<boolean>> {
  const listed = await loadTrust(place, await withRepositoryPolicy(place, {}));
  const trust = listed.store.isEmpty ? await loadPersonalTrust(place) : listed;
  const minimumLevel = await configuredMinimumLevel(place.settings);
  const judge = new Judge({ ...STANDARDS.admit, now: place.context.clock.now(), minimumLevel });
  const { requireIdentity } = combine(place.guard.stated);
  return async ({ object }) => (await judge.read(object).under(trust, { requireIdentity })).status === 'good';
}

/** What the main branch has stays as it is where it was merged in. On the branch's own line, it is an error to ask for it. */
async function refuseMainsCommits(
  place: Workplace,
  tip: string,
  excluded: readonly string[],
  isGood: (commit: RangeCommit) => Promise<boolean>,
  main: MainBranch,
): Promise<void> {
  const { context, objects } = place;
  const ownLine = await listCommits(
    context,
    [tip, ...excluding([...excluded, main.tip])],
    ['--first-parent', '--parents'],
  );
  const parting = ownLine.length > 0 ? ownLine.at(-1)?.split(' ')[1] : tip;
  if (!parting || excluded.includes(parting)) return;
  for await (const batch of new RangeWalk(context, objects).commits([parting, ...excluding(excluded)]))
    for (const commit of batch) {
      if (await isGood(commit)) continue;
      const name = `${main.remote ? `${main.remote}/` : ''}${branchName(main.ref)}`;
      throw new KeysignError(
        'usage',
        `${name} has ${commit.object.id.slice(0, 7)}, and others may have built on it, so it is not signed again`,
        parting === tip
          ? `if nobody has, first rename the branch: git branch --move ${branchName(main.ref)} draft`
          : `to sign only what comes after, run: keysign resign ${parting.slice(0, 12)}`,
      );
    }
}

/** `base` is null for the upstream, or else the main branch, or else the whole history. */
export async function planResign(place: Workplace, base: string | null): Promise<ResignPlan> {
  const { context, objects, guard } = place;
  const [tip, named, main, isGood, committer] = await Promise.all([
    commitNamed(place, 'HEAD'),
    base === null ? upstreamTip(place) : commitNamed(place, base),
    mainBranch(place),
    signatureTest(place),
    gitLine(context, ['var', 'GIT_COMMITTER_IDENT']),
  ]);
  if (!tip) throw new KeysignError('usage', 'there is no commit yet');
  if (named === undefined) throw new KeysignError('usage', `${base} does not name a commit`);
  const roots = (await Promise.all(guard.since.map((id) => objects.find(id)))).flatMap((root) => root?.id ?? []);
  const excluded = [...(named ? [named] : []), ...roots];
  if (main && (named || main.tip === tip)) await refuseMainsCommits(place, tip, excluded, isGood, main);

  const address = /<([^<>]*)>/.exec(committer)?.[1]?.toLowerCase();
  const steps = new Map<string, ResignStep>();
  for await (const batch of new RangeWalk(context, objects).commits([
    tip,
    ...excluding([...excluded, ...(main ? [main.tip] : [])]),
  ]))
    for (const commit of batch) {
      const { id, data } = commit.object;
      if (!commit.parents.some((parent) => steps.has(parent)) && (await isGood(commit))) continue;
      if (!data) throw new KeysignError('limit', `${id.slice(0, 7)} is too large to be signed again`);
      // A merge of two approvals becomes an empty commit once they are dropped, so its trailer counts too.
      const { own, parents } = approvalLines(data).length > 0 ? await commit.trees() : { own: '', parents: [] };
      const action = parents.length > 0 && parents.every((tree) => tree === own) ? 'drop' : 'sign';
      const former = committerOf(data);
      steps.set(id, { commit, action, takenFrom: former.toLowerCase() === address ? null : former });
    }
  return { tip, steps: [...steps.values()], committer };
}

function commitIdOf(data: Buffer, like: string): string {
  return createHash(like.length === 40 ? 'sha1' : 'sha256')
    .update(`commit ${data.length}\0`)
    .update(data)
    .digest('hex');
}

/** Returns the new tip. The branch moves once, and only if it still stands where it stood. */
export async function resign(
  place: Workplace,
  { tip, steps, committer }: ResignPlan,
  key: string | null,
): Promise<string> {
  const signer = await openSigner(place, key);
  const replacements = new Map<string, readonly string[]>();
  const copies: [id: string, data: Buffer][] = [];
  for (const { commit, action } of steps) {
    const { id, data } = commit.object;
    const parents = [...new Set(commit.parents.flatMap((parent) => replacements.get(parent) ?? parent))];
    if (action === 'drop') replacements.set(id, parents.slice(0, 1));
    else {
      const payload = unsignedCopy(Buffer.from(data ?? ''), parents, committer);
      const signed = withCommitSignature(payload, id, await signAs(place, signer, payload, 'git'));
      const copy = commitIdOf(signed, id);
      copies.push([copy, signed]);
      replacements.set(id, [copy]);
    }
  }
  await storeCommits(place, copies);
  const [moved = tip] = replacements.get(tip) ?? [];
  await gitList(place.context, ['update-ref', '--create-reflog', '-m', 'keysign resign', 'HEAD', moved, tip]);
  return moved;
}
