// Who may sign a commit: the configured signers, or those whom the commit's parents list.
import { type GitObject, gitLines, gitList } from '../git/objects.js';
import type { Context } from '../host/context.js';
import type { Trust } from '../trust/trust.js';
import type { Judgement } from '../trust/verdict.js';
import { type Judge, notAllowed } from './judge.js';
import { POLICY_DIRECTORY, type Policies, type PolicyId } from './policy.js';
import { commitLinks, commitTime, type Signed } from './signed-object.js';

export interface Authority {
  /** Sees each batch before its commits are judged, parents first. */
  prepare?(commits: readonly GitObject[]): Promise<void>;
  commit(commit: GitObject, parents: readonly string[]): Judgement | Promise<Judgement>;
  /** `target` is the commit that the tag leads to. */
  tag(tag: GitObject, target: string | null): Judgement | Promise<Judgement>;
  pushCertificate(certificate: Signed): Judgement | Promise<Judgement>;
}

export function configuredAuthority(judge: Judge, trust: Trust): Authority {
  return {
    commit: (commit) => judge.object(commit, trust),
    tag: (tag) => judge.object(tag, trust),
    pushCertificate: (certificate) => judge.signed(certificate, trust),
  };
}

/** A policy that may judge a commit's children, or the reason why the commit has none. `since` is its last change. */
type Standing = { readonly id: PolicyId; readonly since: number } | { readonly refusal: string };

export interface PolicyRoots {
  readonly since: readonly string[];
  /** The policy branch before the push, on a server. */
  readonly tip: string | null;
  readonly now: number;
  /** Whether a maintainer must be valid now, or only at the commit's time. */
  readonly validNow: boolean;
}

export class PolicyAuthority implements Authority {
  readonly #context: Context;
  readonly #judge: Judge;
  readonly #policies: Policies;
  readonly #roots: PolicyRoots;
  readonly #standings = new Map<string, Standing>();
  #tipIds: PolicyId[] | undefined;
  readonly #ownIds = new Map<string, PolicyId>();

  constructor(context: Context, judge: Judge, policies: Policies, roots: PolicyRoots) {
    this.#context = context;
    this.#judge = judge;
    this.#policies = policies;
    this.#roots = roots;
  }

