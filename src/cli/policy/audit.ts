import { jsonLine, printable } from '../../encoding/escape.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { inform } from '../../host/report.js';
import { type AuditRequest, audit as auditRefs, servedForAudit } from '../../team/audit.js';
import type { AuditedSeal, AuditedSigner, AuditReport } from '../../team/audit-report.js';
import { branchName, inRepository, type Served, type Workplace } from '../../team/served.js';
import { listening } from '../check.js';
import { EXIT } from '../exit.js';
import { plural } from '../findings.js';
import { reportRefusals } from '../refusals.js';

type AuditOptions = Omit<AuditRequest, 'listener'> & { readonly json?: boolean };

const MAX_IDS_SHOWN = 10;

export function indented(lines: readonly string[]): string[] {
  return lines.map((line) => `  ${line}`);
}

export function printLines(context: Context, lines: readonly string[]): void {
  context.streams.write(STDOUT, lines.map((line) => `${printable(line)}\n`).join(''));
}

function sealLines({ number, date, commit, sealedBy, changes }: AuditedSeal): string[] {
  return [
    `seal ${number} of ${date} landed in ${commit.slice(0, 7)}, sealed by ${sealedBy.join(', ')}`,
    ...indented(changes),
  ];
}

function signerLine({ signer, fingerprint, commits, revokedLater }: AuditedSigner): string {
  const ids = revokedLater.slice(0, MAX_IDS_SHOWN).map((id) => id.slice(0, 7));
  const more = revokedLater.length > ids.length ? `, and ${revokedLater.length - ids.length} more` : '';
  const mark = ids.length > 0 ? `, which was revoked later: ${ids.join(', ')}${more}` : '';
  return `${plural(commits, 'commit')} signed by ${signer}, key ${fingerprint}${mark}`;
}

function changeLine({ commit, ref, signer, approvals }: AuditReport['changes'][number]): string {
  const approvers = [...new Set(approvals.map(({ approver }) => approver))].join(', ');
  return `${commit.slice(0, 7)} for ${branchName(ref)}: signed by ${signer ?? 'nobody'}, approved by ${approvers || 'nobody'}`;
}

function conclusion({ passed, branch, tip, seal, refs, refused, checked }: AuditReport): string {
  const count = Object.keys(refs).length;
  if (!passed) return `${refused.length} of ${plural(count + refused.length, 'ref')} refused`;
  const policy = seal === null ? 'an unsealed policy' : `seal ${seal}`;
  return `${plural(count, 'ref')} good, with ${branchName(branch)} at ${tip.slice(0, 7)} under ${policy}; ${checked > 0 ? `${plural(checked, 'object')} checked` : 'nothing new to check'}`;
}

export async function runAudit(place: Workplace, served: Served, options: AuditOptions): Promise<number> {
  const { context } = place;
  const { report, decision } = await listening(context, {}, (listener) =>
    auditRefs(place, served, { ...options, listener }),
  );
  if (options.json) context.streams.write(STDOUT, jsonLine(report));
  else {
    printLines(context, [
      ...report.seals.flatMap(sealLines),
      ...report.changes.map(changeLine),
      ...report.signers.map(signerLine),
    ]);
    for (const warning of report.warnings) inform(context, `warning: ${warning}`);
    reportRefusals(context, decision, 'refused');
    printLines(context, [conclusion(report)]);
  }
  return report.passed ? EXIT.success : EXIT.no;
}

export function audit(context: Context, options: AuditOptions): Promise<number> {
  return inRepository({ context, settings: new Settings(context) }, async (place) =>
    runAudit(place, await servedForAudit(place), options),
  );
}
