// `approve`: shows what a branch changes, commit by commit, and puts a signed empty commit on top of it.
import { decodeText } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import { gitFailed, gitList, gitOutput } from '../git/plumbing.js';
import { excluding, mergeBases } from '../git/rev-list.js';
import { moveOf } from '../guard/change.js';
import { judgeChange } from '../guard/judge.js';
import type { ApprovedChange } from '../guard/ledger.js';
import { approvalLines, approvalMessage } from '../history/approval.js';
import { ChangedFiles } from '../history/changed-files.js';
import { type Finding, passes } from '../history/finding.js';
import { type RangeCommit, RangeWalk } from '../history/range-walk.js';
import { authorshipOf, subjectOf } from '../history/signed-object.js';
import { peel, tagNameOf } from '../history/tags.js';
import { inform } from '../host/report.js';
import { forAudit } from '../policy/branch.js';
import { policyInForce } from '../policy/in-force.js';
import { openSigner } from './propose.js';
import { branchName, type Served, servedForMaintainer, type Workplace } from './served.js';
import { signedCommit } from './signed-commit.js';

export interface ApproveRequest {
  /** Null for the policy branch. */
  readonly ref: string | null;
  readonly key: string | null;
  /** Takes lines that come from the commits, and so must be escaped. */
  show(lines: readonly string[]): void;
  /** It throws unless the reviewer agrees. */
  confirm(question: string): Promise<void>;
}

/** Nothing in the branch or in the settings may hide a change, or run a program. */
const PLAIN_DIFF = [
  ...['diff-tree', '--patch', '--text', '--root', '-m', '--no-commit-id', '--no-color', '--no-renames'],
  ...['--no-ext-diff', '--no-textconv', '--ignore-submodules=none', '--submodule=short'],
];
/** Beyond this many, all of a merge's differences are shown rather than make a command line too long. */
const MAX_PATHS = 200;

/** A merge is shown against each parent, in the files that it has changed of its own accord. */
async function ownChange({ context }: Workplace, files: ChangedFiles, commit: RangeCommit): Promise<string[]> {
  if (commit.isEmpty) return [];
  const paths = commit.parents.length > 1 ? await files.of(await commit.trees()) : null;
  if (paths?.length === 0) return [];
  const isNameable = paths && paths.length <= MAX_PATHS && paths.every((path) => /^[ -~]+$/.test(path));
  const pathspecs = isNameable ? paths.map((path) => `:(top,literal)${path}`) : [':(top)'];
  const { status, stdout, stderr } = await gitOutput(
    context,
    [...PLAIN_DIFF, commit.object.id, '--', ...pathspecs],
    '',
  );
  if (status !== 0) throw gitFailed('diff-tree', status, stderr);
  return decodeText(stdout).replace(/\n$/, '').split('\n');
}

/** Each commit is shown by itself, because the branch's whole diff could hide a change that a later commit takes back. */
async function showCommits(place: Workplace, range: readonly string[], { show }: ApproveRequest): Promise<number> {
  const { context, objects } = place;
  const files = new ChangedFiles(context, objects);
  let count = 0;
  for await (const batch of new RangeWalk(context, objects).commits(range))
    for (const commit of batch) {
      const { id, data } = commit.object;
      const { author, committer } = authorshipOf(data);
      const diff = await ownChange(place, files, commit);
      const kind =
        commit.isEmpty && approvalLines(data).length > 0 ? 'approval' : commit.parents.length > 1 ? 'merge' : 'commit';
      const people = author === committer ? `by ${author}` : `by ${author}, committed by ${committer}`;
      show([
        `${kind} ${id.slice(0, 7)} ${subjectOf(data)}`,
        people,
        ...(diff.length > 0 ? diff : ['(it changes no file itself)']),
        '',
      ]);
      if (diff.length > 0) count++;
    }
  return count;
}

