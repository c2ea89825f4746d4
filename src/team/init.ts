// `policy init`: a new root, with the user as a maintainer.
import { join } from 'node:path';
import { hasCode, KeysignError } from '../errors.js';
import { gitList } from '../git/plumbing.js';
import { headBranch } from '../git/refs.js';
import { writeSetting } from '../git/write-settings.js';
import { withCommitSignature } from '../history/signed-object.js';
import { isFile } from '../host/files/reading.js';
import { inform } from '../host/report.js';
import { type PolicyInForce, policyInForce } from '../policy/in-force.js';
import { POLICY_CONFIG, POLICY_DIRECTORY } from '../policy/layout.js';
import { tally } from '../policy/sealed/fit.js';
import { unsignedSeal } from '../policy/sealed/seal.js';
import { policyIdAt } from '../policy/unsealed/ids.js';
import { addSigners } from '../signers/add.js';
import { locateSigners } from '../signers/locations.js';
import { audit } from './audit.js';
import { describeChange } from './describe.js';
import { chooseKeeps, standingOf } from './keeps.js';
import { openSigner, propose, requireSealable, type SealSigner, signAs, stageSeal, withSignature } from './propose.js';
import {
  branchName,
  guardedAmong,
  inRepository,
  type Served,
  servedForMaintainer,
  servingRemote,
  type Workplace,
} from './served.js';
import { trustRoot, wholeBranchName } from './trust.js';
import { commitDraft, type DraftTree, requireWorkTree, storeObject } from './working-tree.js';

const MESSAGE = 'Start the signing policy';

/** Null where the branch's policy is beyond repair, which is what a new root is for. */
async function workingPolicy(place: Workplace): Promise<PolicyInForce | null> {
  try {
    const { settings, tip } = await servedForMaintainer(place);
    return await policyInForce(place, place.objects, settings, tip);
  } catch (error) {
    if (hasCode(error, 'settings')) return null;
    throw error;
  }
}

/** Every server and clone must be told of a new root, so it is not for somebody who could simply seal. */
async function refuseNeedlessRoot(place: Workplace, signer: SealSigner, head: string): Promise<void> {
  const inForce = (await policyIdAt(place.objects, head)) && (await workingPolicy(place));
  if (!inForce) return;
  // Number 0 follows no policy, so this signature can never be put to use.
  const now = place.context.clock.now();
  const probe = unsignedSeal({ number: 0, date: now, after: null, previous: null, content: head, keeps: [] });
  const { shortfall } = await tally(await withSignature(place, signer, probe), inForce.policy, { now, validNow: true });
  if (shortfall !== null) return;
  throw new KeysignError(
    'usage',
    'this repository has a policy, and you are its maintainer',
    `to ${inForce.landing.seal ? `change it, edit ${POLICY_DIRECTORY} and` : 'seal it,'} run: keysign policy seal`,
  );
}

async function policyRefFor({ context, own }: Workplace, branch: string | undefined): Promise<string> {
  const current = await headBranch(context);
  const ref = branch === undefined ? current : wholeBranchName(branch);
  if (ref && (ref === current || !own.refs.has(ref))) return ref;
  throw new KeysignError(
    'usage',
    'the root is committed on the branch that holds the policy, and that is not checked out',
    `first run: git switch ${ref ? branchName(ref) : 'BRANCH'}`,
  );
}

async function addSelf(place: Workplace, top: string): Promise<void> {
  const signers = [join(top, POLICY_DIRECTORY, 'maintainers/')];
  const [paths] = await locateSigners(place, 'add', { signers });
  await addSigners(place, { name: null, email: undefined, paths, reach: signers });
  // A quorum that has been lost must not carry over.
  const file = join(top, POLICY_CONFIG);
  if (isFile(file)) await writeSetting(place.context, { file }, 'keysign.quorum', { values: [] });
}

/** It is signed here, and not by git, which may not have been set up for this key. */
async function commitRoot(
  place: Workplace,
  signer: SealSigner,
  draft: DraftTree,
  head: string | null,
): Promise<string> {
  const { context, objects } = place;
  const { id, data } = await objects.read(await commitDraft(place, draft, head, MESSAGE));
  const payload = Buffer.from(data ?? '');
  const signed = withCommitSignature(payload, id, await signAs(place, signer, payload, 'git'));
  const root = await storeObject(context, 'commit', signed);
  await gitList(context, ['update-ref', '-m', `commit: ${MESSAGE}`, 'HEAD', root, head ?? '']);
  return root;
}

/** Returns the root's id, and the policy in words. */
export async function initPolicy(
  place: Workplace,
  branch: string | undefined,
): Promise<{ root: string; summary: string[] }> {
  const { context, objects } = place;
  const top = await requireWorkTree(context);
  const policyRef = await policyRefFor(place, branch);
  const head = (await objects.find('HEAD'))?.id ?? null;
  const signer = await openSigner(place, null);
  if (head) await refuseNeedlessRoot(place, signer, head);
  await addSelf(place, top);
  const proposal = await propose(place, { number: 1, date: context.clock.now(), after: head, previous: null });
  const risks = await requireSealable(proposal);

  // The branches may be on the server already, or still to be pushed.
  const settings = { ...place.guard, policyRef, since: [] };
  const sides = [null, await servingRemote(place, policyRef)].flatMap((side) => guardedAmong(place, settings, side));
  const others = [...new Map(sides.map((one) => [one.join(' '), one])).values()];
  const commit = await commitDraft(place, proposal.draft, head, MESSAGE);
  const served: Served = { settings, remote: null, tip: commit, others };
  const standings = await standingOf(place, served, { policy: proposal.policy, commit, current: null });
  const { keeps, warnings } = chooseKeeps(place, standings, [], true);
  const seal = await withSignature(place, signer, unsignedSeal({ ...proposal.statement, keeps }));
  const root = await commitRoot(place, signer, await stageSeal(place, proposal, seal), head);

  await trustRoot(place, { policyRef, since: [root], isSealed: true });
  const rooted = { ...served, settings: { ...settings, since: [root] }, tip: root, others: [] };
  await inRepository(place, (updated) => audit(updated, rooted, {}));
  for (const warning of [...risks, ...warnings]) inform(context, `warning: ${warning}`);
  const kept = new Set(keeps.map(({ ref }) => ref.replace(/\^\{\}$/, '')));
  return { root, summary: [...describeChange(null, proposal.view), ...[...kept].map((ref) => `= keep ${ref}`)] };
}
