// What `approve` says of an approval's worth. Beforehand it goes by the reviewer's key and addresses, and warns only where
// that is enough to tell. Afterwards the gate itself judges the signed commit.
import { addressOf } from '../crypto/openpgp/names.js';
import { sameKey } from '../crypto/public-key.js';
import type { Signer } from '../crypto/signer.js';
import { matchesPatternList } from '../encoding/patterns.js';
import { foldCase } from '../encoding/text.js';
import { gitLine } from '../git/plumbing.js';
import { demandsOn } from '../guard/approvals/demands.js';
import { moveOf } from '../guard/change.js';
import { judgeChange } from '../guard/judge.js';
import type { ApprovedChange } from '../guard/ledger.js';
import { isSignableAgain } from '../guard/remedies.js';
import { ChangedFiles } from '../history/changed-files.js';
import type { Finding } from '../history/finding.js';
import type { RangeCommit } from '../history/range-walk.js';
import { authorOf } from '../history/signed-object.js';
import { peel } from '../history/tags.js';
import { approvalRulesFor } from '../policy/approval-terms.js';
import { forAudit } from '../policy/branch.js';
import { Census } from '../policy/census.js';
import { policyIdAt } from '../policy/ids.js';
import type { SoundPolicy } from '../policy/policies.js';
import { rosterOf } from '../trust/roster.js';
import { branchName, type Served, type Workplace } from './served.js';

/** The commits that the reviewer is shown, and the ref that they are to go into. */
export interface Review {
  readonly served: Served;
  readonly policy: SoundPolicy;
  readonly ref: string;
  readonly base: string;
  readonly tip: string;
  readonly commits: readonly RangeCommit[];
}

interface Standing {
  /** The reviewed commits that need approvals, with those that they have. */
  readonly changes: readonly (ApprovedChange & { readonly reviewed: RangeCommit })[];
  readonly offenders: readonly Finding[];
}

const WILL_NOT_COUNT = 'warning: the approval will not count:';
const MAX_LISTED = 20;

/** What the gate would make of a request with this head. */
async function standingOf(place: Workplace, { served, ref, commits }: Review, head: string): Promise<Standing> {
  const { settings, tip } = served;
  const update = moveOf(settings, ref, null, await peel(place.objects, head, null));
  const byId = new Map<string, ApprovedChange>();
  const { offenders } = await judgeChange(
    place,
    place.objects,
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
    { problems() {}, approved: (change) => byId.set(change.commit, change) },
  );
  const changes = commits.flatMap((reviewed) => {
    const change = byId.get(reviewed.object.id);
    return change ? { ...change, reviewed } : [];
  });
  return { changes, offenders };
}

/** The addresses that the policy has for the key, or why it makes no person's approval. */
async function addressesOfKey(place: Workplace, policy: SoundPolicy, signer: Signer): Promise<string[] | string> {
  const { context } = place;
  const address = foldCase(/<([^<>]*)>/.exec(await gitLine(context, ['var', 'GIT_COMMITTER_IDENT']))?.[1] ?? '');
  const entries = (await rosterOf(policy.signers, context.clock.now())).entries.filter(
    ({ state, isAuthority, key, subkeys }) =>
      state === 'valid' &&
      (isAuthority
        ? signer.certificates?.length
        : [key, ...subkeys].some(({ publicKey }) => publicKey && sameKey(publicKey, signer.publicKey))),
  );
  if (entries.length === 0) return 'your key is not among the valid keys of the policy';
  if (policy.terms.requireIdentity && !entries.some(({ addresses }) => matchesPatternList(address, addresses.join())))
    return `your key is not trusted for ${address}, which is your user.email`;
  const listed = entries.flatMap(({ isAuthority, addresses }) => (isAuthority ? [] : addresses));
  const pattern = listed.find((one) => /^(?!!).*[*?]/.test(one));
  return pattern ? `your key is trusted for the pattern ${pattern}, so it is no person's` : [address, ...listed];
}

