// `approve`: shows what a branch changes, commit by commit, and puts a signed empty commit on top of it.
import { KeysignError } from '../errors.js';
import { gitFailed, gitOutput } from '../git/plumbing.js';
import { moveHead } from '../git/refs.js';
import { excluding, mergeBases } from '../git/rev-list.js';
import { approvalLines, approvalMessage } from '../history/approval.js';
import { ChangedFiles } from '../history/changed-files.js';
import { type RangeCommit, RangeWalk } from '../history/range-walk.js';
import { authorshipOf, subjectOf } from '../history/signed-object.js';
import { tagNameOf } from '../history/tags.js';
import { inform } from '../host/report.js';
import { policyInForce } from '../policy/in-force.js';
import { forecast, outcome, type Review } from './approval-effect.js';
import { openSigner, signedCommit } from './own-key.js';
import { branchName, servedForMaintainer, type Workplace } from './served.js';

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
  ...['diff-tree', '--patch', '--text', '--root', '--no-commit-id', '--no-color', '--no-renames'],
  ...['--no-ext-diff', '--no-textconv', '--ignore-submodules=none', '--submodule=short'],
];
/** Beyond this many, all of a merge's differences are shown rather than make a command line too long. */
const MAX_PATHS = 200;

/** Carriage returns and byte-order marks stay, since a commit may change nothing else. */
async function diffLines({ context }: Workplace, args: readonly string[]): Promise<string[]> {
  const { status, stdout, stderr } = await gitOutput(context, [...PLAIN_DIFF, ...args], '', true);
  if (status !== 0) throw gitFailed('diff-tree', status, stderr);
  return stdout.toString().split('\n').slice(0, -1);
}

/** Null if it changes nothing. A merge is shown against each parent, in the files that it has changed of its own accord. */
async function ownChange(place: Workplace, files: ChangedFiles, commit: RangeCommit): Promise<string[] | null> {
  const { object, parents, isEmpty } = commit;
  if (parents.length < 2) return isEmpty ? null : diffLines(place, [object.id, '--', ':(top)']);
  const paths = await files.of(await commit.trees());
  if (paths?.length === 0) return null;
  const isNameable = paths && paths.length <= MAX_PATHS && paths.every((path) => /^[ -~]+$/.test(path));
  const pathspecs = isNameable ? paths.map((path) => `:(top,literal)${path}`) : [':(top)'];
  const parts: string[][] = [];
  for (const parent of parents) {
    const lines = await diffLines(place, [parent, object.id, '--', ...pathspecs]);
    parts.push([`against its parent ${parent.slice(0, 7)}:${lines.length > 0 ? '' : ' no difference'}`], lines);
  }
  return parts.flat();
}

/**
 * Each commit is shown by itself, because the branch's whole diff could hide a change that a later commit takes back.
 * Returns how many change a file.
 */
async function showCommits(place: Workplace, { commits }: Review, { show }: ApproveRequest): Promise<number> {
  const files = new ChangedFiles(place.context, place.objects);
  let count = 0;
  for (const commit of commits) {
    const { id, data } = commit.object;
    const { author, committer } = authorshipOf(data);
    const diff = await ownChange(place, files, commit);
    const kind =
      commit.isEmpty && approvalLines(data).length > 0 ? 'approval' : commit.parents.length > 1 ? 'merge' : 'commit';
    const people = author === committer ? `by ${author}` : `by ${author}, committed by ${committer}`;
    show([`${kind} ${id.slice(0, 7)} ${subjectOf(data)}`, people, ...(diff ?? ['(it changes no file itself)']), '']);
    if (diff) count++;
  }
  return count;
}

function wholeName(name: string): string {
  if (/^$|[\s~^:?*[\\]/.test(name)) throw new KeysignError('usage', `--for ${name} does not name a ref`);
  return name.startsWith('refs/') ? name : `refs/heads/${name}`;
}

const CHECK_OUT = 'check out the branch that you have reviewed';

async function reviewOfHead(place: Workplace, target: string | null): Promise<Review> {
  const { context, objects } = place;
  const served = await servedForMaintainer(place);
  const { policy, landing } = await policyInForce(place, objects, served.settings, served.tip);
  if (!landing.seal)
    throw new KeysignError('usage', 'approvals need a sealed policy', 'a maintainer can run: keysign policy seal');
  const ref = target === null ? served.settings.policyRef : wholeName(target);
  const tip = (await objects.read('HEAD')).id;
  // With no remote, the branch that is checked out may be the very one that the approval is for.
  const own = served.others.find(([name, id]) => name === ref && id !== tip && tagNameOf(ref) === null)?.[1];
  const [base] = await mergeBases(context, tip, ...(own ? [own] : []), served.tip);
  if (!base) throw new KeysignError('usage', `HEAD has no history in common with ${branchName(ref)}`, CHECK_OUT);
  const settled = ref === served.settings.policyRef ? [base] : [base, served.tip];
  const batches: RangeCommit[][] = [];
  for await (const batch of new RangeWalk(context, objects).commits([tip, ...excluding(settled)])) batches.push(batch);
  return { served, policy, ref, base, tip, commits: batches.flat() };
}

export async function approve(place: Workplace, request: ApproveRequest): Promise<void> {
  const { context, objects } = place;
  const review = await reviewOfHead(place, request.ref);
  const { ref, tip } = review;
  const count = await showCommits(place, review, request);
  if (count === 0) throw new KeysignError('usage', `HEAD has no change that ${branchName(ref)} lacks`, CHECK_OUT);
  const signer = await openSigner(place, request.key);
  const { warnings, isVoid } = await forecast(place, review, signer.signer);
  for (const line of warnings) inform(context, line);
  await request.confirm(`Approve ${count === 1 ? 'this commit' : `these ${count} commits`} for ${ref}?`);

  const tree = (await objects.read(`${tip}^{tree}`)).id;
  const approval = await signedCommit(place, signer, { tree, parent: tip, message: approvalMessage(review) });
  await moveHead(context, tip, approval, `keysign approve: for ${ref}`);
  inform(context, `the approval is ${approval.slice(0, 7)}: push it to the branch that you have reviewed`);
  for (const line of await outcome(place, review, approval, isVoid)) inform(context, line);
}
