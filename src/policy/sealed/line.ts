// Follows the policy branch's first-parent line, and finds where each policy has landed on it:
//
//     R---A-------M---B    R is the root. M lands a seal that was proposed in P. So R's policy judges A, P and M,
//          \     /         and M's judges B.
//           --P--

import { excluding, isAncestor, listCommits } from '../../git/rev-list.js';
import { parentsIn } from '../../history/signed-object.js';
import { hasSeal, type PolicyId, policyIdAt, policyIdsIn } from '../ids.js';
import { POLICY_DIRECTORY } from '../layout.js';
import { mergedPolicy } from '../merged.js';
import { type FitInputs, fit, type Landing } from './fit.js';
import { Steps } from './steps.js';

export const UNTRUSTED_PAST = 'the unsealed policy before seal 1 cannot be trusted';

export interface LineInputs extends FitInputs {
  /** keysign.since. */
  readonly roots: readonly string[];
  /** Why the unsealed policy at a commit is not its maintainers' work; null if it is. */
  unsealedFault(commit: string): Promise<string | null>;
}

/** A commit on the line, at which the policy in force is known. */
export interface LineStart {
  readonly commit: string;
  readonly inForce: Landing;
}

/** What a step does to the policy. */
export interface StepOutcome {
  readonly landing: Landing | null;
  /** Why the step may not be the policy branch's tip; else null. */
  readonly unsealed: string | null;
  /** The commit whose fitting seal the step brings in, without landing any. */
  readonly swallowed: string | null;
}

interface PolicyChange {
  readonly commit: string;
  readonly id: PolicyId;
  readonly firstParent: string | undefined;
}

/** The commits whose policy directory differs from a parent's. git finds them far sooner than it could show each tree. */
async function changesIn(
  { context, objects }: FitInputs,
  range: readonly string[],
): Promise<Map<string, PolicyChange>> {
  const commits = await listCommits(context, range, ['--full-history', '--', `:(top)${POLICY_DIRECTORY}`]);
  const read = await objects.readAll(commits);
  const ids = await policyIdsIn(objects, read);
  return new Map(
    read.map(({ id: commit, data }, index) => [
      commit,
      { commit, id: ids[index] ?? '', firstParent: parentsIn(data)[0] },
    ]),
  );
}

export class PolicyLine {
  readonly tip: string;
  /** Nothing at or below it is listed. Null where the line starts at the root of an unsealed policy. */
  readonly floor: string | null;
  readonly steps: Steps;
  /** The oldest first. The first entry is in force at the floor, or is the last unsealed policy. */
  readonly landings: Landing[] = [];
  /** By the commit on the line: the commit whose fitting seal that step has brought in, without landing any. */
  readonly swallowed: Map<string, string> = new Map();
  readonly #inputs: LineInputs;

  private constructor(inputs: LineInputs, tip: string, floor: string | null, steps: Steps) {
    this.#inputs = inputs;
    this.tip = tip;
    this.floor = floor;
    this.steps = steps;
  }

