import type { Lookup } from '../git/lookup.js';
import { Settings } from '../git/settings.js';
import type { Hook } from '../guard/gates/install.js';
import { prePush, preReceive, update, withRemoteAsked } from '../history/hooks.js';
import { judgePush, type PushOutcome } from '../history/push.js';
import type { Refusal } from '../history/push-refs.js';
import { readRules } from '../history/rules/settings.js';
import type { Context } from '../host/context.js';
import { inform, reportError, warnOfProblems } from '../host/report.js';
import { EXIT } from './exit.js';
import { listOffenders, plural } from './findings.js';

function headline({ reason, offenders, newCommits }: Refusal): string {
  const commits = offenders.filter(({ object }) => object.type === 'commit').length;
  const [other] = offenders.filter(({ object }) => object.type !== 'commit');
  return (
    reason ??
    [other && `the ${other.object.type}`, commits > 0 && `${commits} of ${plural(newCommits, 'new commit')}`]
      .filter(Boolean)
      .join(', and ')
  );
}

function report(context: Context, { refusals, refusedRefs, problems }: PushOutcome, verb: string): void {
  warnOfProblems(context, problems);
  let room: number | undefined;
  for (const refusal of refusals) {
    inform(context, `${refusal.ref} ${verb}: ${headline(refusal)}`);
    room = listOffenders(context, refusal.offenders, room);
  }
  if (refusedRefs > refusals.length) inform(context, `and ${plural(refusedRefs - refusals.length, 'more ref')}`);
  for (const hint of new Set(refusals.slice(0, 3).flatMap(({ hints }) => hints))) inform(context, `hint: ${hint}`);
}

async function judge(lookup: Lookup, hook: Hook, args: readonly string[]): Promise<PushOutcome> {
  const rules = await readRules(lookup.settings);
  const push = await { 'pre-receive': preReceive, update, 'pre-push': prePush }[hook](lookup, args);
  const outcome = await judgePush(lookup, rules, push);
  const hasRefusedCommits = outcome.refusals.some(({ offenders }) => offenders.some(({ parents }) => parents));
  const informed = hasRefusedCommits && (await withRemoteAsked(lookup, push, args));
  return informed ? judgePush(lookup, rules, informed) : outcome;
}

/** Whatever goes wrong refuses the push, unless the admin has asked only to be told. */
export async function runHook(context: Context, hook: Hook, args: readonly string[]): Promise<number> {
  const lookup = { context, settings: new Settings(context) };
  const enforce = await lookup.settings.flag('keysign.enforce', true);
  try {
    const outcome = await judge(lookup, hook, args);
    if (outcome.refusedRefs === 0) return EXIT.success;
    report(context, outcome, enforce ? 'refused' : 'would be refused');
    if (enforce) return EXIT.no;
  } catch (error) {
    if (enforce) throw error;
    reportError(context, error);
  }
  inform(context, 'admitted all the same, because keysign.enforce is false');
  return EXIT.success;
}
