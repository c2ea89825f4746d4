// `policy seal`: signs the working files as the next policy, or adds a signature to the seal that they have.
import { hintWord } from '../encoding/escape.js';
import { formatTime, isAhead } from '../encoding/time.js';
import { KeysignError } from '../errors.js';
import { isAncestor, listCommits } from '../git/rev-list.js';
import { inform } from '../host/report.js';
import { type PolicyId, policyIdAt, treeIdOf } from '../policy/ids.js';
import { type PolicyInForce, policyInForce } from '../policy/in-force.js';
import { POLICY_DIRECTORY, POLICY_SEAL } from '../policy/layout.js';
import { readSeal } from '../policy/sealed/content.js';
import { atItsDate, gapAfter, type Tally, tally } from '../policy/sealed/fit.js';
import { type Seal, unsignedSeal } from '../policy/sealed/seal.js';
import type { FullVerdict } from '../trust/verdict.js';
import { describeChange, viewOf } from './describe.js';
import { chooseKeeps, describeKeeps, leftToFail, missingKeeps, namedRefs, notAmong, standingOf } from './keeps.js';
import { openSigner } from './own-key.js';
import { type Proposal, propose, requireSealable, stageSeal, withSignature } from './propose.js';
import { branchName, catchUpCommand, type Served, servedForMaintainer, type Workplace } from './served.js';
import { commitDraft } from './working-tree.js';

export interface SealRequest {
  readonly key: string | null;
  readonly keep: readonly string[];
  /** Shows the summary. It throws unless the maintainer agrees. */
  confirm(summary: readonly string[], warnings: readonly string[]): Promise<void>;
}

export function proposeNext(place: Workplace, { tip }: Served, { landing }: PolicyInForce): Promise<Proposal> {
  const { number = 0, date = 0 } = landing.seal ?? {};
  const previous = treeIdOf(landing.id);
  // A key that has just been retired is valid to the end of this second, and must not be so at the seal's date.
  const nextSecond = place.context.clock.now() + 1;
  return propose(place, { number: number + 1, date: Math.max(date, nextSecond), after: tip, previous });
}

/** The seal in this tree, if it is one for the policy after the one in force. */
export async function pendingSeal(
  { objects }: Workplace,
  { landing }: PolicyInForce,
  id: PolicyId,
): Promise<Seal | null> {
  const seal = await readSeal(objects, id);
  return typeof seal !== 'string' && gapAfter(landing, seal) === null ? seal : null;
}

export function tallyNow({ context }: Workplace, { policy }: PolicyInForce, seal: Seal): Promise<Tally> {
  return tally(seal, policy, { now: context.clock.now(), validNow: true });
}

/** The working files must have grown out of the policy in force, or the seal would quietly undo what came between. */
export async function requireUpToDate(
  place: Workplace,
  { tip, remote, settings }: Served,
  { landing, policy }: PolicyInForce,
): Promise<string[]> {
  const { context, objects } = place;
  const head = (await objects.find('HEAD'))?.id;
  if (head && (await isAncestor(context, tip, head))) return [];
  const [branch, rebase] = [
    branchName(settings.policyRef),
    catchUpCommand(place, remote, settings.policyRef, policy.terms),
  ];
  if (head && landing.seal && (await isAncestor(context, landing.commit, head)))
    return [`your branch is behind ${branch}; before you push it there, run: ${rebase}`];
  const fault = landing.seal ? 'lacks the policy that is in force on' : 'is behind';
  throw new KeysignError('usage', `your branch ${fault} ${branch}`, `first run: ${rebase}`);
}

/** Of two seals that follow one policy, the first would land, and the second would then fit nothing. */
async function refuseSecondSeal(place: Workplace, inForce: PolicyInForce, { keep }: SealRequest): Promise<void> {
  const { context, objects } = place;
  const committed = await pendingSeal(place, inForce, await policyIdAt(objects, 'HEAD'));
  if (!committed || (await tallyNow(place, inForce, committed)).shortfall) return;
  const [last] = await listCommits(context, ['HEAD'], ['-1', '--first-parent', '--', `:(top)${POLICY_SEAL}`]);
  const seal = ['keysign policy seal', ...keep.map((ref) => `--keep ${hintWord(context.platform, ref)}`)].join(' ');
  const amend =
    last === (await objects.read('HEAD')).id
      ? 'to amend it instead'
      : 'to amend it instead, which folds the commits after it into one with it';
  throw new KeysignError(
    'usage',
    `seal ${committed.number} is complete and committed, and has not landed`,
    'to make a further change, first have it land, and fetch',
    `${amend}, run: git reset --soft ${last?.slice(0, 12)}~ && ${seal} && git commit -C ${last?.slice(0, 12)}`,
  );
}

/** With the content in force there is nothing to seal, but the policy is not whole without its own seal. */
function reportUnchanged({ context }: Workplace, { landing }: PolicyInForce, { working }: Proposal): void {
  const same = `${POLICY_DIRECTORY} is as seal ${landing.seal?.number} has it`;
  if (working.id === landing.id) inform(context, `${same}, so there is nothing to seal`);
  else
    throw new KeysignError(
      'usage',
      `${same}, but ${POLICY_SEAL} is not that seal`,
      `to restore it, run: git checkout ${landing.commit.slice(0, 12)} -- :/${POLICY_SEAL}`,
    );
}

/**
 * Whether to add a signature to this seal, rather than make a new one. Anybody can commit a statement, so a maintainer
 * must have signed it. An early date would let the keys that it retires go on signing under that date.
 */