/** Null if the approval may well count for some commit. */
async function whyVoid(
  place: Workplace,
  review: Review,
  { changes }: Standing,
  signer: Signer,
): Promise<string | null> {
  const { policy, ref, served } = review;
  const own = await addressesOfKey(place, policy, signer);
  if (typeof own === 'string') return own;
  const census = await Census.of(policy, place.context.clock.now());
  const people = census.addressesFor(null);
  const addressIn = (name: string | null): string => foldCase(addressOf(name ?? '') ?? name ?? '');
  const files = new ChangedFiles(place.context, place.objects);
  const rules = approvalRulesFor(policy.terms.approvals, ref, served.settings.policyRef);
  const reasons = new Set<string>();
  for (const { reviewed, signer: name, approvals } of changes) {
    const demands = await demandsOn(files, await reviewed.trees(), rules, false);
    const approvers = demands.flatMap(({ rule }) => census.addressesFor(rule.approvers)).join();
    // An author may approve what no person has signed.
    const makers = people.includes(addressIn(name)) ? [authorOf(reviewed.object.data)] : [];
    if ([addressIn(name), ...makers].some((one) => own.includes(one))) reasons.add('you have signed or written');
    else if (!own.some((one) => matchesPatternList(one, approvers))) reasons.add('you are not among the approvers of');
    else if (approvals.some(({ approver }) => own.includes(addressIn(approver))))
      reasons.add('you have already approved');
    else return null;
  }
  return reasons.size > 0 ? `${[...reasons].join(', or ')} each commit that needs one` : null;
}

/** The warnings to give before the question. `isVoid` is set if one of them says that the approval will not count. */
export async function forecast(
  place: Workplace,
  review: Review,
  signer: Signer,
): Promise<{ warnings: string[]; isVoid: boolean }> {
  const { served, ref, base, tip } = review;
  const standing = await standingOf(place, review, tip);
  const { changes, offenders } = standing;
  const reason =
    changes.length === 0 && offenders.length === 0
      ? `the policy asks for no approval of these commits for ${ref}`
      : await whyVoid(place, review, standing, signer);
  if (reason) return { warnings: [`${WILL_NOT_COUNT} ${reason}`], isVoid: true };
  const faulty = offenders.find(isSignableAgain);
  const [before, after] = await Promise.all([base, tip].map((commit) => policyIdAt(place.objects, commit)));
  const warnings = [
    faulty &&
      `warning: ${faulty.object.id.slice(0, 7)} is refused as ${faulty.verdict.status}, and signing it again will drop the approval`,
    before !== after &&
      ref === served.settings.policyRef &&
      'warning: the branch changes the policy, so merge it with a merge commit: a fast-forward can void the approval',
  ];
  return { warnings: warnings.filter((line) => typeof line === 'string'), isVoid: false };
}

/** What the gate makes of the signed approval, and what the branch still lacks. */
export async function outcome(place: Workplace, review: Review, approval: string, isVoid: boolean): Promise<string[]> {
  const { changes, offenders } = await standingOf(place, review, approval);
  const own = offenders.find(({ object, verdict }) => object.id === approval && verdict.cause !== 'unapproved');
  const counts = changes.some(({ approvals }) => approvals.some(({ commit }) => commit === approval));
  const reason =
    own && !counts
      ? `its signature is ${own.verdict.status}${own.verdict.reason ? `: ${own.verdict.reason}` : ''}`
      : changes.length > 0 &&
        !counts &&
        'the policy does not take you for another person who may approve these commits';
  const others = offenders.filter((finding) => finding !== own);
  return [
    ...(reason && !isVoid ? [`${WILL_NOT_COUNT} ${reason}`] : []),
    ...others
      .slice(0, MAX_LISTED)
      .map(({ object, verdict }) => `${object.id.slice(0, 7)} is still refused: ${verdict.reason ?? verdict.status}`),
    ...(others.length > MAX_LISTED ? [`and so are ${others.length - MAX_LISTED} more commits`] : []),
    ...(others.length === 0 && counts ? [`the branch has all the approvals that ${branchName(review.ref)} needs`] : []),
  ];
}
