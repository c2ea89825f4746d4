// Finds, in the commits that a ref is judged for, those that need approvals and the approvals that hold each.
import type { GitObject } from '../../git/objects.js';
import { excluding, isAncestor } from '../../git/rev-list.js';
import { approvedRanges } from '../../history/approval.js';
import { ChangedFiles } from '../../history/changed-files.js';
import { type RangeCommit, RangeWalk } from '../../history/range-walk.js';
import { authorOf } from '../../history/signed-object.js';
import { approvalRulesFor } from '../../policy/approval-terms.js';
import type { SealedAuthority } from '../../policy/sealed/authority.js';
import type { Judging } from '../judging.js';
import { type ApprovalDemand, demandsOn } from './demands.js';

export interface ChangeToApprove {
  readonly id: string;
  readonly author: string;
  readonly demands: readonly ApprovalDemand[];
  /** Those for this ref that hold it, and that fall under the same policy. Who has signed them is still to be seen. */
  readonly approvals: GitObject[];
}

export interface RefSpan {
  readonly ref: string;
  readonly tips: readonly string[];
  /** These and their ancestors need no approval. */
  readonly settled: readonly string[];
}

export class ApprovalWalk {
  readonly walk: RangeWalk;
  readonly files: ChangedFiles;
  readonly #judging: Judging;
  readonly #sealed: SealedAuthority;
  readonly #span: RefSpan;
  readonly #changes = new Map<string, ChangeToApprove>();
  readonly #approvals: { object: GitObject; base: string; tip: string }[] = [];

  constructor(judging: Judging, sealed: SealedAuthority, span: RefSpan) {
    this.walk = new RangeWalk(judging.context, judging.objects);
    this.files = new ChangedFiles(judging.context, judging.objects);
    this.#judging = judging;
    this.#sealed = sealed;
    this.#span = span;
  }

  async #changeIn({ object, parents, isEmpty, trees }: RangeCommit): Promise<ChangeToApprove | null> {
    const { id, data } = object;
    const { ref } = this.#span;
    const { approvals = [] } = (await this.#sealed.termsFor(id)) ?? {};
    const rules = approvalRulesFor(approvals, ref, this.#judging.change.settings.policyRef);
    if (rules.length === 0) return null;
    if (isEmpty) {
      for (const range of approvedRanges(data, parents[0] ?? ''))
        if (range.ref === ref) this.#approvals.push({ ...range, object: { ...object, data: Buffer.from(data ?? '') } });
      return null;
    }
    const demands = await demandsOn(this.files, await trees(), rules, this.#sealed.landingInStepOf(id) !== undefined);
    return demands.length > 0 ? { id, author: authorOf(data), demands, approvals: [] } : null;
  }

  /** A base that some clones lack would have an approval count in one clone, and not in another. */
  async #isInHistory(base: string): Promise<boolean> {
    const { context, objects } = this.#judging;
    if (this.walk.ancestry.knows(base)) return true;
    if ((await objects.find(base))?.type !== 'commit') return false;
    for (const tip of [...this.#span.tips, this.#sealed.branch.line.tip])
      if (await isAncestor(context, base, tip)) return true;
    return false;
  }

  /** Oldest first. */
  async changes(): Promise<ChangeToApprove[]> {
    const { tips, settled } = this.#span;
    const { exempt } = await this.#judging.inspector();
    for await (const batch of this.walk.commits([...tips, ...excluding([...settled, ...exempt])]))
      for (const change of await Promise.all(batch.map((commit) => this.#changeIn(commit))))
        if (change) this.#changes.set(change.id, change);
    for (const { object, base, tip } of this.#approvals) {
      const landing = this.#sealed.landingFor(object.id);
      for (const id of (await this.#isInHistory(base)) ? this.walk.ancestry.range(base, tip) : [])
        if (this.#sealed.landingFor(id) === landing) this.#changes.get(id)?.approvals.push(object);
    }
    return [...this.#changes.values()];
  }
}
