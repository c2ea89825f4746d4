import { KeysignError } from '../errors.js';
import { gitLines, gitList, isObjectId } from '../git/objects.js';
import { Settings } from '../git/settings.js';
import { type Finding, Guard } from '../history/guard.js';
import { isBare } from '../history/install.js';
import { readRules } from '../history/rules.js';
import { namedTags } from '../history/tags.js';
import { type Context, STDOUT } from '../host/context.js';
import { inform, warnOfProblems } from '../host/report.js';
import type { TrustPaths } from '../trust/load.js';
import { EXIT } from './exit.js';
import { findingJson, listOffenders, Progress, plural, remedies } from './findings.js';

interface Options extends TrustPaths {
  readonly json?: boolean;
  readonly history?: boolean;
}

/** rev-list lists nothing, and succeeds, for arguments that name no commit. That must not pass as a check. */
async function requireCommit(context: Context, revisions: readonly string[]): Promise<void> {
  const isCutShort = revisions.some((word) => word === '' || /^\.\.\.?([^./]|$)/.test(word));
  const ids = isCutShort ? [] : (await gitList(context, ['rev-parse', '--revs-only', ...revisions])).filter(isObjectId);
  const types = await gitList(context, ['cat-file', '--batch-check=%(objecttype)'], ids);
  if (types.includes('commit') || types.includes('tag')) return;
  throw new KeysignError(
    'usage',
    'the arguments name no commit, or a range with no start',
    'name what to check: keysign check origin/main..HEAD',
  );
}

/** The policy branch as the server has it, which a push would be judged by. */
async function policyTipOf(context: Context, policyRef: string): Promise<string | null> {
  const ref = (await isBare(context)) ? policyRef : policyRef.replace('refs/heads/', 'refs/remotes/origin/');
  return (await gitLines(context, ['rev-parse', '--verify', '--quiet', ref]))?.[0] ?? null;
}

export async function check(context: Context, given: readonly string[], options: Options): Promise<number> {
  const revisions = given.includes('--') ? given : [...given, '--'];
  await requireCommit(context, revisions);
  const lookup = { context, settings: new Settings(context) };
  const rules = await readRules(lookup.settings);
  const policyRef = options.signers ? null : rules.policyRef;
  const filter =
    policyRef &&
    (revisions.at(-1) === '--'
      ? revisions.find((word) => /^-(?!-(all|not|branches|tags|remotes|glob|exclude)?(=|$))/.test(word))
      : 'a path');
  if (filter)
    throw new KeysignError(
      'usage',
      `${filter} would leave out commits that the signers in the repository depend on`,
      'name only revisions and ranges',
    );
  const policyTip = policyRef && !options.history ? await policyTipOf(context, policyRef) : null;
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
  await Guard.use(
    lookup,
    { rules, paths: options, validNow: !options.history, refuseWeak: true, policyTip },
    async (guard) => {
      warnOfProblems(context, guard.problems);
      const tags = await namedTags(context, guard.objects, revisions);
      for await (const findings of guard.commits(revisions)) take(findings);
      if (guard.authority.prepare) offenders.reverse();
      for (const tag of tags) take(await guard.tip(tag));
      if (tags.length > 0) what = 'object';
    },
  ).finally(() => progress.clear());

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
