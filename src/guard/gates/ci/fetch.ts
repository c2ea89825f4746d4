// Gets what a job's checkout lacks. Its own refs are never believed: they may be stale, or the contributor's.
import { KeysignError } from '../../../errors.js';
import { isObjectId } from '../../../git/objects.js';
import { gitLine, gitList, gitOutput } from '../../../git/plumbing.js';
import type { Refs } from '../../../git/refs.js';
import { listRemoteRefs, overNetwork } from '../../../git/remote.js';
import { commitLinks } from '../../../history/signed-object.js';
import type { ChildResult, Context } from '../../../host/context.js';
import type { Job } from './systems/job.js';

/** The work tree is the change under test, so git must take no hook, monitor or submodule from it. */
const SAFE_FETCH = [
  ...['core.hooksPath=/dev/null', 'core.fsmonitor=false', 'gc.auto=0', 'maintenance.auto=false'].flatMap((one) => [
    '-c',
    one,
  ]),
  ...['fetch', '--quiet', '--no-tags', '--no-recurse-submodules', '--no-prune', '--refmap='],
  // Unlike --unshallow, this is no error in a whole clone.
  '--depth=2147483647',
];
const FETCHED = 'refs/keysign/fetched';
const BRANCHES = 'refs/keysign/branches/';

function cannotFetch(what: string, remote: string, { stderr }: ChildResult): KeysignError {
  const line = stderr.split('\n').find((one) => /^(fatal|error): /.test(one)) ?? 'git failed';
  // A runner puts its token into the remote's URL.
  const reason = line.replace(/^\w+: /, '').replace(/\/\/[^\s/]*@/g, '//');
  const hint =
    remote === 'origin'
      ? 'the job needs a checkout that can still fetch from origin, with its credentials'
      : "if that project is private, run the merge request's pipeline in it, and not in the fork";
  return new KeysignError('io', `cannot fetch ${what} from ${remote}: ${reason}`, hint);
}

/** A site always has a default branch, so a list without it may have been cut, and is asked for once more. */
export async function siteRefs(context: Context, { upstream: remote, ref }: Job): Promise<Refs> {
  const first = await listRemoteRefs(context, remote);
  const { result, listed } = first.listed?.isWhole === false ? await listRemoteRefs(context, remote) : first;
  if (listed?.refs.size) return listed;
  throw cannotFetch(ref, remote, result);
}

/** Where a ref stands on the remote now. Its whole history is here afterwards. `site` are the remote's refs. */
export async function fetchRef(context: Context, remote: string, site: Refs, ref: string): Promise<string> {
  // For a ref that it lacks, a remote would give a tag or a branch that has the whole name as its short one.
  if (!site.refs.has(ref)) throw new KeysignError('io', `${remote} has no ${ref}`);
  const fetched = await overNetwork(context, [...SAFE_FETCH, '--', remote, `+${ref}:${FETCHED}`]);
  if (fetched.status !== 0) throw cannotFetch(ref, remote, fetched);
  const id = await gitLine(context, ['show-ref', '--verify', '--hash', FETCHED]);
  await gitList(context, ['-c', 'core.hooksPath=/dev/null', 'update-ref', '-d', FETCHED]);
  return id;
}

/** Where each branch stands on the remote now, by its whole name. Their histories are here afterwards. */
export async function fetchBranches(context: Context, remote: string): Promise<Map<string, string>> {
  const fetched = await overNetwork(context, [...SAFE_FETCH, '--prune', '--', remote, `+refs/heads/*:${BRANCHES}*`]);
  if (fetched.status !== 0) throw cannotFetch('the branches', remote, fetched);
  const lines = await gitList(context, ['for-each-ref', '--format=%(refname) %(objectname)', BRANCHES]);
  const copies = lines.map((line) => line.split(' '));
  const deletions = copies.map(([ref]) => `delete ${ref}`);
  await gitList(context, ['-c', 'core.hooksPath=/dev/null', 'update-ref', '--stdin'], deletions);
  return new Map(copies.map(([ref = '', id = '']) => [`refs/heads/${ref.slice(BRANCHES.length)}`, id]));
}

/** Whether the commit is here, with all that lies behind it. */
async function isWhole(context: Context, id: string): Promise<boolean> {
  const { status, stdout } = await gitOutput(context, ['rev-list', '--max-parents=0', `${id}^{commit}`, '--'], '');
  if (status !== 0) return false;
  for (const oldest of stdout.toString().split('\n').filter(isObjectId)) {
    const { stdout: data } = await gitOutput(context, ['cat-file', 'commit', oldest], '');
    if (commitLinks(data).parents.length > 0) return false;
  }
  return true;
}

/** A remote, and a ref or an id there. */
export type FetchSource = readonly [remote: string, name: string];

/** Tries each way in turn, until the commit is here with its history. Returns why it is not; null once it is. */
export async function fetchCommit(
  context: Context,
  id: string,
  ways: readonly FetchSource[],
): Promise<KeysignError | null> {
  let failure: KeysignError | null = null;
  if (await isWhole(context, id)) return null;
  for (const [remote, name] of ways) {
    const fetched = await overNetwork(context, [...SAFE_FETCH, '--', remote, name]);
    if (await isWhole(context, id)) return null;
    if (fetched.status !== 0) failure ??= cannotFetch(id, remote, fetched);
  }
  return failure ?? new KeysignError('io', `the remote does not have the whole history of ${id}`);
}
