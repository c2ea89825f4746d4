import { KeysignError } from '../errors.js';
import { Settings } from '../git/settings.js';
import { type Finding, Guard } from '../history/guard.js';
import { readRules } from '../history/rules.js';
import { namedTags } from '../history/tags.js';
import { type Context, STDOUT } from '../host/context.js';
import { inform } from '../host/report.js';
import type { TrustPaths } from '../trust/load.js';
import { EXIT } from './exit.js';
import { findingJson, listOffenders, Progress, plural, remedies, warnOfProblems } from './findings.js';

interface Options extends TrustPaths {
  readonly json?: boolean;
  readonly history?: boolean;
}

export async function check(context: Context, revisions: readonly string[], options: Options): Promise<number> {
  // An unset shell variable must not turn into a check of nothing.
  if (revisions.length === 0 || revisions.some((word) => word === '' || /^\.\.\.?[^./]|^\.\.\.?$/.test(word))) {
    throw new KeysignError(
      'usage',
      'a revision, or the start of a range, is missing',
      'name what to check: keysign check origin/main..HEAD',
    );
  }
  const lookup = { context, settings: new Settings(context) };
  const rules = await readRules(lookup.settings);
  const progress = new Progress(context);
  const offenders: Finding[] = [];
  let total = 0;
  function take(findings: Finding[]): void {
    progress.clear();
    if (options.json) context.streams.write(STDOUT, findings.map(findingJson).join(''));
    for (const finding of findings) if (finding.judgement.status !== 'good') offenders.push(finding);
    total += findings.length;
    progress.update(total);
  }

  let what = 'commit';
  await Guard.use(lookup, { rules, paths: options, validNow: !options.history, refuseWeak: true }, async (guard) => {
    warnOfProblems(context, guard.problems);
    const tags = await namedTags(context, guard.objects, revisions);
    for await (const findings of guard.commits(revisions)) take(findings);
    if (guard.authority.prepare) offenders.reverse();
    for (const tag of tags) take(await guard.tip(tag));
    if (tags.length > 0) what = 'object';
  }).finally(() => progress.clear());

  if (options.json) return offenders.length === 0 ? EXIT.success : EXIT.no;
  if (offenders.length === 0) {
    context.streams.write(STDOUT, total === 0 ? 'nothing to check\n' : `${plural(total, what)} checked, all good\n`);
    return EXIT.success;
  }
  inform(context, `refused: ${offenders.length} of ${plural(total, what)}`);
  listOffenders(context, offenders);
  for (const hint of remedies(offenders)) inform(context, `hint: ${hint}`);
  return EXIT.no;
}