/** Puts the approval to the gate, and says what that makes of it. */
async function reportEffect(place: Workplace, { settings, tip }: Served, ref: string, approval: string): Promise<void> {
  const { context, objects } = place;
  const changes: ApprovedChange[] = [];
  const update = moveOf(settings, ref, null, { ...(await peel(objects, approval, null)), tagName: null });
  const { offenders } = await judgeChange(
    place,
    objects,
    {
      gate: 'range',
      settings,
      updates: [{ ...update, isGuarded: true }],
      refs: { refs: new Map(), aliases: new Map() },
      trunk: { ref: settings.policyRef, tip },
      admitted: [tip],
      published: [],
      signers: async () => ({ branch: { ...forAudit([tip]), tip } }),
    },
    { problems() {}, approved: (change) => changes.push(change) },
  );
  const isOwn = ({ object, verdict }: Finding): boolean => object.id === approval && verdict.status !== 'not-allowed';
  const own = offenders.find(isOwn)?.verdict;
  const counts = changes.filter(({ approvals }) => approvals.some(({ commit }) => commit === approval));
  if (own) inform(context, `warning: the approval will not count: its signature is ${own.status}: ${own.reason}`);
  else if (changes.length === 0 && offenders.length === 0)
    inform(context, `warning: the approval will not count: the policy asks for none of these commits on ${ref}`);
  else if (counts.length === 0 && changes.length > 0)
    inform(
      context,
      'warning: the approval will not count: you have signed or written these commits, or are not among their approvers',
    );
  for (const { object, verdict } of offenders.filter((finding) => !passes(finding) && !isOwn(finding)).slice(0, 20))
    inform(context, `warning: ${object.id.slice(0, 7)} is still refused: ${verdict.reason ?? verdict.status}`);
  if (offenders.length === 0 && counts.length > 0)
    inform(context, `it has all the approvals that ${branchName(ref)} needs`);
}

function wholeName(name: string): string {
  if (/^$|[\s~^:?*[\\]/.test(name)) throw new KeysignError('usage', `--for ${name} does not name a ref`);
  return name.startsWith('refs/') ? name : `refs/heads/${name}`;
}

export async function approve(place: Workplace, request: ApproveRequest): Promise<void> {
  const { context, objects } = place;
  const served = await servedForMaintainer(place);
  if (!(await policyInForce(place, objects, served.settings, served.tip)).landing.seal)
    throw new KeysignError('usage', 'approvals need a sealed policy', 'a maintainer can run: keysign policy seal');
  const ref = request.ref === null ? served.settings.policyRef : wholeName(request.ref);
  const tip = (await objects.read('HEAD')).id;
  // With no remote, the branch that is checked out may be the very one that the approval is for.
  const own = served.others.find(([name, id]) => name === ref && id !== tip && tagNameOf(ref) === null)?.[1];
  const [base] = await mergeBases(context, tip, ...(own ? [own] : []), served.tip);
  const count = base
    ? await showCommits(
        place,
        [tip, ...excluding([base, ...(ref === served.settings.policyRef ? [] : [served.tip])])],
        request,
      )
    : 0;
  if (!base || count === 0)
    throw new KeysignError(
      'usage',
      base
        ? `HEAD has no change that ${branchName(ref)} lacks`
        : `HEAD has no history in common with ${branchName(ref)}`,
      'check out the branch that you have reviewed',
    );
  await request.confirm(`Approve ${count === 1 ? 'this commit' : `these ${count} commits`} for ${ref}?`);

  const tree = (await objects.read(`${tip}^{tree}`)).id;
  const message = approvalMessage({ base, tip, ref });
  const approval = await signedCommit(place, await openSigner(place, request.key), { tree, parent: tip, message });
  await gitList(context, ['update-ref', '-m', `keysign approve: for ${ref}`, 'HEAD', approval, tip]);
  inform(context, `the approval is ${approval.slice(0, 7)}: push it to the branch that you have reviewed`);
  if (tagNameOf(ref) === null) await reportEffect(place, served, ref, approval);
}
