// What `policy seal` and `policy init` share: the working files as the next policy, and a signature over its statement.

import { KeysignError } from '../errors.js';
import { isAuthorityForMany, peopleAmong } from '../operations/people.js';
import { Census } from '../policy/census.js';
import { POLICY_CONFIG, POLICY_DIRECTORY, POLICY_SEAL } from '../policy/layout.js';
import { Policies, type SoundPolicy, unfitness } from '../policy/policies.js';
import { contentIdOf } from '../policy/sealed/content.js';
import { inUtc } from '../policy/sealed/fit.js';
import {
  encodeSeal,
  parseSeal,
  SEAL_NAMESPACE,
  type Seal,
  type Statement,
  unsignedSeal,
} from '../policy/sealed/seal.js';
import { allowRulesFor, type Terms } from '../policy/terms.js';
import { loadTimestampRoots } from '../trust/load.js';
import type { RosterEntry } from '../trust/roster.js';
import { hangsOnOneKey, type PolicyView, viewOf } from './describe.js';
import { type OwnKey, signAs } from './own-key.js';
import type { Workplace } from './served.js';
import { type DraftTree, draftTree, type NewFiles, stageDraft } from './working-tree.js';

export interface Proposal {
  /** The working files as they are. */
  readonly working: DraftTree;
  /** What must be written beside the seal. */
  readonly files: NewFiles;
  /** Its statement, with no ref kept yet. */
  readonly statement: Statement;
  /** With that statement as its seal. */
  readonly draft: DraftTree;
  readonly policy: SoundPolicy;
  readonly view: PolicyView;
}

const MARK = '[keysign]\n\tsealed = true\n';

/** A keysign from before seals refuses that setting, and so cannot judge the policy by the unsealed rule. */
async function withMark({ objects }: Workplace, { tree }: DraftTree): Promise<NewFiles> {
  const config = (await objects.find(`${tree}:${POLICY_CONFIG}`))?.data ?? Buffer.alloc(0);
  const text = config.toString('latin1');
  if (/^\s*sealed\s*(=|$)/im.test(text)) return new Map();
  const marked = `${text}${/[^\n]$/.test(text) ? '\n' : ''}${MARK}`;
  return new Map([[POLICY_CONFIG, Buffer.from(marked, 'latin1')]]);
}

/** The policies as they read by themselves, with nothing from this machine's settings. */
export async function plainPolicies(place: Workplace): Promise<Policies> {
  return new Policies(inUtc(place.context), place.objects, {}, [], await loadTimestampRoots(place));
}

export async function propose(place: Workplace, link: Omit<Statement, 'content' | 'keeps'>): Promise<Proposal> {
  const working = await draftTree(place);
  const files = await withMark(place, working);
  const content = await contentIdOf(place.objects, files.size > 0 ? (await draftTree(place, files)).id : working.id);
  const statement = { ...link, content, keeps: [] };
  const draft = await draftTree(place, new Map([...files, [POLICY_SEAL, encodeSeal(unsignedSeal(statement))]]));
  const policy = await (await plainPolicies(place)).get(draft.id);
  if (policy.fault === null) return { working, files, statement, draft, policy, view: await viewOf(policy, link.date) };
  throw new KeysignError('settings', `${POLICY_DIRECTORY} cannot be used: ${policy.fault}`);
}

/** A demand that nobody could meet; null if there is none. Some person must be left over to sign what is approved. */
function unmetDemand(census: Census, terms: Terms, policyRef: string): string | null {
  for (const { section, count, approvers } of terms.approvals) {
    const people = Math.min(census.peopleFor(approvers), census.peopleFor(null) - 1);
    if (count > Math.max(people, 0))
      return `${section} needs ${count} approval${count > 1 ? 's' : ''}, and ${people > 0 ? `only ${people} of the people` : 'nobody'} could approve another's commit`;
  }
  const closed = allowRulesFor(terms, policyRef).find(({ addresses }) => !census.hasKeyFor(addresses));
  return closed ? `allow for ${closed.pattern} names nobody with a valid key, so no further seal could land` : null;
}

function authorityRisks({ policy, view }: Proposal): string[] {
  const risksAmong = (some: readonly RosterEntry[], deed: string): string[] =>
    some
      .filter((entry) => entry.state === 'valid' && isAuthorityForMany(entry))
      .map(
        ({ signer, addresses }) =>
          `whoever has the key of ${signer}, an authority for ${addresses.join(', ')}, can ${deed} alone`,
      );
  return [
    ...risksAmong(view.quorum > 1 ? view.sealers : [], 'meet the quorum'),
    ...risksAmong(policy.terms.approvals.length > 0 ? view.entries : [], 'sign and approve a commit'),
  ];
}

/**
 * Refuses a policy under which no further seal could be made. Returns warnings about one that is close to that,
 * or that one key could get round.
 */
export async function requireSealable(proposal: Proposal, policyRef: string): Promise<string[]> {
  const { policy, view, statement } = proposal;
  const unfit = await unfitness(policy, statement.date);
  const people = peopleAmong(view.sealers, view.entries);
  if (unfit || people < view.quorum)
    throw new KeysignError(
      'settings',
      unfit
        ? `${POLICY_DIRECTORY} cannot be used: ${unfit}`
        : `the quorum is ${view.quorum}, and only ${people} of the maintainers could sign the next seal`,
      `to add a maintainer, run: keysign signers add --signers ${POLICY_DIRECTORY}/maintainers/ EMAIL KEY`,
    );
  const unmet = unmetDemand(await Census.of(policy, statement.date), policy.terms, policyRef);
  if (unmet) throw new KeysignError('settings', unmet, `add people, or ask for less in ${POLICY_CONFIG}`);
  return [
    ...(hangsOnOneKey(view)
      ? ['the loss of one key would lock the team out: add another maintainer, or a spare key']
      : []),
    ...authorityRisks(proposal),
  ];
}

export async function withSignature(place: Workplace, signer: OwnKey, seal: Seal): Promise<Seal> {
  return { ...seal, signatures: [...seal.signatures, await signAs(place, signer, seal.payload, SEAL_NAMESPACE)] };
}

/** Writes the seal, and stages the whole policy. */
export async function stageSeal(place: Workplace, proposal: Proposal, seal: Seal): Promise<DraftTree> {
  const encoded = encodeSeal(seal);
  // One that is past a limit would be refused by every reader.
  parseSeal(encoded);
  const files = new Map([...proposal.files, [POLICY_SEAL, encoded]]);
  const draft = await draftTree(place, files);
  if ((await contentIdOf(place.objects, draft.id)) !== seal.content)
    throw new KeysignError('io', `${POLICY_DIRECTORY} has changed meanwhile`, 'run the command again');
  await stageDraft(place, files, draft);
  return draft;
}
