// `resign`: copies a branch's commits, each with a new signature. Trees are never rebuilt, so it needs no work tree, and a
// merge keeps whatever was resolved by hand.
import { createHash } from 'node:crypto';
import { hintWord } from '../encoding/escape.js';
import { KeysignError } from '../errors.js';
import { gitLine, gitLines, gitList } from '../git/plumbing.js';
import { headBranch, moveHead, remoteRefs } from '../git/refs.js';
import { excluding, listCommits } from '../git/rev-list.js';
import { storeCommits } from '../git/store.js';
import { trunkAmong } from '../guard/change.js';
import { approvalLines } from '../history/approval.js';
import { Judge, STANDARDS } from '../history/judge.js';
import { type RangeCommit, RangeWalk } from '../history/range-walk.js';
import { cutOff } from '../history/shallow.js';
import { commitLinks, committerOf, unsignedCopy, withCommitSignature } from '../history/signed-object.js';
import { loadPersonalTrust } from '../operations/personal-trust.js';
import { withRepositoryPolicy } from '../policy/for-files.js';
import { judgeUnder } from '../policy/policies.js';
import { combine } from '../policy/terms.js';
import { authenticPolicy } from '../policy/trust.js';
import { configuredMinimumLevel, loadTrust } from '../trust/load.js';
import { openSigner, signAs } from './own-key.js';
import { branchName, type Workplace } from './served.js';

export interface ResignRequest {
  /** Null for the upstream, or else the main branch, or else all that no remote has. */
  readonly base: string | null;
  /** Good commits at the bottom are signed again too. */
  readonly force: boolean;
}

/** What happens to one commit. An approval is dropped, because its copy would be the resigner's own, or void. */
export interface ResignStep {
  readonly commit: RangeCommit;
  readonly action: 'sign' | 'drop';
  /** Its parents, with each dropped one replaced by the commit below that. */
  readonly parents: readonly string[];
  /** The committer whose place the user takes; null if it is the user's own commit. */
  readonly takenFrom: string | null;
}

export interface ResignPlan {
  readonly tip: string;
  /** Parents first. The commits that stay as they are have no step. */
  readonly steps: readonly ResignStep[];
  /** How many commits at the bottom stay because they are good. */
  readonly good: number;
  /** The upstream, if that is the same branch on a remote. */
  readonly pushed: NamedTip | null;
  readonly main: NamedTip | null;
  /** As the header has it: name, address and time. */
  readonly committer: string;
}

/** A branch, by a short name such as `origin/main`. */
interface NamedTip {
  readonly name: string;
  readonly tip: string;
}

type SignatureTest = (commit: RangeCommit) => Promise<boolean>;

/** Each remote's, because a fork's may lag behind the real one. With no remote, or on a server, this repository's own. */
async function mainBranches({ context, settings, guard, own, isBare }: Workplace): Promise<NamedTip[]> {
  const anyBranch = { ...guard, protect: ['refs/heads/*'], leftOut: [] };
  const remotes = isBare ? [] : await settings.remotes();
  if (remotes.length > 0)
    return remotes.flatMap((remote) => {
      const trunk = trunkAmong(anyBranch, remoteRefs(own, remote));
      return trunk ? { name: `${remote}/${branchName(trunk.ref)}`, tip: trunk.tip } : [];
    });
  // A bare repository's HEAD comes last, since it is also the only way to choose the branch that is to be signed.
  const head = isBare && (await headBranch(context));
  const trunk =
    trunkAmong(anyBranch, own) ?? (head && trunkAmong(anyBranch, { ...own, aliases: new Map([['HEAD', head]]) }));
  return trunk ? [{ name: branchName(trunk.ref), tip: trunk.tip }] : [];
}

async function commitNamed({ context }: Workplace, name: string): Promise<string | undefined> {
  const args = ['rev-parse', '--verify', '--quiet', '--end-of-options', `${name}^{commit}`];
  return (await gitLines(context, args))?.[0];
}

