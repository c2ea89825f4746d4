// `policy trust`: the settings by which a clone or a server goes by a policy.

import { join } from 'node:path';
import { KeysignError } from '../errors.js';
import { isObjectId } from '../git/objects.js';
import { requireRepository } from '../git/repository.js';
import { rewrittenSettings } from '../git/settings-file.js';
import { settingsIn } from '../git/write-settings.js';
import { changeFiles } from '../host/files/transaction.js';
import { inform } from '../host/report.js';
import { hasSeal, policyIdAt } from '../policy/ids.js';
import { MEMORY_DIRECTORY, POLICY_DIRECTORY, SSH_SIGNERS } from '../policy/layout.js';
import {
  branchName,
  defaultPolicyRef,
  rootOnFirstUse,
  type Served,
  servedBy,
  servingRemote,
  type Workplace,
} from './served.js';

interface Root {
  readonly policyRef: string;
  readonly since: readonly string[];
  readonly isSealed: boolean;
}

const SETTING = 'gpg.ssh.allowedSignersFile';

export function wholeBranchName(name: string): string {
  if (/^(refs\/(?!heads\/)|-|$)|[\s~^:?*[\\]|\.\./.test(name))
    throw new KeysignError('usage', `--branch ${name} does not name a branch`, 'name one, as main');
  return `refs/heads/${branchName(name)}`;
}

/** In a clone, git's own commands are pointed at the SSH signers that an audit writes out. Until then, there are none. */
export async function trustRoot({ context, settings, isBare, guard }: Workplace, root: Root): Promise<void> {
  const { commonDirectory } = await requireRepository(context, 'run this in one');
  const signers = join(commonDirectory, MEMORY_DIRECTORY, SSH_SIGNERS);
  const forGit = root.isSealed && !isBare;
  const changes = [
    { name: 'keysign.policyRef', values: [branchName(root.policyRef)] },
    { name: 'keysign.since', values: root.since },
    ...(forGit ? [{ name: SETTING, values: [signers] }] : []),
  ];
  const former = forGit ? (await settingsIn(context, 'local'))(SETTING).filter((path) => path !== signers) : [];
  const isSameRoot = guard.since.join() === root.since.join();
  await changeFiles(context, async () => [
    { path: signers, change: (content) => (isSameRoot && content) || (forGit || content ? '' : null) },
    await rewrittenSettings(context, { scope: 'local', changes, beforeIncludes: false, scratch: commonDirectory }),
  ]);
  settings.forget();
  for (const path of former) inform(context, `${SETTING} was ${path}, and now names the policy's signers`);
}

/** A short id or a name would let whoever serves the repository choose the commit. */
function requireWholeId(root: string): string {
  if (isObjectId(root.toLowerCase())) return root.toLowerCase();
  throw new KeysignError(
    'usage',
    `${root} is not a full commit id`,
    'ask a maintainer for the root: in their clone, git config keysign.since prints it',
  );
}

/** Makes the settings, and returns what to audit. Null on a server to which the root has yet to be pushed. */
export async function trustPolicy(
  place: Workplace,
  branch: string | undefined,
  given: string | undefined,
): Promise<Served | null> {
  const { context, objects, guard, isBare } = place;
  const policyRef = branch === undefined ? await defaultPolicyRef(place) : wholeBranchName(branch);
  const root = given === undefined ? null : requireWholeId(given);
  if (root && (await objects.find(root))?.type !== 'commit') {
    if (!isBare)
      throw new KeysignError('usage', `${root} is not a commit in this clone`, 'fetch it, or correct the id');
    await trustRoot(place, { policyRef, since: [root], isSealed: true });
    const push = `the push that brings it to ${branchName(policyRef)}`;
    inform(context, `the root ${root.slice(0, 7)} is not here yet: ${push} will be audited from there`);
    return null;
  }
  if (root && (await policyIdAt(objects, root)) === '')
    throw new KeysignError(
      'usage',
      `${root} has no ${POLICY_DIRECTORY}, so it is no root`,
      'ask a maintainer for the id',
    );

  const served = servedBy(place, { ...guard, policyRef }, await servingRemote(place, policyRef));
  // Without this, running it again would follow whoever has made a new root since.
  const keepsRoot = guard.policyRef !== null && (!root || guard.since.includes(root));
  const since = keepsRoot ? guard.since : [root ?? (await rootOnFirstUse(place, served))];
  const seals = await Promise.all([served.tip, ...since].map((commit) => hasSeal(objects, commit)));
  await trustRoot(place, { policyRef, since, isSealed: seals.includes(true) });
  inform(
    context,
    `${keepsRoot ? 'still ' : ''}trusting the policy on ${branchName(policyRef)} from the root ${since.join(', ')}`,
  );
  if (!root && !keepsRoot)
    inform(context, 'warning: no ROOT was given, so this trusts what it sees here; compare that id with a maintainer');
  return servedBy(place, { ...guard, policyRef, since }, served.remote);
}
