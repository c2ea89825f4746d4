// `check --ci`: judges what a CI job is about, with the signers and the rules from before that change.
import { KeysignError } from '../../../errors.js';
import type { Lookup } from '../../../git/lookup.js';
import { ObjectReader } from '../../../git/objects.js';
import type { Refs } from '../../../git/refs.js';
import { type Finding, passes } from '../../../history/finding.js';
import { tagNameOf } from '../../../history/tags.js';
import { POLICY_DIRECTORY } from '../../../policy/layout.js';
import { type GuardSettings, isGuarded, readGuardSettings } from '../../../policy/settings.js';
import type { TrustPaths } from '../../../trust/load.js';
import { type Change, moveOf } from '../../change.js';
import { type Decision, judgeChange } from '../../judge.js';
import type { ChangeListener } from '../../ledger.js';
import { changesOf, type JobChanges } from './changes.js';
import { siteRefs } from './fetch.js';
import { fetchRange, requireCommit, type Task } from './range.js';
import type { Job } from './systems/job.js';

export interface JobDecision extends Decision {
  /** What was checked and by whose policy, or why there was nothing to check. */
  readonly scope: string;
}

function scopeOf({ job, range: { head, policy }, settings }: Task, { trunk }: Change, { total }: Decision): string {
  const change = `${head.slice(0, 7)} for ${job.ref}`;
  if (policy === null || trunk === null) return `${change}, from the root in keysign.since`;
  const source = `${settings.policyRef} at ${policy.slice(0, 7)}`;
  const hasRoot = settings.since.length > 0;
  if (total === 0)
    return `${change} has no commit that is not on ${source}${hasRoot ? ', or behind keysign.since' : ''}`;
  return `${change}, by ${POLICY_DIRECTORY} of ${source}${hasRoot ? ', which is audited from keysign.since' : ''}`;
}

/** The job's own change gives the count. The others only add what they refuse. */
async function judgeAll(
  lookup: Lookup,
  objects: ObjectReader,
  { own, further }: JobChanges,
  listener: ChangeListener,
): Promise<Decision> {
  const nameOf = ({ object }: Finding): string => `${object.type} ${object.id}`;
  const findings = new Map<string, Finding>();
  const keeping = (isWanted: (finding: Finding) => boolean): ChangeListener => ({
    ...listener,
    findings:
      listener.findings && ((found) => void found.filter(isWanted).map((one) => findings.set(nameOf(one), one))),
  });
  let whole = await judgeChange(
    lookup,
    objects,
    own,
    keeping(() => true),
  );
  for (const change of whole.inspector?.unsealed ? await further() : []) {
    const decision = await judgeChange(
      lookup,
      objects,
      change,
      keeping((finding) => !passes(finding)),
    );
    const known = new Set(whole.offenders.map(nameOf));
    const added = decision.offenders.filter((finding) => !known.has(nameOf(finding)));
    if (added.length === 0) continue;
    const isAudit = change.gate === 'audit';
    const why = isAudit
      ? 'the history that the change builds on is refused, and only a maintainer can mend that'
      : `the base has changed ${POLICY_DIRECTORY}, and its version must hold too`;
    const offenders = [...whole.offenders, ...added];
    const total = Math.max(whole.total + (isAudit ? decision.total : 0), offenders.length);
    whole = { ...whole, total, offenders, hints: [...new Set([...whole.hints, why, ...decision.hints])] };
  }
  listener.findings?.([...findings.values()]);
  return whole;
}

/** The site has a push by now, so the ref is put back where the event says that it was. */
function refsBefore({ event, ref, base }: Job, { refs, aliases }: Refs): Refs {
  const before = new Map(refs);
  if (event === 'push' && base === null) before.delete(ref);
  else if (base !== null) before.set(ref, base);
  return { refs: before, aliases };
}

/** A deletion, or an update of an unguarded ref. Only its name matters, so nothing is fetched for it. */
function changeOfName(job: Job, settings: GuardSettings, refs: Refs): Change {
  const { event, ref, base, head } = job;
  const tip =
    event === 'deletion' ? null : { id: head, layers: [], commit: head, fault: null, tagName: tagNameOf(ref) };
  const updates = [moveOf(settings, ref, base, tip)];
  return { gate: 'ci', settings, refs, updates, trunk: null, admitted: [], published: [], signers: async () => ({}) };
}

/** `revoked` are revocations beyond the policy's own. */
export async function judgeJob(
  lookup: Lookup,
  job: Job,
  { revoked }: TrustPaths,
  listener: ChangeListener,
): Promise<JobDecision> {
  const { context } = lookup;
  const configured = await readGuardSettings(lookup.settings);
  const site = job.event === 'deletion' ? { refs: new Map(), aliases: new Map() } : await siteRefs(context, job);
  const policyRef = configured.policyRef ?? job.defaultBranch ?? site.aliases.get('HEAD');
  if (!policyRef) throw new KeysignError('io', `${job.upstream} does not say which is its default branch`);
  const settings = { ...configured, policyRef };
  const refs = refsBefore(job, site);
  const objects = await ObjectReader.for(lookup, { mayFetch: true });
  try {
    if (job.event === 'deletion' || !isGuarded(settings, job.ref)) {
      const scope = `${job.ref} ${job.event === 'deletion' ? 'was deleted' : 'is not guarded, so only its name is judged'}`;
      return { ...(await judgeChange(lookup, objects, changeOfName(job, settings, refs), listener)), scope };
    }
    const task = { job, settings, range: await fetchRange(context, job, site, policyRef) };
    for (const root of settings.since) await requireCommit(context, root, [[job.upstream, root]]);
    const changes = await changesOf({ ...task, context, objects, refs, paths: { revoked } });
    const decision = await judgeAll(lookup, objects, changes, listener);
    return { ...decision, scope: scopeOf(task, changes.own, decision) };
  } finally {
    await objects.close();
  }
}