  /** Null if the line from `tip` does not pass through `start`. With no start, the root's policy is unsealed. */
  static async follow(inputs: LineInputs, start: LineStart | null, tip: string): Promise<PolicyLine | null> {
    const below = start ? [start.commit] : inputs.roots;
    const [steps, changes] = await Promise.all([
      Steps.list(inputs.context, tip, below),
      below.includes(tip) ? new Map<string, PolicyChange>() : changesIn(inputs, [tip, ...excluding(below)]),
    ]);
    if (start && steps.end !== start.commit) return null;
    const line = new PolicyLine(inputs, tip, start?.commit ?? null, steps);
    if (start) line.landings.push(start.inForce);
    for (const change of steps.inOrder([...changes.keys()]).flatMap((commit) => changes.get(commit) ?? []))
      await (line.landings.length > 0 ? line.#take(change) : line.#takeFirstSeal(change));
    if (line.landings.length === 0) line.landings.push(await line.#unsealedAt(tip));
    return line;
  }

  get inForce(): Landing {
    return this.landings.at(-1) as Landing;
  }

  async #unsealedAt(commit: string): Promise<Landing> {
    return { commit, id: await policyIdAt(this.#inputs.objects, commit), seal: null, sealers: [] };
  }

  async #isAncestor(ancestor: string, commit: string): Promise<boolean> {
    const { context, objects } = this.#inputs;
    const { steps } = this;
    const isOlderStep =
      ancestor === this.floor || (steps.depthOf(ancestor) ?? -1) > (steps.depthOf(commit) ?? Infinity);
    if (isOlderStep && steps.isOnLine(commit)) return true;
    return (await objects.find(ancestor))?.type === 'commit' && isAncestor(context, ancestor, commit);
  }

  /** `parents` stand for a merge that has not been made. */
  async #fit(
    inForce: Landing,
    change: Pick<PolicyChange, 'commit' | 'id'>,
    parents = [change.commit],
  ): Promise<Landing | string> {
    const landing = await fit(this.#inputs, inForce, change, async (ancestor) => {
      for (const parent of parents) if (await this.#isAncestor(ancestor, parent)) return true;
      return false;
    });
    if (typeof landing === 'string' || inForce.seal) return landing;
    const fault = await this.#inputs.unsealedFault(inForce.commit);
    return fault ? `${UNTRUSTED_PAST}: ${fault}` : landing;
  }

  async #takeFirstSeal(change: PolicyChange): Promise<void> {
    const { commit, firstParent } = change;
    if (!firstParent || !this.steps.isOnLine(commit) || !(await hasSeal(this.#inputs.objects, commit))) return;
    const unsealed = await this.#unsealedAt(firstParent);
    const landing = await this.#fit(unsealed, change);
    if (typeof landing !== 'string') this.landings.push(unsealed, landing);
  }

  async #take(change: PolicyChange): Promise<void> {
    const { objects } = this.#inputs;
    const { commit, id, firstParent } = change;
    const landing = id === this.inForce.id ? '' : await this.#fit(this.inForce, change);
    if (typeof landing === 'string') return;
    if (!this.steps.isOnLine(commit))
      this.swallowed.set((await objects.read(`${this.tip}~${this.steps.depthOf(commit)}`)).id, commit);
    // Only the first commit that has a tree can land it, so it does not matter which of the later ones git has listed.
    else if (firstParent && (await policyIdAt(objects, firstParent)) !== id) {
      this.landings.push(landing);
      this.swallowed.delete(commit);
    }
  }

  /** Where in `landings` the policy is that judges a listed commit. It is -1 for the history before a first seal. */
  indexFor(commit: string): number | undefined {
    const depth = this.steps.depthOf(commit);
    if (depth === undefined) return undefined;
    let [low, high] = [0, this.landings.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.steps.depthOf(this.landings[middle]?.commit ?? '') ?? Infinity) > depth) low = middle + 1;
      else high = middle;
    }
    return low - 1;
  }

  /** Why the tip does not have the policy in force; null if it does. */
  async tipFault(): Promise<string | null> {
    const { objects } = this.#inputs;
    const { tip, inForce } = this;
    if (!inForce.seal) {
      const parent = (await hasSeal(objects, tip)) && (await objects.find(`${tip}^`));
      const misfit = parent && (await this.#fit(await this.#unsealedAt(parent.id), inForce));
      return typeof misfit === 'string' ? misfit : null;
    }
    const id = await policyIdAt(objects, tip);
    const misfit = id === inForce.id ? null : await this.#fit(inForce, { commit: tip, id });
    return typeof misfit === 'string' ? misfit : misfit && 'its seal did not fit the commit that first had it';
  }

  /** What merging a request into the tip would come to. The landing, if there is one, names the request's head. */
  async merging(head: string): Promise<StepOutcome> {
    const { tip, inForce } = this;
    const [changes, { id }] = await Promise.all([
      changesIn(this.#inputs, [head, ...excluding([tip])]),
      mergedPolicy(this.#inputs, tip, head),
    ]);
    const landing = id === inForce.id ? null : await this.#fit(inForce, { commit: head, id }, [tip, head]);
    if (typeof landing === 'string') return { landing: null, unsealed: landing, swallowed: null };
    for (const change of landing ? [] : changes.values())
      if (change.id !== inForce.id && typeof (await this.#fit(inForce, change)) !== 'string')
        return { landing, unsealed: null, swallowed: change.commit };
    return { landing, unsealed: null, swallowed: null };
  }
}
