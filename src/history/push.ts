// Judges the ref updates of one push.
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { gitLines, gitList } from '../git/objects.js';
import { PolicyAuthority } from './authority.js';
import { type Finding, Guard } from './guard.js';
import { pushCertificateFault } from './push-certificate.js';
import { isGuarded, type Rules } from './rules.js';
import { peel, type Tip, tagNameOf } from './tags.js';

export interface Update {
  readonly ref: string;
  /** The client's claim. Nothing is ever excluded from checking on its word. */
  readonly from: string;
  readonly to: string;
}

export interface Push {
  readonly updates: readonly Update[];
  /** The receiving side's refs before the push. */
  readonly refs: ReadonlyMap<string, string>;
  /** Its symbolic refs, each with the ref that it stands for. */
  readonly aliases: ReadonlyMap<string, string>;
  readonly onServer: boolean;
}

export interface Refusal {
  readonly ref: string;
  /** Set when it is the update itself that is refused. */
  readonly reason?: string;
  /** Newest first. */
  readonly offenders: readonly Finding[];
  readonly newCommits: number;
}

export interface PushOutcome {
  /** The first few in full. */
  readonly refusals: Refusal[];
  readonly refusedRefs: number;
  readonly problems: readonly string[];
}

const MAX_REFS_EXPLAINED = 20;

export function isDeletion({ to }: Update): boolean {
  return /^0+$/.test(to);
}

/** The refs under a prefix, by what follows it. */
export async function readRefs({ context }: Lookup, prefix: string): Promise<Pick<Push, 'refs' | 'aliases'>> {
  const [refs, aliases] = [new Map<string, string>(), new Map<string, string>()];
  for (const line of await gitList(context, [
    'for-each-ref',
    '--format=%(objectname) %(refname) %(symref)',
    ...(prefix ? [prefix] : []),
  ])) {
    const [id = '', ref = '', target] = line.split(' ');
    if (target) aliases.set(ref.slice(prefix.length), target.slice(prefix.length));
    else refs.set(ref.slice(prefix.length), id);
  }
  return { refs, aliases };
}

/** Which new commits each ref brings, and which of them are refused. */
class NewCommits {
  readonly #parents = new Map<string, readonly string[]>();
  readonly #refused = new Map<string, Finding>();