  /** Takes commits that are not judged on trust, apart from those before the root: nobody vouched for their files. */
  async admit(commits: readonly string[]): Promise<void> {
    const { since } = this.#roots;
    const unknown = [...new Set(commits)].filter((id) => !this.#standings.has(id));
    const others = unknown.filter((id) => !since.includes(id));
    const afterRoot = new Set(
      others.length > 0
        ? await gitList(
            this.#context,
            ['rev-list', '--ancestry-path', '--stdin'],
            [...others, ...since.map((id) => `^${id}`)],
          )
        : [],
    );
    const refusal = 'it builds on history from before keysign.since: rebase it';
    await Promise.all(
      unknown.map(async (id) =>
        this.#standings.set(
          id,
          since.includes(id) || afterRoot.has(id)
            ? { id: await this.#policies.idAt(id), since: await this.#policies.timeOf(id) }
            : { refusal },
        ),
      ),
    );
  }

  async prepare(commits: readonly GitObject[]): Promise<void> {
    await this.#atTip();
    this.#ownIds.clear();
    await Promise.all(
      commits.map(async ({ id, data }) =>
        this.#ownIds.set(id, await this.#policies.idInTree(data && commitLinks(data).tree)),
      ),
    );
    await this.admit(commits.flatMap(({ rest }) => rest.split(' ')).filter((id) => id && !this.#ownIds.has(id)));
  }

  async #atTip(): Promise<PolicyId[]> {
    if (this.#tipIds) return this.#tipIds;
    const { tip } = this.#roots;
    if (!tip) return [];
    // Until the root is pushed, the branch has no policy that counts.
    await this.admit([tip]);
    const standing = this.#standings.get(tip);
    this.#tipIds = standing && 'id' in standing ? [standing.id] : [];
    return this.#tipIds;
  }

  /** Good only if it is good under each of the policies, of which there is at least one. */
  async #underAll(
    ids: readonly PolicyId[],
    role: 'signers' | 'maintainers',
    judgeWith: (trust: Trust) => Judgement | Promise<Judgement>,
  ): Promise<Judgement> {
    let judgement = notAllowed(null, 'there is no policy to judge it by');
    for (const id of new Set(ids)) {
      const policy = await this.#policies.get(id);
      if (policy.fault !== null)
        return notAllowed(null, `the policy that it falls under trusts nobody: ${policy.fault}`);
      judgement = await judgeWith(policy[role]);
      if (judgement.status !== 'good') break;
    }
    return judgement;
  }

  /**
   * A merge changes nothing of its own if it takes one parent's policy, and the other parents have not touched theirs
   * since they parted. Taking the older of two policies is a change: it could bring a removed key back.
   */
  async #isChange(own: PolicyId, parents: readonly string[], inherited: readonly PolicyId[]): Promise<boolean> {
    const taken = parents[inherited.indexOf(own)];
    if (!taken) return true;
    for (const [index, parent] of parents.entries()) {
      if (inherited[index] === own) continue;
      const bases = (await gitLines(this.#context, ['merge-base', '--all', taken, parent])) ?? [];
      const atBases = await Promise.all(bases.map((base) => this.#policies.idAt(base)));
      if (bases.length === 0 || atBases.some((id) => id !== inherited[index])) return true;
    }
    return false;
  }

  async commit(commit: GitObject, parents: readonly string[]): Promise<Judgement> {
    const standings = parents.map((id) => this.#standings.get(id) ?? { refusal: 'its parent was not judged first' });
    const [refusal] =
      parents.length === 0
        ? ['it has no parent, so no policy vouches for it']
        : standings.flatMap((standing) => ('refusal' in standing ? [standing.refusal] : []));
    if (refusal) {
      this.#standings.set(commit.id, { refusal });
      return notAllowed(null, refusal);
    }
    const own = this.#ownIds.get(commit.id) ?? '';
    const inherited = standings.flatMap((standing) => ('id' in standing ? [standing.id] : []));
    const ruling = [...inherited, ...(await this.#atTip())];
    // A key that a policy retires must not get back in by dating a child of that policy earlier.
    const since = Math.max(...standings.map((standing) => ('since' in standing ? standing.since : 0)));
    const judgeWith = (trust: Trust): Judgement | Promise<Judgement> =>
      this.#judge.object(commit, trust, Math.min(since, this.#roots.now));
    let judgement = await this.#underAll(ruling, 'signers', judgeWith);
    const isChange = await this.#isChange(own, parents, inherited);
    if (isChange && judgement.status === 'good') {
      const { now, validNow } = this.#roots;
      const unfit = await this.#policies.unfitness(own, validNow ? now : commitTime(commit.data) || now);
      if ((await this.#underAll(ruling, 'maintainers', judgeWith)).status !== 'good')
        judgement = notAllowed(
          judgement,
          `it changes ${POLICY_DIRECTORY}, and ${judgement.signer} is not a maintainer`,
        );
      else if (unfit) judgement = notAllowed(judgement, `it leaves a policy that cannot be used: ${unfit}`);
    }
    const isRefusedChange = isChange && judgement.status !== 'good';
    this.#standings.set(
      commit.id,
      isRefusedChange
        ? { refusal: `it builds on ${commit.id.slice(0, 7)}, whose change to ${POLICY_DIRECTORY} is refused` }
        : { id: own, since: isChange ? Math.max(since, commitTime(commit.data)) : since },
    );
    return judgement;
  }

  /** For what has no parents: the policy at the tip; with no tip, at the commit given; failing that, at the roots. */
  async #current(commit: string | null): Promise<PolicyId[]> {
    const atTip = await this.#atTip();
    if (atTip.length > 0) return atTip;
    await this.admit(commit ? [commit] : []);
    const standing = commit ? this.#standings.get(commit) : undefined;
    return standing && 'id' in standing
      ? [standing.id]
      : Promise.all(this.#roots.since.map((id) => this.#policies.idAt(id)));
  }

  async tag(tag: GitObject, target: string | null): Promise<Judgement> {
    return this.#underAll(await this.#current(target), 'signers', (trust) => this.#judge.object(tag, trust));
  }

  async pushCertificate(certificate: Signed): Promise<Judgement> {
    return this.#underAll(await this.#current(null), 'signers', (trust) => this.#judge.signed(certificate, trust));
  }

  /** Why the policy branch may not start at this commit; null if it may. */
  async unfitnessAsTip(commit: string): Promise<string | null> {
    await this.admit([commit]);
    const standing = this.#standings.get(commit);
    return standing && 'id' in standing
      ? this.#policies.unfitness(standing.id, this.#roots.now)
      : 'it does not descend from keysign.since';
  }
}
