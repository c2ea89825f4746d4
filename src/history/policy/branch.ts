// Finds the policy branch, and tells what it has to say.
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { gitList, isAncestor } from '../../git/objects.js';
import type { Refs } from '../../git/refs.js';
import type { Context } from '../../host/context.js';
import type { Rules } from '../rules/settings.js';
import { isShallow, UNSHALLOW } from '../shallow.js';

export interface PolicyBranch {
  /** The commit whose policy is in force; null in an audit, and until the branch has one. */
  readonly tip: string | null;
  /** Commits of which that policy is not asked, because they led to it. */
  readonly contains?: ReadonlySet<string>;
  /** The tips of its copies. The policies in their histories may stand in for a commit's own. */
  readonly copies: readonly string[];
  /** Where no policy in force is asked: whether keys must still be valid now. */
  readonly validNow: boolean;
}

/** Each key is judged at its signing time, and by the history alone. */
export function forAudit(copies: readonly string[]): PolicyBranch {
  return { tip: null, copies, validNow: false };
}

/** `arriving` is where a push takes the branch, if it does. */
export async function inForceAt(
  context: Context,
  { policyRef, since }: Rules,
  tip: string,
  arriving?: string,
): Promise<PolicyBranch> {
  for (const root of since) if (await isAncestor(context, root, tip)) return { tip, copies: [tip], validNow: false };
  if (arriving) return { tip: null, copies: [arriving], validNow: true };
  throw new KeysignError(
    'settings',
    `${policyRef} does not descend from keysign.since, so no policy is in force`,
    (await isShallow(context)) ? UNSHALLOW : 'push that branch first, or correct the setting',
  );
}

/** The remote's copy that a clone takes for the server's: that which its own branch follows, origin's, or the only one. */
async function remoteCopies({ settings }: Lookup, policyRef: string, { refs }: Refs): Promise<string[]> {
  const branch = policyRef.slice('refs/heads/'.length);
  const copyOn = (remote: string | null): string | undefined => refs.get(`refs/remotes/${remote}/${branch}`);
  const chosen = copyOn(await settings.get(`branch.${branch}.remote`)) ?? copyOn('origin');
  return chosen ? [chosen] : [...new Set((await settings.remotes()).flatMap((remote) => copyOn(remote) ?? []))];
}

function ownCopy(policyRef: string, { refs, aliases }: Refs): string | undefined {
  return refs.get(aliases.get(policyRef) ?? policyRef);
}

export async function findForAudit(lookup: Lookup, policyRef: string, refs: Refs): Promise<PolicyBranch> {
  const own = ownCopy(policyRef, refs);
  return forAudit([...(own ? [own] : []), ...(await remoteCopies(lookup, policyRef, refs))]);
}

/** Null when no remote has the branch, as far as this clone knows. */
export async function findOnRemotes(lookup: Lookup, policyRef: string, refs: Refs): Promise<string | null> {
  const [tip = null, other] = await remoteCopies(lookup, policyRef, refs);
  if (!other) return tip;
  const branch = policyRef.slice('refs/heads/'.length);
  throw new KeysignError(
    'settings',
    `several remotes have ${branch}, and it cannot be told whose policy is in force`,
    `to name one, run: git config branch.${branch}.remote REMOTE`,
  );
}

/** The policy branch as a server has it, which is what a push would be judged by. */
export async function findInForce(lookup: Lookup, rules: Rules, refs: Refs, isBare: boolean): Promise<PolicyBranch> {
  const { context, settings } = lookup;
  const policyRef = rules.policyRef ?? '';
  const own = ownCopy(policyRef, refs);
  const served = (isBare && own) || (await findOnRemotes(lookup, policyRef, refs));
  if (served) return inForceAt(context, rules, served, own);
  // With no remote there is no server, and the branch here is the only copy. It holds some of what is checked.
  if (own && (await settings.remotes()).length === 0) {
    const contains = new Set(await gitList(context, ['rev-list', own, '--not', ...rules.since]));
    return { ...(await inForceAt(context, rules, own)), contains, validNow: true };
  }
  const branch = policyRef.slice('refs/heads/'.length);
  throw new KeysignError(
    'settings',
    `keysign.policyRef names ${branch}, and no remote's copy of it is here, so the policy in force is not known`,
    `to get it, run: git fetch REMOTE +${policyRef}:refs/remotes/REMOTE/${branch}`,
    'to judge by the history alone, give --history',
  );
}
