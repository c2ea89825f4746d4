// What a server asks of an update beyond the signatures of its new commits, as far as a job can know it.
import { gitList } from '../../git/plumbing.js';
import type { UpdateRules } from '../check.js';
import type { Finding } from '../finding.js';
import type { CommitGraph } from '../graph.js';
import type { Guard } from '../guard.js';
import { newOnLine } from '../rules/lines.js';
import { judgeMove } from '../rules/moves.js';
import { isGuarded } from '../rules/settings.js';
import { fetchBranches } from './fetch.js';
import type { Task } from './range.js';

/** GitHub makes these from requests, those of forks too. */
const QUEUES = 'refs/heads/gh-readonly-queue/';

export class JobUpdate implements UpdateRules {
  readonly #task: Task;
  readonly #policy: string;
  readonly #starts: readonly string[];
  #published: Promise<ReadonlySet<string>> | undefined;

  /** The lines from `starts` are those that the ref has already. There are none for a new ref. */
  constructor(task: Task, policy: string, starts: readonly string[]) {
    this.#task = task;
    this.#policy = policy;
    this.#starts = starts;
  }

  /** The commits of the other guarded branches. Few jobs need them, so they are fetched only when one does. */
  async #findPublished({ context }: Guard): Promise<ReadonlySet<string>> {
    const { job, rules } = this.#task;
    const tips = [...(await fetchBranches(context, job.upstream))]
      .filter(([ref]) => isGuarded(rules, ref) && ref !== job.ref && ref !== job.headRef && !ref.startsWith(QUEUES))
      .map(([, id]) => id);
    return new Set(await gitList(context, ['rev-list', '--stdin'], [...tips, `^${this.#policy}`]));
  }

  /** Whether a signature that is judged as of now stands above the commit: the head's, or a tag's. */
  async #isBuiltOn({ authority, objects }: Guard, commit: string): Promise<boolean> {
    const { tip, head } = this.#task.range;
    if (commit !== head) return true;
    return tip !== head && (await authority.signature(await objects.read(tip), [head])).status === 'good';
  }

  /**
   * A server does not judge again what another branch has, so a retired key's past stays good. A job cannot tell when
   * such a commit came, and a date is only its signer's word. So that never passes a head, or a change to the policy.
   */
  async reconsider(guard: Guard, finding: Finding): Promise<Finding> {
    const { object, judgement, parents = [], passedAs } = finding;
    if (judgement.status !== 'expired' || judgement.isOfPolicy || passedAs) return finding;
    const then = await guard.authority.whenSigned?.({ ...object, rest: '' }, parents);
    if (then?.status !== 'good' || !(await this.#isBuiltOn(guard, object.id))) return finding;
    this.#published ??= this.#findPublished(guard);
    return (await this.#published).has(object.id) ? { ...finding, judgement: then } : finding;
  }

  /** The ref's own past may never have been admitted, so a revoked key's commit is refused there too. */
  async refusedOld(guard: Guard, added: CommitGraph): Promise<Finding[]> {
    const { refused } = await judgeMove(guard, added, {
      from: null,
      tips: [this.#task.range.head],
      trunk: async () => this.#policy,
      guarded: [this.#policy, ...this.#starts],
    });
    return [...refused.values()];
  }

  /** A new branch starts from the policy branch, and somebody who is allowed must have made its tip. */
  async line(guard: Guard, added: CommitGraph): Promise<string[]> {
    const { head } = this.#task.range;
    if (this.#starts.length > 0) return newOnLine(guard, added, [head], this.#starts);
    const line = await newOnLine(guard, added, [head], [this.#policy]);
    return line.length > 0 || (await guard.isCovered(head)) ? line : [head];
  }
}
