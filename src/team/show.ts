// `policy show`: the policy in force, and what the working files would change.
import { join } from 'node:path';
import { isoTime } from '../encoding/time.js';
import { hasCode } from '../errors.js';
import { findWorkTree } from '../git/repository.js';
import { mergeBases } from '../git/rev-list.js';
import { statIfThere } from '../host/files/reading.js';
import { policyIdAt } from '../policy/ids.js';
import { type PolicyInForce, policyInForce } from '../policy/in-force.js';
import { POLICY_DIRECTORY } from '../policy/layout.js';
import type { KeptRef } from '../policy/sealed/seal.js';
import { describeChange, type Member, type PolicyView, viewOf } from './describe.js';
import { pendingSeal, proposeNext, requireUpToDate, tallyNow } from './seal.js';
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
  /** Null where the working files propose no change. */
  readonly pending: PendingChange | null;
}

async function pendingChange(
  place: Workplace,
  served: Served,
  inForce: PolicyInForce,
  view: PolicyView,
): Promise<PendingChange | null> {
  const { context, objects } = place;
  const top = await findWorkTree(context);
  if (top === null || !statIfThere(join(top, POLICY_DIRECTORY))) return null;
  try {
    const { id } = await draftTree(place);
    if (id === inForce.landing.id) return null;
    // An old branch has the policy that it started from, and proposes nothing.
    const [base] = (await objects.find('HEAD')) ? await mergeBases(context, 'HEAD', served.tip) : [];
    if (base && id === (await policyIdAt(objects, base))) return null;
    await requireUpToDate(place, served, inForce);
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