/** Null where the branch has no upstream, or that has not been fetched. */
async function upstreamOf({ context, own }: Workplace, branch: string | null): Promise<NamedTip | null> {
  const [ref = ''] = branch ? await gitList(context, ['for-each-ref', '--format=%(upstream)', branch]) : [];
  const tip = own.refs.get(ref);
  return tip ? { name: ref.replace(/^refs\/(remotes|heads)\//, ''), tip } : null;
}

/** Whether the guard would take a commit's signature now. With no signers set, the user's own trust serves. */
async function signatureTest(place: Workplace): Promise<SignatureTest> {
  const minimumLevel = await configuredMinimumLevel(place.settings);
  const judge = new Judge({ ...STANDARDS.admit, now: place.context.clock.now(), minimumLevel });
  if (place.guard.policyRef) {
    const { policy } = await authenticPolicy(place);
    return async ({ object }) => (await judgeUnder(policy, 'signers', judge.read(object), {})).status === 'good';
  }
  const listed = await loadTrust(place, await withRepositoryPolicy(place, {}));
  const trust = listed.store.isEmpty ? await loadPersonalTrust(place) : listed;
  const { requireIdentity } = combine(place.guard.stated);
  return async ({ object }) => (await judge.read(object).under(trust, { requireIdentity })).status === 'good';
}

/** What the main branch has stays as it is where it was merged in. On the branch's own line, it is an error to ask for it. */
async function refuseMainsCommits(
  { context, objects }: Workplace,
  { tip, excluded, main }: { tip: string; excluded: readonly string[]; main: NamedTip },
  isGood: SignatureTest,
  hintsAtTip: readonly string[],
): Promise<void> {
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
      throw new KeysignError(
        'usage',
        `${main.name} has ${commit.object.id.slice(0, 7)}, and others may have built on it, so it is not signed again`,
        ...(parting === tip
          ? hintsAtTip
          : [`to sign only what comes after, run: keysign resign ${parting.slice(0, 12)}`]),
      );
    }
}

/** For a main branch that may be nowhere but here. */
function renameHints({ context, isBare, guard }: Workplace, branch: string, args: readonly string[]): string[] {
  const [name, command] = [hintWord(context.platform, branch), ['keysign resign', ...args].join(' ')];
  const hint = `if nobody has, run: git branch --move ${name} unsigned && ${command} && git branch --move ${name}`;
  return isBare || guard.policyRef ? [] : [hint];
}

/** The commits that are never copied, with their ancestors. It throws if the request asks for the main branch's. */
async function floorOf(
  place: Workplace,
  { force }: ResignRequest,
  { tip, branch, named, mains }: { tip: string; branch: string; named: string | null; mains: readonly NamedTip[] },
  isGood: SignatureTest,
): Promise<string[]> {
  const { objects, guard, own } = place;
  const roots = (await Promise.all(guard.since.map((id) => objects.find(id)))).flatMap((root) => root?.id ?? []);
  const excluded = [...(named ? [named] : []), ...roots];
  const args = [...(named ? [named.slice(0, 12)] : []), ...(force ? ['--force'] : [])];
  for (const main of mains) {
    const isCheckedOut = main.name === branch;
    const hints = isCheckedOut ? renameHints(place, branch, args) : [];
    if (named || isCheckedOut) await refuseMainsCommits(place, { tip, excluded, main }, isGood, hints);
  }
  if (named || mains.length > 0) return [...excluded, ...mains.map((main) => main.tip)];
  // Any of a remote's branches may be the main one.
  return [...excluded, ...[...own.refs].flatMap(([ref, id]) => (ref.startsWith('refs/remotes/') ? id : []))];
}

export async function planResign(place: Workplace, request: ResignRequest): Promise<ResignPlan> {
  const { context, objects } = place;
  const { base, force } = request;
  const head = await headBranch(context);
  const [tip, given, upstream, mains, isGood, committer] = await Promise.all([
    commitNamed(place, 'HEAD'),
    base === null ? null : commitNamed(place, base),
    upstreamOf(place, head),
    mainBranches(place),
    force ? async () => false : signatureTest(place),
    gitLine(context, ['var', 'GIT_COMMITTER_IDENT']),
  ]);
  if (!tip) throw new KeysignError('usage', 'there is no commit yet');
  if (given === undefined) throw new KeysignError('usage', `${base} does not name a commit`);
  const named = given ?? upstream?.tip ?? null;
  const branch = branchName(head ?? '');
  const floor = await floorOf(place, request, { tip, branch, named, mains }, isGood);

  const address = /<([^<>]*)>/.exec(committer)?.[1]?.toLowerCase();
  const steps = new Map<string, ResignStep>();
  const undropped = (id: string): readonly string[] => {
    const step = steps.get(id);
    return step?.action === 'drop' ? step.parents : [id];
  };
  let good = 0;
  for await (const batch of new RangeWalk(context, objects).commits([tip, ...excluding(floor)]))
    for (const commit of batch) {
      const { id, data } = commit.object;
      if (!data) throw new KeysignError('limit', `${id.slice(0, 7)} is too large to be signed again`);
      // Where a shallow clone ends, a copy would lose its parents, and nothing tells what the main branch has.
      if (commit.parents.length === 0 && commitLinks(data).parents.length > 0) throw cutOff(id);
      if (!commit.parents.some((parent) => steps.has(parent)) && (await isGood(commit))) {
        good++;
        continue;
      }
      // A merge of two approvals is left with one parent once they are dropped, so its trailer counts too.
      const parents = [...new Set(commit.parents.flatMap(undropped))];
      const trees = parents.length === 1 && approvalLines(data).length > 0 ? await commit.trees() : null;
      const action = trees && trees.own === trees.parents[0] ? 'drop' : 'sign';
      const former = committerOf(data);
      steps.set(id, { commit, action, parents, takenFrom: former.toLowerCase() === address ? null : former });
    }
  const pushed = upstream?.name.endsWith(`/${branch}`) ? upstream : null;
  return { tip, steps: [...steps.values()], good, pushed, main: mains[0] ?? null, committer };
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
  const replacements = new Map<string, string>();
  const copies: [id: string, data: Buffer][] = [];
  for (const { commit, action, parents: former } of steps) {
    const { id, data } = commit.object;
    const parents = former.map((parent) => replacements.get(parent) ?? parent);
    if (action === 'drop') replacements.set(id, parents[0] ?? id);
    else {
      const payload = unsignedCopy(Buffer.from(data ?? ''), parents, committer);
      const signed = withCommitSignature(payload, id, await signAs(place, signer, payload, 'git'));
      const copy = commitIdOf(signed, id);
      copies.push([copy, signed]);
      replacements.set(id, copy);
    }
  }
  await storeCommits(place, copies);
  const moved = replacements.get(tip) ?? tip;
  await moveHead(place.context, tip, moved, 'keysign resign');
  return moved;
}
