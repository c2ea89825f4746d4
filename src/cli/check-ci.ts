// check --ci: the check of a job's own range, and what the site shows of it.
import { rmSync } from 'node:fs';
import { KeysignError } from '../errors.js';
import { Settings } from '../git/settings.js';
import { judgeJob } from '../guard/gates/ci/check.js';
import { remedyFor } from '../guard/gates/ci/remedy.js';
import type { CiSystem } from '../guard/gates/ci/systems/job.js';
import type { JobReport, Offence } from '../guard/gates/ci/systems/report.js';
import { junitReport, markdownSummary } from '../guard/gates/ci/systems/summary.js';
import { runningSystem } from '../guard/gates/ci/systems/table.js';
import { withoutCommands } from '../guard/gates/ci/systems/workflow-commands.js';
import type { Finding } from '../history/finding.js';
import { type Context, STDERR, STDOUT } from '../host/context.js';
import { resolvePath } from '../host/files/paths.js';
import { appendToFile, cannotWrite, createFile } from '../host/files/writing.js';
import { inform, reportError } from '../host/report.js';
import { type CheckOptions, conclude, headlineOf, listening } from './check.js';
import { EXIT } from './exit.js';
import { complaint, shorten, titleOf } from './findings.js';

/** GitHub drops a summary of more than 1 MiB. With these, one stays below that however it is escaped. */
const MAX_OFFENCES = 100;
const MAX_WIDTH = 300;

function offenceOf(finding: Finding): Offence {
  return {
    id: finding.object.id,
    subject: shorten(titleOf(finding), MAX_WIDTH),
    fault: shorten(complaint(finding), MAX_WIDTH),
    remedy: remedyFor(finding),
  };
}

function refuseOtherRange(revisions: readonly string[], { signers, ref, history }: CheckOptions): void {
  const given = (signers && '--signers') || (ref !== undefined && '--ref') || (history && '--history') || revisions[0];
  if (given === undefined) return;
  const message = `--ci takes the range, the ref and the signers from the job, and ${given || 'an empty word'} is given too`;
  throw new KeysignError('usage', message, 'leave one of them out');
}

/** The change under test may have put a link there. */
function replaceFile(path: string, text: string): void {
  try {
    rmSync(path, { force: true });
  } catch (error) {
    throw cannotWrite(path, error);
  }
  createFile(path, text, 0o666, 0o777);
}

/** A summary that cannot be written must not change the outcome. */
function publish(context: Context, system: CiSystem, report: JobReport, { json, junit }: CheckOptions): void {
  context.streams.write(json ? STDERR : STDOUT, system.annotations(report));
  const summary = system.summaryFile(context.env);
  try {
    if (junit !== undefined) replaceFile(resolvePath(context, junit), junitReport(report));
    if (summary) appendToFile(resolvePath(context, summary), Buffer.from(markdownSummary(report)));
  } catch (error) {
    if (!(error instanceof KeysignError)) throw error;
    inform(context, `warning: ${error.message}`);
  }
}

async function run(context: Context, system: CiSystem, options: CheckOptions): Promise<number> {
  const lookup = { context, settings: new Settings(context) };
  const job = system.readJob(context);
  const decision = await listening(context, options, (listener) => judgeJob(lookup, job, options, listener));
  const { scope, offenders, hints } = decision;
  inform(context, scope);
  const exitCode = conclude(context, decision, options);
  const offences = offenders.slice(0, MAX_OFFENCES).map(offenceOf);
  publish(
    context,
    system,
    { isPassed: exitCode === EXIT.success, headline: headlineOf(decision), scope, offences, hints },
    options,
  );
  return exitCode;
}

export async function checkInCi(given: Context, revisions: readonly string[], options: CheckOptions): Promise<number> {
  refuseOtherRange(revisions, options);
  const system = runningSystem(given.env);
  const write: Context['streams']['write'] = (fd, data) =>
    given.streams.write(fd, withoutCommands(Buffer.from(data).toString()));
  const context = { ...given, streams: { ...given.streams, write } };
  try {
    return await run(context, system, options);
  } catch (error) {
    // An error may quote a ref's name, so it too is printed from here.
    reportError(context, error);
    const { message, hints } = error instanceof KeysignError ? error : { message: 'see the log', hints: [] };
    publish(
      context,
      system,
      { isPassed: false, headline: `error: ${message}`, scope: null, offences: [], hints },
      options,
    );
    return EXIT.failure;
  }
}
