// Counts the people who have approved a commit, against each demand on it.
import type { GitObject } from '../../git/objects.js';
import { goesBy, type Maker } from '../../operations/people.js';
import { type ApprovalRule, isForPaths, MAINTAINERS } from '../../policy/approval-terms.js';
import { Census } from '../../policy/census.js';
import type { SealedAuthority } from '../../policy/sealed/authority.js';
import type { Landing } from '../../policy/sealed/fit.js';
import type { ChangeToApprove } from './collect.js';
import { type ApprovalDemand, someOf } from './demands.js';

export interface ApprovalCount {
  /** The approvals that count towards any demand. */
  readonly counted: readonly GitObject[];
  /** For each demand that is not met: how many approvals it lacks, for which files, and who can give them. */
  readonly shortfalls: readonly string[];
}

export class ApprovalCounter {
  readonly #sealed: SealedAuthority;
  readonly #now: number;
  readonly #censuses = new Map<Landing, Census | null>();
  /** By an approval's id and an address. One approval holds many commits. */
  readonly #signedAs = new Map<string, boolean>();

  constructor(sealed: SealedAuthority, now: number) {
    this.#sealed = sealed;
    this.#now = now;
  }

  async #censusFor(commit: string): Promise<Census | null> {
    const landing = this.#sealed.landingFor(commit);
    if (landing && !this.#censuses.has(landing)) {
      const policy = await this.#sealed.policyOf(landing, commit);
      this.#censuses.set(landing, policy.fault === null ? await Census.of(policy, this.#now) : null);
    }
    return (landing && this.#censuses.get(landing)) ?? null;
  }

  /** The key itself must be trusted for the address. That a person goes by it only spares trying the others. */
  async #isApprover(approval: GitObject, person: Maker, { approvers }: ApprovalRule): Promise<boolean> {
    for (const address of approvers?.filter((one) => one === MAINTAINERS || goesBy(person, one)) ?? []) {
      const key = `${approval.id} ${address}`;
      if (!this.#signedAs.has(key))
        this.#signedAs.set(key, (await this.#sealed.signature(approval, [], address)).status === 'good');
      if (this.#signedAs.get(key)) return true;
    }
    return approvers === null;
  }

  async count({ id, author, demands, approvals }: ChangeToApprove): Promise<ApprovalCount> {
    const census = await this.#censusFor(id);
    if (!census) return { counted: [], shortfalls: ['its policy cannot be read'] };
    const signer = census.personOf(this.#sealed.signerOf(id));
    const counted = new Set<GitObject>();
    const shortfalls: string[] = [];
    for (const demand of demands) {
      const people: Maker[] = [];
      for (const approval of approvals) {
        const person = census.personOf(this.#sealed.signerOf(approval.id));
        if (!person || !census.isOther(person, signer, author)) continue;
        if (!(await this.#isApprover(approval, person, demand.rule))) continue;
        people.push(person);
        counted.add(approval);
      }
      const needed = demand.rule.count + (signer ? 0 : 1);
      const lacking = needed - census.count(people);
      if (lacking <= 0) continue;
      const isUsed = (address: string): boolean =>
        people.some((one) => goesBy(one, address)) ||
        Boolean(signer && (address === author || goesBy(signer, address)));
      const others = census.addressesFor(demand.rule.approvers).filter((address) => !isUsed(address));
      shortfalls.push(describeShortfall(demand, { lacking, needed, others, hasSigner: signer !== null }));
    }
    return { counted: [...counted], shortfalls };
  }
}

function describeShortfall(
  { rule, paths }: ApprovalDemand,
  { lacking, needed, others, hasSigner }: { lacking: number; needed: number; others: string[]; hasSigner: boolean },
): string {
  const amount =
    lacking < needed ? `${lacking} more of ${needed} approvals` : `${needed} approval${needed > 1 ? 's' : ''}`;
  const what = isForPaths(rule) ? ` for ${someOf(paths) || rule.section}` : '';
  const who = others.length > 0 ? `from ${someOf(others)}` : 'which nobody else can give';
  return `it lacks ${amount}${what}${hasSigner ? '' : ', as no person has signed it'}, ${who}`;
}
