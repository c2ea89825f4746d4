import type { Lookup } from '../git/lookup.js';
import { Settings } from '../git/settings.js';
import { prePushCommands, preReceiveCommands, updateCommand } from '../guard/gates/hook-input.js';
import type { Hook } from '../guard/gates/install.js';
import { judgeBeforePush } from '../guard/gates/pre-push.js';
import { judgeOnServer } from '../guard/gates/server.js';
import type { Decision, Refusal } from '../guard/judge.js';
import type { Context } from '../host/context.js';
import { inform, reportError, warnOfProblems } from '../host/report.js';
import { EXIT } from './exit.js';
import { listOffenders, plural } from './findings.js';

function headline({ offenders, newCommits }: Refusal): string {
  const ofType = (type: string): Refusal['offenders'] => offenders.filter(({ object }) => object.type === type);
  const commits = ofType('commit').length;
  return [
    ...ofType('ref').map(({ verdict }) => verdict.reason),
    ...(ofType('tag').length > 0 ? ['the tag'] : []),
    ...(commits > 0 ? [`${commits} of ${plural(newCommits, 'new commit')}`] : []),
  ].join(', and ');
}

function report(context: Context, { refusals, refusedUpdates, hints }: Decision, verb: string): void {
  let room: number | undefined;
  for (const refusal of refusals) {
    inform(context, `${refusal.ref} ${verb}: ${headline(refusal)}`);
    const objects = refusal.offenders.filter(({ object }) => object.type !== 'ref');
    room = listOffenders(context, objects, room);
  }
  if (refusedUpdates > refusals.length) inform(context, `and ${plural(refusedUpdates - refusals.length, 'more ref')}`);
  for (const hint of hints) inform(context, `hint: ${hint}`);
}

async function judge(lookup: Lookup, hook: Hook, args: readonly string[]): Promise<Decision> {
  const { context } = lookup;
  const listener = { problems: (problems: readonly string[]) => warnOfProblems(context, problems) };
  if (hook === 'pre-push') return judgeBeforePush(lookup, args, await prePushCommands(context), listener);
  const commands = hook === 'update' ? [updateCommand(args)] : await preReceiveCommands(context);
  return judgeOnServer(lookup, { hook, commands }, listener);
}

/** Whatever goes wrong refuses the push, unless the admin has asked only to be told. */
export async function runHook(context: Context, hook: Hook, args: readonly string[]): Promise<number> {
  const lookup = { context, settings: new Settings(context) };
  const enforce = await lookup.settings.flag('keysign.enforce', true);
  try {
    const decision = await judge(lookup, hook, args);
    if (decision.offenders.length === 0) return EXIT.success;
    report(context, decision, enforce ? 'refused' : 'would be refused');
    if (enforce) return EXIT.no;
  } catch (error) {
    if (enforce) throw error;
    reportError(context, error);
  }
  inform(context, 'admitted all the same, because keysign.enforce is false');
  return EXIT.success;
}
