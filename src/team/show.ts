// `policy show`: the policy in force, and what the working files would change.
import { isoTime } from '../encoding/time.js';
import { hasCode } from '../errors.js';
import { findWorkTree } from '../git/repository.js';
import { type PolicyInForce, policyInForce } from '../policy/in-force.js';
import type { KeptRef } from '../policy/sealed/seal.js';
import { describeChange, type Member, type PolicyView, viewOf } from './describe.js';
import { pendingSeal, proposeNext, tallyNow } from './seal.js';
import { type Served, servedForMaintainer, type Workplace } from './served.js';
import { draftTree } from './working-tree.js';

export interface PendingChange {
  readonly changes: readonly string[];
  /** Those who have signed the seal that the working files have. */
  readonly sealedBy: readonly string[];
  /** Whether that seal needs no further signature, and only has to land. */
  readonly isComplete: boolean;
}

export interface PolicyStatus {
  readonly branch: string;
  readonly root: readonly string[];
  /** Null for an unsealed policy. */
  readonly seal: {
    number: number;
    date: string;
    commit: string;
    sealedBy: readonly string[];
    keeps: readonly KeptRef[];
  } | null;
  readonly quorum: number;
  readonly members: readonly Member[];
  readonly rules: readonly string[];
  /** Null where the working files are the policy in force, or there are none. */
  readonly pending: PendingChange | null;
}

async function pendingChange(
  place: Workplace,
  served: Served,
  inForce: PolicyInForce,
  view: PolicyView,
): Promise<PendingChange | null> {
  if ((await findWorkTree(place.context)) === null) return null;
  try {
    if ((await draftTree(place)).id === inForce.landing.id) return null;
    const proposal = await proposeNext(place, served, inForce);
    const seal = await pendingSeal(place, inForce, proposal.working.id);
    const counted = seal && (await tallyNow(place, inForce, seal));
    const changes = describeChange(view, proposal.view);
    return { changes, sealedBy: counted?.sealers ?? [], isComplete: counted?.shortfall === null };
  } catch (error) {
    if (!hasCode(error, 'settings', 'usage', 'malformed')) throw error;
    return { changes: [(error as Error).message], sealedBy: [], isComplete: false };
  }
}

export async function policyStatus(place: Workplace): Promise<PolicyStatus> {
  const served = await servedForMaintainer(place);
  const inForce = await policyInForce(place, place.objects, served.settings, served.tip);
  const { seal, commit, sealers } = inForce.landing;
  const view = await viewOf(inForce.policy, place.context.clock.now());
  return {
    branch: served.settings.policyRef,
    root: served.settings.since,
    seal: seal && { number: seal.number, date: `${isoTime(seal.date)}Z`, commit, sealedBy: sealers, keeps: seal.keeps },
    quorum: view.quorum,
    members: view.members,
    rules: view.rules,
    pending: await pendingChange(place, served, inForce, view),
  };
}
