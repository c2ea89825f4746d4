// Finds the policy branch, and the commit on it whose policy is in force.
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { gitList } from '../git/plumbing.js';
import type { Refs } from '../git/refs.js';
import { countCommits, excluding, isAncestor, listCommits, mergeBases } from '../git/rev-list.js';
import { isShallow, UNSHALLOW } from '../history/shallow.js';
import type { Context } from '../host/context.js';
import type { GuardSettings } from './settings.js';

export interface PolicyBranch {
  /** The commit whose policy is in force; null in an audit, and until the branch has one. */
  readonly tip: string | null;
  /**
   * Set in a clone with no remote: the branch's own commits. They led to the policy in force, so only their history
   * judges them.
   */
  readonly contains?: ReadonlySet<string>;
  /** The tips of its copies. The policies in their histories may stand in for a commit's own. */
  readonly copies: readonly string[];
  /** For commits that only their history judges: whether keys must also be valid now. */
  readonly validNow: boolean;
}

/** Each key is judged at its signing time, and by the history alone. */
export function forAudit(copies: readonly string[]): PolicyBranch {
  return { tip: null, copies, validNow: false };
}

export function inForce(tip: string): PolicyBranch {
  return { tip, copies: [tip], validNow: false };
}

/** The policy branch, given that it is at `tip`. If a push moves it, `arriving` is its new tip. */
export async function inForceAt(
  context: Context,
  { policyRef, since }: GuardSettings,
  tip: string,
  arriving?: string,
): Promise<PolicyBranch> {
  for (const root of since) if (await isAncestor(context, root, tip)) return inForce(tip);
  // In a shallow repository the root may only be out of sight, so it is not safe to go on without a policy in force.
  const isCut = await isShallow(context);
  if (arriving && !isCut) return { tip: null, copies: [arriving], validNow: true };
  throw new KeysignError(
    'settings',
    `${policyRef} does not descend from keysign.since, so no policy is in force`,
    isCut ? UNSHALLOW : 'push that branch first, or correct the setting',
  );
}

function copyOn(remote: string | null, policyRef: string, { refs }: Refs): string | undefined {
  return refs.get(`refs/remotes/${remote}/${policyRef.slice('refs/heads/'.length)}`);
}

async function allCopies({ settings }: Lookup, policyRef: string, refs: Refs): Promise<string[]> {
  return [...new Set((await settings.remotes()).flatMap((remote) => copyOn(remote, policyRef, refs) ?? []))];
}

/**
 * The copy that a clone takes for the server's: that of the remote which its own branch follows, or else origin's. With
 * neither, it returns the copies of all remotes.
 */
async function remoteCopies(lookup: Lookup, policyRef: string, refs: Refs): Promise<string[]> {
  const followed = await lookup.settings.get(`branch.${policyRef.slice('refs/heads/'.length)}.remote`);
  const chosen = copyOn(followed, policyRef, refs) ?? copyOn('origin', policyRef, refs);
  return chosen ? [chosen] : allCopies(lookup, policyRef, refs);
}

/**
 * A fork's copy of the policy branch may lag behind the real one. Another remote's copy replaces `first` if it is
 * ahead, and if the work being judged builds on it. Any other remote may be a stranger's, and is ignored.
 *
 *     A---B        origin/main is at A, and upstream/main is at B.
 *          \
 *           C      The work C builds on B, so B's policy is in force.
 */
async function pastStaleCopy(
  lookup: Lookup,
  policyRef: string,
  refs: Refs,
  first: string,
  isRestedOn: (copy: string) => Promise<boolean>,
): Promise<string> {
  const { context } = lookup;
  const ahead: string[] = [];
  for (const copy of await allCopies(lookup, policyRef, refs))
    if (copy !== first && (await isAncestor(context, first, copy)) && (await isRestedOn(copy))) ahead.push(copy);
  const [newest = first, other] =
    ahead.length > 1 ? await gitList(context, ['merge-base', '--independent', ...ahead]) : ahead;
  if (other) throw severalCopies(policyRef);
  return newest;
}

function severalCopies(policyRef: string): KeysignError {
  const branch = policyRef.slice('refs/heads/'.length);
  return new KeysignError(
    'settings',
    `several remotes have ${branch}, and it cannot be told whose policy is in force`,
    `to name one, run: git config branch.${branch}.remote REMOTE`,
  );
}

function ownCopy(policyRef: string, { refs, aliases }: Refs): string | undefined {
  return refs.get(aliases.get(policyRef) ?? policyRef);
}

export async function findForAudit(lookup: Lookup, policyRef: string, refs: Refs): Promise<PolicyBranch> {
  const own = ownCopy(policyRef, refs);
  return forAudit([...(own ? [own] : []), ...(await remoteCopies(lookup, policyRef, refs))]);
}

/** Null when no remote has the branch, as far as this clone knows. */
async function findOnRemotes(lookup: Lookup, policyRef: string, refs: Refs): Promise<string | null> {
  const [tip = null, other] = await remoteCopies(lookup, policyRef, refs);
  if (other) throw severalCopies(policyRef);
  return tip;
}

/** For pre-push. `theirs` is the receiving side's tip, if it has the branch. */
export async function findForPush(
  lookup: Lookup,
  policyRef: string,
  clone: Refs,
  theirs: string | undefined,
  heads: readonly string[],
): Promise<string | null> {
  const { context } = lookup;
  const first = theirs ?? (await findOnRemotes(lookup, policyRef, clone));
  if (!first || heads.length === 0) return first;
  return pastStaleCopy(lookup, policyRef, clone, first, async (copy) => {
    const [parting] = await mergeBases(context, copy, ...heads);
    return parting !== undefined && !(await isAncestor(context, parting, first));
  });
}

/**
 * For `check`. Another remote's copy can replace the first choice only if the range excludes it, and so already trusts
 * it.
 */
async function findForRange(
  lookup: Lookup,
  policyRef: string,
  refs: Refs,
  excluded: readonly string[],
): Promise<string | null> {
  const first = await findOnRemotes(lookup, policyRef, refs);
  if (!first || excluded.length === 0) return first;
  const isLeftOut = async (copy: string): Promise<boolean> =>
    (await countCommits(lookup.context, [copy], excluded)) === 0;
  return pastStaleCopy(lookup, policyRef, refs, first, isLeftOut);
}

/** The policy branch as a server has it, which is what a push would be judged by. */
export async function findInForce(
  lookup: Lookup,
  settings: GuardSettings,
  refs: Refs,
  { isBare, excluded }: { isBare: boolean; excluded: readonly string[] },
): Promise<PolicyBranch> {
  const { context } = lookup;
  const policyRef = settings.policyRef ?? '';
  const own = ownCopy(policyRef, refs);
  const served = (isBare && own) || (await findForRange(lookup, policyRef, refs, excluded));
  if (served) return inForceAt(context, settings, served, own);
  // With no remote there is no server, and the branch here is the only copy. It holds some of what is checked.
  if (own && (await lookup.settings.remotes()).length === 0) {
    const contains = new Set(await listCommits(context, [own, ...excluding(settings.since)]));
    return { ...(await inForceAt(context, settings, own)), contains, validNow: true };
  }
  const branch = policyRef.slice('refs/heads/'.length);
  throw new KeysignError(
    'settings',
    `keysign.policyRef names ${branch}, and no remote's copy of it is here, so the policy in force is not known`,
    `to get it, run: git fetch REMOTE +${policyRef}:refs/remotes/REMOTE/${branch}`,
    'to judge by the history alone, give --history',
  );
}