async function mayJoin(
  place: Workplace,
  { tip }: Served,
  inForce: PolicyInForce,
  seal: Seal,
  { statement, view }: Proposal,
): Promise<boolean> {
  const { context, objects } = place;
  const ends = view.members.flatMap(({ state, validUntil }) => (state === 'expired' && validUntil) || []);
  const isTimely =
    seal.date >= (inForce.landing.seal?.date ?? 0) &&
    ends.every((end) => end < seal.date) &&
    !isAhead(seal.date, statement.date);
  if (seal.content !== statement.content || !isTimely || (await tallyNow(place, inForce, seal)).people === 0)
    return false;
  return Boolean(seal.after && (await objects.find(seal.after)) && (await isAncestor(context, seal.after, tip)));
}

function reportOutcome({ context }: Workplace, seal: Seal, { people, shortfall }: Tally, quorum: number): void {
  if (shortfall === null) inform(context, `seal ${seal.number} is complete, and staged: commit and push it`);
  else
    inform(
      context,
      `seal ${seal.number} is staged with ${people} of ${quorum} signatures: commit it on a branch, where the next maintainer runs keysign policy seal`,
    );
}

/** One that is damaged would spoil the seal, and a stranger's only takes up room. */
async function withGoodSignatures(place: Workplace, inForce: PolicyInForce, seal: Seal): Promise<Seal> {
  const { verdicts } = await tallyNow(place, inForce, seal);
  return { ...seal, signatures: seal.signatures.filter((_, index) => verdicts[index]?.status === 'good') };
}

/** The verdict on the last signature, which must count both now and at the seal's date. */
async function requireOwnSignature({ landing, policy }: PolicyInForce, seal: Seal, now: Tally): Promise<FullVerdict> {
  const own = now.verdicts.at(-1);
  if (own?.status !== 'good')
    throw new KeysignError(
      'key-unusable',
      `the policy in force does not take your key as a maintainer's: ${own?.status}: ${own?.reason}`,
      'commit the change on a branch for a maintainer to seal; to see who can, run: keysign policy show',
      'if you are changing keys, seal with the old one: keysign policy seal --key OLD-KEY',
    );
  if ((await tally(seal, policy, atItsDate(seal, landing))).verdicts.at(-1)?.status === 'good') return own;
  throw new KeysignError(
    'key-unusable',
    `seal ${seal.number} is dated ${formatTime(seal.date)}, when your key was not valid`,
    `to make it anew, for the others to sign again, run: git rm --force :/${POLICY_SEAL} && keysign policy seal`,
  );
}

export async function sealPolicy(place: Workplace, request: SealRequest): Promise<void> {
  const { context } = place;
  const served = await servedForMaintainer(place);
  const inForce = await policyInForce(place, place.objects, served.settings, served.tip);
  const { landing, policy } = inForce;
  const behind = await requireUpToDate(place, served, inForce);
  const proposal = await proposeNext(place, served, inForce);
  const found = await pendingSeal(place, inForce, proposal.working.id);
  if (proposal.statement.content === landing.seal?.content && request.keep.length === 0 && !found)
    return reportUnchanged(place, inForce, proposal);
  const risks = await requireSealable(proposal, served.settings.policyRef);

  const commit = await commitDraft(place, proposal.draft, served.tip, 'A trial of the next policy');
  const next = {
    policy: proposal.policy,
    commit,
    current: landing.seal && policy,
    mayHaveVouched: await inForce.mayHaveVouched(),
  };
  const standings = await standingOf(place, served, next);
  const named = namedRefs(standings, request.keep);
  const waiting = found && (await mayJoin(place, served, inForce, found, proposal)) ? found : null;
  const isJoined = waiting && notAmong(waiting.keeps, named).length === 0;
  if (!isJoined) await refuseSecondSeal(place, inForce, request);
  // A further --keep adds to those that the waiting seal has.
  const keeps = chooseKeeps(standings, [...named, ...(waiting?.keeps ?? [])], !landing.seal);
  const unsigned = isJoined
    ? await withGoodSignatures(place, inForce, waiting)
    : unsignedSeal({ ...proposal.statement, keeps });
  const earlier = await tallyNow(place, inForce, unsigned);
  await request.confirm(
    [
      `Seal ${unsigned.number} for ${branchName(served.settings.policyRef)}, after ${landing.seal ? `seal ${landing.seal.number}` : 'its unsealed policy, to which there is no way back'}:`,
      ...describeChange(await viewOf(policy, proposal.statement.date), proposal.view).map((line) => `  ${line}`),
      ...describeKeeps(unsigned.keeps, landing.seal?.keeps ?? [], standings).map((line) => `  ${line}`),
      ...(earlier.sealers.length > 0
        ? [`Signed so far by ${earlier.sealers.join(', ')}, and dated ${formatTime(unsigned.date)}.`]
        : []),
    ],
    [
      ...behind,
      ...risks,
      ...leftToFail(place, standings, unsigned.keeps),
      ...(isJoined ? [] : missingKeeps(served, landing.seal?.keeps ?? [])),
    ],
  );

  const signed = await withSignature(place, await openSigner(place, request.key), unsigned);
  const counted = await tallyNow(place, inForce, signed);
  const own = await requireOwnSignature(inForce, signed, counted);
  const isNew = counted.people > earlier.people;
  if (!isNew) inform(context, `${own.signer} has signed it already`);
  await stageSeal(place, proposal, isNew ? signed : unsigned);
  reportOutcome(place, signed, counted, policy.terms.quorum);
}
