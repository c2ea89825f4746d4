// `audit`: judges the shared refs from the root, or from where the last audit has left off.
import { KeysignError } from '../errors.js';
import { judgeRefs } from '../guard/gates/audit.js';
import type { Decision } from '../guard/judge.js';
import type { ChangeListener } from '../guard/ledger.js';
import { tagNameOf } from '../history/tags.js';
import { memoryDirectory } from '../policy/audited.js';
import { hasSeal, policyIdAt } from '../policy/ids.js';
import { newestPolicyOf } from '../policy/in-force.js';
import { POLICY_DIRECTORY } from '../policy/layout.js';
import type { SoundPolicy } from '../policy/policies.js';
import type { SealedAuthority } from '../policy/sealed/authority.js';
import { auditBasis } from '../policy/sealed/basis.js';
import { passesThrough } from '../policy/sealed/steps.js';
import { type AuditReport, reportOn, SignerTally } from './audit-report.js';
import { type AuditMemory, readAuditMemory, remember } from './memory.js';
import { branchName, type Served, servedBy, servingRemote, type Workplace } from './served.js';

export interface AuditRequest {
  /** Judges everything again. What has been seen is still remembered. */
  readonly full?: boolean | undefined;
  /** The refs that may have been rewritten, by whole or short names. */
  readonly acceptRewrite?: readonly string[] | undefined;
  readonly listener?: ChangeListener;
}

export interface AuditOutcome {
  readonly report: AuditReport;
  readonly decision: Decision;
}

export async function servedForAudit(place: Workplace): Promise<Served> {
  const { policyRef } = place.guard;
  if (policyRef) return servedBy(place, { ...place.guard, policyRef }, await servingRemote(place, policyRef));
  throw new KeysignError(
    'settings',
    'no policy is trusted in this repository',
    "get the root's id from a maintainer, and run: keysign policy trust ROOT",
  );
}

/** Where refs have stood, without those whose rewrite is accepted. A new root speaks for its own branch. */
function stillSeen(
  memory: AuditMemory | null,
  { settings, remote }: Served,
  accepted: readonly string[],
): Map<string, string> {
  const seen = new Map(Object.entries(memory?.seen ?? {}));
  for (const name of accepted) {
    const copy = `${remote}/${branchName(settings.policyRef)}`;
    const whole = remote && [copy, `refs/remotes/${copy}`].includes(name) ? settings.policyRef : name;
    const refs = [whole, `refs/heads/${name}`, `refs/tags/${name}`].filter((ref) => seen.has(ref));
    if (refs.length !== 1)
      throw new KeysignError(
        'usage',
        `--accept-rewrite ${name} names ${refs.length === 0 ? 'no ref' : 'more than one ref'} that an audit has seen`,
        'name the policy branch or a tag, as refs/heads/NAME or refs/tags/NAME',
      );
    seen.delete(refs[0] ?? '');
  }
  if (memory?.since.join() !== settings.since.join()) seen.delete(settings.policyRef);
  return seen;
}

/** What a key has signed is marked once it is revoked, and that takes going through the history again. */
async function hasNewRevocations({ objects }: Workplace, landing: string, tip: string): Promise<boolean> {
  const [then, now] = await Promise.all(
    [landing, tip].map((commit) => objects.find(`${commit}:${POLICY_DIRECTORY}/revoked`)),
  );
  return then?.id !== now?.id;
}

/** The other refs are judged from where they leave the policy branch's line, which a merge by `git pull` can move. */
async function goesOnFrom({ context, objects }: Workplace, old: string | undefined, tip: string): Promise<boolean> {
  return Boolean(old && (await objects.find(old)) && (await passesThrough(context, tip, old)));
}

/** Null unless a sealed policy has been authenticated, on a branch that has not been rewritten. */
async function authenticated(sealed: SealedAuthority | null, isRewritten: boolean): Promise<SoundPolicy | null> {
  const policy = sealed && !isRewritten ? await newestPolicyOf(sealed) : null;
  return policy?.fault === null ? policy : null;
}

export async function audit(place: Workplace, served: Served, request: AuditRequest): Promise<AuditOutcome> {
  const { context, objects } = place;
  const { settings, tip, others } = served;
  const { policyRef, since } = settings;
  const directory = (await memoryDirectory(place)) ?? '';
  const memory = readAuditMemory(context, directory);
  const seen = stillSeen(memory, served, request.acceptRewrite ?? []);
  const landing = (seen.has(policyRef) && memory?.landing) || null;
  const isFull = request.full || !landing || (await hasNewRevocations(place, landing, tip));

  // Under an unsealed policy, a ref's verdict depends on more than the tip's files.
  const basis = `${await auditBasis(place, settings)} ${await policyIdAt(objects, tip)}`;
  const isAlike = !isFull && memory?.basis === basis && (await hasSeal(objects, tip));
  const passed = isAlike && (await goesOnFrom(place, seen.get(policyRef), tip)) ? memory.passed : {};
  const refs = [[policyRef, tip] as const, ...others.filter(([ref, id]) => passed[ref] !== id)];
  const tally = new SignerTally();
  const decision = await judgeRefs(
    place,
    objects,
    { settings, tip, refs, checkpoints: isFull ? 'renew' : 'use', remembered: { refs: seen, landing } },
    {
      problems() {},
      ...request.listener,
      judged: (findings) => tally.add(findings),
      approved: (change) => tally.changes.push(change),
    },
  );

  const refused = new Map([...decision.refused].map(([{ ref }, findings]) => [ref, findings]));
  const isRewritten = Boolean(refused.get(policyRef)?.some(({ object }) => object.type === 'ref'));
  const sealed = decision.inspector?.sealed ?? null;
  const policy = await authenticated(sealed, isRewritten);
  if (policy || !refused.has(policyRef)) {
    const good = others.filter(([ref]) => !refused.has(ref));
    for (const [ref, id] of good) if (tagNameOf(ref) !== null) seen.set(ref, id);
    // Where the tip fails, a seal that has landed below it still must not be lost.
    if (!refused.has(policyRef)) seen.set(policyRef, tip);
    else if (sealed && sealed.newest.commit !== landing) seen.set(policyRef, sealed.newest.commit);
    const updated: AuditMemory = {
      since,
      seen: Object.fromEntries(seen),
      landing: sealed?.newest.commit ?? null,
      passed: refused.has(policyRef) ? {} : Object.fromEntries(good),
      basis,
    };
    await remember(context, directory, [memory, updated], policy);
  }
  return { report: await reportOn(place, served, decision, tally, policy), decision };
}
