// `policy init`: a new root, with the user as a maintainer.
import { join } from 'node:path';
import { emailOf } from '../crypto/openpgp/names.js';
import { sameKey } from '../crypto/public-key.js';
import type { X509Certificate } from '../crypto/x509/certificate.js';
import { x509Certificates } from '../crypto/x509/selection.js';
import { hintWord } from '../encoding/escape.js';
import { hasCode, KeysignError } from '../errors.js';
import { gitList } from '../git/plumbing.js';
import { headBranch } from '../git/refs.js';
import { isAncestor } from '../git/rev-list.js';
import { committerIdentity } from '../git/settings.js';
import { writeSetting } from '../git/write-settings.js';
import { isFile } from '../host/files/reading.js';
import { inform } from '../host/report.js';
import { policyIdAt } from '../policy/ids.js';
import { type PolicyInForce, policyInForce } from '../policy/in-force.js';
import { POLICY_CONFIG, POLICY_DIRECTORY } from '../policy/layout.js';
import { tally } from '../policy/sealed/fit.js';
import { unsignedSeal } from '../policy/sealed/seal.js';
import { addSigners } from '../signers/add.js';
import { locateSigners } from '../signers/locations.js';
import { audit } from './audit.js';
import { describeChange } from './describe.js';
import { chooseKeeps, leftToFail, standingOf } from './keeps.js';
import { type OwnKey, openSigner, signedCommit } from './own-key.js';
import { propose, requireSealable, stageSeal, withSignature } from './propose.js';
import {
  branchName,
  catchUpCommand,
  defaultPolicyRef,
  guardedAmong,
  inRepository,
  type Served,
  servedForMaintainer,
  servingRemote,
  tipOn,
  type Workplace,
} from './served.js';
import { trustRoot, wholeBranchName } from './trust.js';
import { commitDraft, type DraftTree, requireWorkTree } from './working-tree.js';

const MESSAGE = 'Start the signing policy';
const NEW_ROOT = 'this root replaces the policy that was here, and whoever trusts that one will refuse it until told';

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
async function refuseNeedlessRoot(place: Workplace, signer: OwnKey, head: string): Promise<void> {
  const inForce = await workingPolicy(place);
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

/** A branch that exists nowhere yet is started at HEAD, once the root is committed. */
async function policyRefFor(place: Workplace, branch: string | undefined): Promise<string> {
  const { context, own } = place;
  const ref = branch === undefined ? await defaultPolicyRef(place) : wholeBranchName(branch);
  const theirs = tipOn(place, await servingRemote(place, ref), ref);
  if (ref === (await headBranch(context)) || !(own.refs.has(ref) || theirs)) return ref;
  throw new KeysignError(
    'usage',
    `the root is committed on the policy branch, and ${branchName(ref)} is not checked out`,
    `first run: git switch ${hintWord(context.platform, branchName(ref))}`,
    'to keep the policy on another branch, name it with --branch',
  );
}

/** The push would be refused, and neither a rebase nor a merge leaves the root on the line. */
async function requireUpToDate(place: Workplace, policyRef: string, head: string | null): Promise<void> {
  const remote = await servingRemote(place, policyRef);
  const theirs = remote && tipOn(place, remote, policyRef);
  if (!theirs || (head && (await isAncestor(place.context, theirs, head)))) return;
  const hint = `first run: ${catchUpCommand(place, remote, policyRef)}`;
  throw new KeysignError('usage', `your branch is behind ${branchName(policyRef)} on ${remote}`, hint);
}

/** `openssl req -x509` makes an authority. If that were listed for any address, it could certify a whole quorum. */
async function addressToKeepTo({ context }: Workplace, { signer, format }: OwnKey): Promise<string | undefined> {
  const isOwnAuthority = ({ isAuthority, publicKey }: X509Certificate): boolean =>
    isAuthority && publicKey !== null && sameKey(publicKey, signer.publicKey);
  if (format !== 'x509' || !x509Certificates(signer.certificates).some(isOwnAuthority)) return undefined;
  return emailOf((await committerIdentity(context)) ?? '') ?? '';
}

async function addSelf(place: Workplace, signer: OwnKey, top: string): Promise<void> {
  const signers = [join(top, POLICY_DIRECTORY, 'maintainers/')];
  const [paths] = await locateSigners(place, 'add', { signers });
  await addSigners(place, { name: null, email: await addressToKeepTo(place, signer), paths, reach: signers });
  // A quorum that has been lost must not carry over.
  const file = join(top, POLICY_CONFIG);
  if (isFile(file)) await writeSetting(place.context, { file }, 'keysign.quorum', { values: [] });
}

async function commitRoot(
  place: Workplace,
  signer: OwnKey,
  { tree }: DraftTree,
  { policyRef, head }: { policyRef: string; head: string | null },
): Promise<string> {
  const { context } = place;
  const root = await signedCommit(place, signer, { tree, parent: head, message: MESSAGE });
  const isCheckedOut = policyRef === (await headBranch(context));
  await gitList(context, ['update-ref', '-m', `commit: ${MESSAGE}`, policyRef, root, (isCheckedOut && head) || '']);
  if (!isCheckedOut) await gitList(context, ['symbolic-ref', 'HEAD', policyRef]);
  return root;
}

/** Returns the root's id, its branch, and the policy in words. */
export async function initPolicy(
  place: Workplace,
  branch: string | undefined,
): Promise<{ root: string; policyRef: string; summary: string[] }> {
  const { context, objects } = place;
  const top = await requireWorkTree(context);
  const policyRef = await policyRefFor(place, branch);
  const head = (await objects.find('HEAD'))?.id ?? null;
  await requireUpToDate(place, policyRef, head);
  const signer = await openSigner(place, null);
  const hasPolicy = head !== null && (await policyIdAt(objects, head)) !== '';
  if (hasPolicy) await refuseNeedlessRoot(place, signer, head);
  await addSelf(place, signer, top);
  const proposal = await propose(place, { number: 1, date: context.clock.now(), after: head, previous: null });
  const risks = await requireSealable(proposal, policyRef);

  // The branches may be on the server already, or still to be pushed.
  const settings = { ...place.guard, policyRef, since: [] };
  const sides = [null, await servingRemote(place, policyRef)].flatMap((side) => guardedAmong(place, settings, side));
  const others = [...new Map(sides.map((one) => [one.join(' '), one])).values()];
  const commit = await commitDraft(place, proposal.draft, head, MESSAGE);
  const served: Served = { settings: { ...settings, since: [commit] }, remote: null, tip: commit, others };
  const standings = await standingOf(place, served, {
    policy: proposal.policy,
    commit,
    current: null,
    mayHaveVouched: false,
  });
  const keeps = chooseKeeps(standings, [], true);
  const seal = await withSignature(place, signer, unsignedSeal({ ...proposal.statement, keeps }));
  const root = await commitRoot(place, signer, await stageSeal(place, proposal, seal), { policyRef, head });

  await trustRoot(place, { policyRef, since: [root], isSealed: true });
  const rooted = { ...served, settings: { ...settings, since: [root] }, tip: root, others: [] };
  await inRepository(place, (updated) => audit(updated, rooted, {}));
  for (const warning of [...risks, ...leftToFail(place, standings, keeps), ...(hasPolicy ? [NEW_ROOT] : [])])
    inform(context, `warning: ${warning}`);
  const kept = new Set(keeps.map(({ ref }) => ref.replace(/\^\{\}$/, '')));
  const summary = [...describeChange(null, proposal.view), ...[...kept].map((ref) => `= keep ${ref}`)];
  return { root, policyRef, summary };
}
