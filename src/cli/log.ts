import type { ChalkInstance } from 'chalk';
import { jsonLine, printable } from '../encoding/escape.js';
import { hasCode } from '../errors.js';
import { Settings } from '../git/settings.js';
import { type Finding, fieldsOf } from '../history/finding.js';
import { type LogRequest, logHistory } from '../history/log.js';
import { authorshipOf, subjectOf } from '../history/signed-object.js';
import { type Context, STDOUT } from '../host/context.js';
import { warnOfProblems } from '../host/report.js';
import { withPolicyFiles } from '../policy/named-files.js';
import { verdictsByPolicy } from '../policy/verdicts.js';
import type { TrustPaths } from '../trust/load.js';
import type { Status } from '../trust/verdict.js';
import { Progress, shorten } from './findings.js';
import { palette, statusColour } from './style.js';

const SIGNER_WIDTH = 32;
const STATUS_WIDTH = 'unknown-key'.length;
const MAX_SUMMARY_SIGNERS = 20;

function whoSigned({ verdict: { signer, fingerprint } }: Finding): string {
  return printable(signer ?? fingerprint ?? '');
}

function row(colours: ChalkInstance, finding: Finding): string {
  const {
    object: { id, type, data },
    verdict: { status, reason, details, cause },
  } = finding;
  const subject = printable(shorten(`${type === 'tag' ? '(tag) ' : ''}${subjectOf(data)}`, 72));
  const isStamped = details?.format === 'x509' && details.timestampNote;
  const isRevokedLater = cause === 'revoked-later';
  const remark = isRevokedLater ? statusColour(colours, 'revoked') : colours.dim;
  const why =
    (status !== 'good' || isStamped || isRevokedLater || cause === 'unlogged') && reason
      ? `  ${remark(`(${printable(reason)})`)}`
      : '';
  return `${id.slice(0, 7)}  ${statusColour(colours, status)(status.padEnd(STATUS_WIDTH))}  ${shorten(whoSigned(finding), SIGNER_WIDTH).padEnd(SIGNER_WIDTH)}  ${subject}${why}\n`;
}

function jsonRow(finding: Finding): string {
  return jsonLine({ ...fieldsOf(finding), ...authorshipOf(finding.object.data) });
}

function rows(colours: ChalkInstance, findings: readonly Finding[]): string {
  let text = '';
  for (const finding of findings) text += row(colours, finding);
  return text;
}

type Counts = Map<Status, Map<string, number>>;

function tally(counts: Counts, findings: readonly Finding[]): void {
  for (const finding of findings) {
    const bySigner = counts.get(finding.verdict.status) ?? new Map<string, number>();
    const signer = `${whoSigned(finding)}${finding.verdict.cause === 'revoked-later' ? ', with a key that was revoked later' : ''}`;
    counts.set(finding.verdict.status, bySigner.set(signer, (bySigner.get(signer) ?? 0) + 1));
  }
}

function summary(colours: ChalkInstance, counts: Counts, total: number): string {
  const number = (count: number): string => String(count).padStart(String(total).length);
  const lines = [...counts].flatMap(([status, bySigner]) => {
    const signers = [...bySigner].sort(([, a], [, b]) => b - a);
    const named = signers.filter(([signer]) => signer);
    return [
      `${number(signers.reduce((sum, [, count]) => sum + count, 0))} ${statusColour(colours, status)(status)}`,
      ...named.slice(0, MAX_SUMMARY_SIGNERS).map(([signer, count]) => `  ${number(count)} ${signer}`),
      ...(named.length > MAX_SUMMARY_SIGNERS ? [`  and ${named.length - MAX_SUMMARY_SIGNERS} more signers`] : []),
    ];
  });
  return total > 0 ? `\n${lines.join('\n')}\n` : '';
}

export async function log(
  context: Context,
  revisions: readonly string[],
  options: TrustPaths & { json?: boolean },
): Promise<void> {
  const colours = palette(context, STDOUT);
  const progress = new Progress(context);
  const counts: Counts = new Map();
  let total = 0;
  const lookup = { context, settings: new Settings(context) };
  const request: LogRequest = {
    paths: await withPolicyFiles(lookup, options),
    revisions,
    known: (args) => verdictsByPolicy(lookup, options, args),
    warn: (problems) => warnOfProblems(context, problems),
  };
  try {
    for await (const findings of logHistory(lookup, request)) {
      if (!options.json) tally(counts, findings);
      progress.clear();
      context.streams.write(STDOUT, options.json ? findings.map(jsonRow).join('') : rows(colours, findings));
      total += findings.length;
      progress.update(total);
    }
    progress.clear();
    if (!options.json) context.streams.write(STDOUT, summary(colours, counts, total));
  } catch (error) {
    progress.clear();
    if (!hasCode(error, 'closed-pipe')) throw error;
  }
}
