// What an audit has found, as `audit --json` prints it and as the library returns it.

import { formatTime, isoTime } from '../encoding/time.js';
import type { Decision } from '../guard/judge.js';
import type { ApprovedChange } from '../guard/ledger.js';
import { type Finding, type FindingFields, fieldsOf } from '../history/finding.js';
import type { SoundPolicy } from '../policy/policies.js';
import type { SealedAuthority } from '../policy/sealed/authority.js';
import { describeChange, type PolicyView, viewOf } from './describe.js';
import { describeKeeps } from './keeps.js';
import type { Served, Workplace } from './served.js';
import { entriesOf, type PolicyEntry } from './signing-ends.js';

export interface AuditedSeal {
  readonly number: number;
  readonly date: string;
  /** The commit that has landed it. */
  readonly commit: string;
  readonly sealedBy: readonly string[];
  /** In words, for people. */
  readonly changes: readonly string[];
}

export interface AuditedSigner {
  readonly signer: string | null;
  readonly fingerprint: string | null;
  readonly commits: number;
  /** Those of the commits that stay on the policy branch, though the key has been revoked since. */
  readonly revokedLater: readonly string[];
}

export interface AuditReport {
  /** True only if every ref passes. */
  readonly passed: boolean;
  /** The policy branch, and the commit at which it was audited. Deploy that commit, and not the branch. */
  readonly branch: string;
  readonly tip: string;
  /** The number of the seal in force. Null for an unsealed policy. */
  readonly seal: number | null;
  /** Each ref that passes, with its id, be that from this audit or an earlier one. */
  readonly refs: Readonly<Record<string, string>>;
  readonly refused: readonly string[];
  readonly offenders: readonly FindingFields[];
  /** How many commits and tags this run has judged. `seals`, `signers` and `changes` are about those alone. */
  readonly checked: number;
  readonly seals: readonly AuditedSeal[];
  readonly signers: readonly AuditedSigner[];
  /** Each commit that needs approvals, with who has signed it and who has approved it. */
  readonly changes: readonly ApprovedChange[];
  readonly warnings: readonly string[];
}

const WARNING_DAYS = 30;

/** Counts good commits by key. It keeps no finding, as there may be millions. */
export class SignerTally {
  readonly changes: ApprovedChange[] = [];
  readonly #byKey = new Map<string, AuditedSigner & { commits: number; revokedLater: string[] }>();

  add(findings: readonly Finding[]): void {
    for (const { object, verdict } of findings) {
      if (verdict.status !== 'good') continue;
      const { signer, fingerprint } = verdict;
      const key = `${fingerprint} ${signer}`;
      const entry = this.#byKey.get(key) ?? { signer, fingerprint, commits: 0, revokedLater: [] };
      this.#byKey.set(key, entry);
      entry.commits++;
      if (verdict.cause === 'revoked-later') entry.revokedLater.push(object.id);
    }
  }

  get all(): AuditedSigner[] {
    return [...this.#byKey.values()].sort((a, b) => b.commits - a.commits);
  }
}

async function sealsOf(sealed: SealedAuthority, now: number): Promise<AuditedSeal[]> {
  const { landings } = sealed.branch.line;
  const seals: AuditedSeal[] = [];
  let view: PolicyView | null = null;
  for (const [index, landing] of landings.length > 1 ? landings.entries() : []) {
    const old = view;
    const policy = await sealed.policyOf(landing);
    view = policy.fault === null ? await viewOf(policy, now) : null;
    const { seal, commit, sealers } = landing;
    if (!seal || index === 0) continue;
    const changes = view ? describeChange(old, view) : ['the policy cannot be read'];
    const keeps = describeKeeps(seal.keeps, landings[index - 1]?.seal?.keeps ?? []);
    seals.push({
      number: seal.number,
      date: `${isoTime(seal.date)}Z`,
      commit,
      sealedBy: sealers,
      changes: [...changes, ...keeps],
    });
  }
  return seals;
}

function expiryWarning(entry: PolicyEntry, now: number): string[] {
  const { state, format, signer, fingerprint, file, signsUntil } = entry;
  const end = Math.min(entry.validUntil ?? Infinity, signsUntil);
  if (state !== 'valid' || end >= now + WARNING_DAYS * 86_400) return [];
  const key = `the key ${fingerprint} of ${signer}`;
  if (end === entry.validUntil) return [`${key} expires on ${formatTime(end)}`];
  const need = format === 'x509' ? 'CRL' : 'signing subkey';
  return [`${key}, in ${file}, needs a new ${need}${end < now ? '' : ` by ${formatTime(end)}`}`];
}

async function expiryWarnings(policy: SoundPolicy, now: number): Promise<string[]> {
  return (await entriesOf(policy, now)).flatMap((entry) => expiryWarning(entry, now));
}

/** @internal The library's types leave it out, as its parameters lead to the types of packages. */
export async function reportOn(
  { context }: Workplace,
  { settings: { policyRef }, tip, others }: Served,
  { refused, offenders, total, inspector }: Decision,
  tally: SignerTally,
  policy: SoundPolicy | null,
): Promise<AuditReport> {
  const sealed = inspector?.sealed;
  const failing = new Set([...refused.keys()].map(({ ref }) => ref ?? ''));
  return {
    passed: offenders.length === 0,
    branch: policyRef,
    tip,
    seal: sealed?.newest.seal?.number ?? null,
    refs: Object.fromEntries([[policyRef, tip], ...others].filter(([ref = '']) => !failing.has(ref))),
    refused: [...failing],
    offenders: offenders.map(fieldsOf),
    checked: total,
    seals: sealed ? await sealsOf(sealed, context.clock.now()) : [],
    signers: tally.all,
    changes: tally.changes,
    warnings: policy ? await expiryWarnings(policy, context.clock.now()) : [],
  };
}