  add(finding: Finding): void {
    const { object, parents = [], judgement } = finding;
    this.#parents.set(object.id, parents);
    // A copy, so that the batch that it was a slice of can go.
    if (judgement.status !== 'good')
      this.#refused.set(object.id, {
        ...finding,
        object: { ...object, data: object.data && Buffer.from(object.data) },
      });
  }

  /** The refused commits and all that descend from them. */
  tainted(): Set<string> {
    const children = new Map<string, string[]>();
    for (const [id, parents] of this.#refused.size > 0 ? this.#parents : []) {
      for (const parent of parents) children.get(parent)?.push(id) ?? children.set(parent, [id]);
    }
    const tainted = new Set(this.#refused.keys());
    for (const id of tainted) for (const child of children.get(id) ?? []) tainted.add(child);
    return tainted;
  }

  under(tip: string | null): { count: number; refused: Finding[] } {
    const seen = new Set(tip && this.#parents.has(tip) ? [tip] : []);
    for (const id of seen)
      for (const parent of this.#parents.get(id) ?? []) if (this.#parents.has(parent)) seen.add(parent);
    return { count: seen.size, refused: [...seen].flatMap((id) => this.#refused.get(id) ?? []) };
  }
}

async function policyBranchFault(
  { context }: Lookup,
  guard: Guard,
  before: string | undefined,
  { commit, layers }: Tip,
): Promise<string | null> {
  if (!commit || layers.length > 0) return 'it holds the signers, so it must be a commit';
  if (before)
    return (await gitLines(context, ['merge-base', '--is-ancestor', before, commit]))
      ? null
      : 'it holds the signers, so it cannot be rewound';
  const unfit = guard.authority instanceof PolicyAuthority ? await guard.authority.unfitnessAsTip(commit) : null;
  return unfit && `it is to hold the signers, and ${unfit}`;
}

async function judgeGuarded(
  lookup: Lookup,
  guard: Guard,
  rules: Rules,
  push: Push,
  updates: readonly Update[],
): Promise<[string, () => Refusal][]> {
  const arriving = updates.filter((update) => !isDeletion(update));
  const tips = await Promise.all(
    arriving.map(async ({ ref, to }) => ({ ref, tip: await peel(guard.objects, to, tagNameOf(ref)) })),
  );
  // What an unguarded ref reaches has never been judged, so only guarded refs vouch for a commit.
  const vouched = new Set([...push.refs].flatMap(([ref, id]) => (isGuarded(rules, ref) ? [`^${id}`] : [])));
  const commits = new NewCommits();
  const heads = new Set(tips.flatMap(({ tip }) => tip.commit ?? []));
  if (heads.size > 0)
    for await (const findings of guard.commits([], [...heads, ...vouched]))
      for (const finding of findings) commits.add(finding);

  const tainted = commits.tainted();
  const refused: [string, () => Refusal][] = [];
  for (const { ref, tip } of tips) {
    const tags = (await guard.tip(tip)).filter(({ judgement }) => judgement.status !== 'good');
    if (tags.length > 0 || tainted.has(tip.commit ?? '')) {
      refused.push([
        ref,
        () => {
          const { count, refused: offenders } = commits.under(tip.commit);
          return { ref, offenders: [...tags, ...offenders], newCommits: count };
        },
      ]);
      continue;
    }
    const reason = ref === rules.policyRef && (await policyBranchFault(lookup, guard, push.refs.get(ref), tip));
    if (reason) refused.push([ref, () => ({ ref, reason, offenders: [], newCommits: 0 })]);
  }
  return refused;
}

export async function judgePush(lookup: Lookup, configured: Rules, push: Push): Promise<PushOutcome> {
  const rules = { ...configured, policyRef: push.aliases.get(configured.policyRef ?? '') ?? configured.policyRef };
  // Explaining a refusal walks its commits, so that is put off until it is known which will be shown.
  const refused = new Map<string, () => Refusal>();
  const refuse = (ref: string, reason: string): void =>
    void refused.set(ref, () => ({ ref, reason, offenders: [], newCommits: 0 }));
  const guarded: Update[] = [];
  for (const update of push.updates) {
    const ref = push.aliases.get(update.ref) ?? update.ref;
    if (ref.startsWith('refs/replace/') && !isDeletion(update))
      refuse(ref, 'a replace ref would make git show other commits than were checked');
    else if (ref === rules.policyRef && isDeletion(update))
      refuse(ref, 'it holds the signers, so it cannot be deleted');
    // git swaps the ref on the client's word for where it is, so that word must be what was judged here.
    else if (
      ref === rules.policyRef &&
      push.onServer &&
      update.from !== (push.refs.get(ref) ?? update.from.replace(/./g, '0'))
    )
      refuse(ref, 'it has moved meanwhile: fetch, and push again');
    else if (isGuarded(rules, ref) || isGuarded(rules, update.ref)) guarded.push({ ...update, ref });
  }

  const needsCertificate = push.onServer && rules.requirePushCert && guarded.length > 0;
  let problems: readonly string[] = [];
  if (needsCertificate || !guarded.every(isDeletion)) {
    const policyTip = rules.policyRef && push.refs.get(rules.policyRef);
    if (push.onServer && rules.policyRef && !policyTip && !push.updates.some(({ ref }) => ref === rules.policyRef)) {
      throw new KeysignError(
        'settings',
        `keysign.policyRef names ${rules.policyRef}, which does not exist`,
        'push that branch first, or correct the setting',
      );
    }
    await Guard.use(lookup, { rules, validNow: true, refuseWeak: true, policyTip }, async (guard) => {
      problems = guard.problems;
      const fault = needsCertificate && (await pushCertificateFault(lookup.context, guard, push.updates));
      if (fault) for (const { ref } of guarded) refuse(ref, fault);
      else
        for (const [ref, explain] of await judgeGuarded(lookup, guard, rules, push, guarded)) refused.set(ref, explain);
    });
  }
  return {
    refusals: [...refused.values()].slice(0, MAX_REFS_EXPLAINED).map((explain) => explain()),
    refusedRefs: refused.size,
    problems,
  };
}
