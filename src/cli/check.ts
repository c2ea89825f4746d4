import { Settings } from '../git/settings.js';
import { type CheckRequest, checkRevisions, type Listener } from '../history/check.js';
import { type Context, STDOUT } from '../host/context.js';
import { inform, warnOfProblems } from '../host/report.js';
import { EXIT } from './exit.js';
import { findingJson, listOffenders, Progress, plural } from './findings.js';

type Options = Omit<CheckRequest, 'revisions'> & { readonly json?: boolean };

export async function check(context: Context, revisions: readonly string[], options: Options): Promise<number> {
  const progress = new Progress(context);
  const printJson: Listener['findings'] = (findings) => {
    progress.clear();
    context.streams.write(STDOUT, findings.map(findingJson).join(''));
  };
  const listener: Listener = {
    problems: (problems) => warnOfProblems(context, problems),
    progress: (count) => progress.update(count),
    findings: options.json ? printJson : undefined,
  };
  const lookup = { context, settings: new Settings(context) };
  const outcome = await checkRevisions(lookup, { ...options, revisions }, listener).finally(() => progress.clear());
  const { unguarded, total, hasTags, offenders, hints } = outcome;

  if (unguarded) inform(context, `${unguarded} is not guarded, so no rule applies`);
  if (options.json) return offenders.length === 0 ? EXIT.success : EXIT.no;
  const checked = plural(total, hasTags ? 'object' : 'commit');
  if (offenders.length === 0) {
    const verdict =
      outcome.passedOtherwise > 0 ? `all pass, ${outcome.passedOtherwise} of them excepted or vouched for` : 'all good';
    context.streams.write(STDOUT, total === 0 ? 'nothing to check\n' : `${checked} checked, ${verdict}\n`);
    return EXIT.success;
  }
  inform(context, `refused: ${offenders.length} of ${checked}`);
  listOffenders(context, offenders);
  for (const hint of hints) inform(context, `hint: ${hint}`);
  return EXIT.no;
}
