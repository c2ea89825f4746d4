import { Settings } from '../git/settings.js';
import { judgeRange, type RangeDecision, type RangeRequest } from '../guard/gates/range.js';
import type { ChangeListener } from '../guard/ledger.js';
import { type Context, STDOUT } from '../host/context.js';
import { inform, warnOfProblems } from '../host/report.js';
import { EXIT } from './exit.js';
import { findingJson, listOffenders, Progress, plural } from './findings.js';

export type CheckOptions = Omit<RangeRequest, 'revisions'> & { readonly json?: boolean; readonly junit?: string };

/** Runs a check, and shows its progress and its JSON meanwhile. */
export function listening<T>(
  context: Context,
  { json }: CheckOptions,
  work: (listener: ChangeListener) => Promise<T>,
): Promise<T> {
  const progress = new Progress(context);
  const printJson: ChangeListener['findings'] = (findings) => {
    progress.clear();
    context.streams.write(STDOUT, findings.map(findingJson).join(''));
  };
  return work({
    problems: (problems) => warnOfProblems(context, problems),
    progress: (count) => progress.update(count),
    findings: json ? printJson : undefined,
  }).finally(() => progress.clear());
}

export function headlineOf({ total, hasTags, passedOtherwise, offenders, inspector }: RangeDecision): string {
  const checked = plural(total, hasTags ? 'object' : 'commit');
  if (offenders.length > 0) return `refused: ${offenders.length} of ${checked}`;
  const how = inspector?.sealed ? 'kept, excepted or vouched for' : 'excepted or vouched for';
  const verdict = passedOtherwise > 0 ? `all pass, ${passedOtherwise} of them ${how}` : 'all good';
  return total === 0 ? 'nothing to check' : `${checked} checked, ${verdict}`;
}

/** On stderr, so that the headline is the same with timestamps as without. */
function reportStamps(context: Context, { stamps, hasTags }: RangeDecision): void {
  const noun = hasTags ? 'object' : 'commit';
  if (stamps?.attested) inform(context, `the time of ${plural(stamps.attested, noun)} is attested by a timestamp`);
  const [first, ...others] = stamps?.failed ?? [];
  const more = others.length > 0 ? ` (and ${plural(others.length, `more ${noun}`)}; keysign log shows each)` : '';
  if (first) inform(context, `warning: ${first.id.slice(0, 7)}: ${first.note}${more}`);
}

/** Prints the decision, and returns the exit code. */
export function conclude(context: Context, decision: RangeDecision, { json }: CheckOptions): number {
  const { unguarded, offenders, hints } = decision;
  if (unguarded) inform(context, `${unguarded} is not guarded, so no rule applies`);
  if (json) return offenders.length === 0 ? EXIT.success : EXIT.no;
  reportStamps(context, decision);
  if (offenders.length === 0) {
    context.streams.write(STDOUT, `${headlineOf(decision)}\n`);
    return EXIT.success;
  }
  inform(context, headlineOf(decision));
  listOffenders(context, offenders);
  for (const hint of hints) inform(context, `hint: ${hint}`);
  return EXIT.no;
}

export async function check(context: Context, revisions: readonly string[], options: CheckOptions): Promise<number> {
  const lookup = { context, settings: new Settings(context) };
  const request = { ...options, revisions };
  return conclude(
    context,
    await listening(context, options, (listener) => judgeRange(lookup, request, listener)),
    options,
  );
}
