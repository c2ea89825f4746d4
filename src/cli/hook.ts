import type { Lookup } from '../git/lookup.js';
import { Settings } from '../git/settings.js';
import { prePushCommands, preReceiveCommands, updateCommand } from '../guard/gates/hook-input.js';
import type { Hook } from '../guard/gates/install.js';
import { judgeBeforePush } from '../guard/gates/pre-push.js';
import { judgeOnServer } from '../guard/gates/server.js';
import type { Decision } from '../guard/judge.js';
import type { Context } from '../host/context.js';
import { inform, reportError, warnOfProblems } from '../host/report.js';
import { EXIT } from './exit.js';
import { reportRefusals } from './refusals.js';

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
    reportRefusals(context, decision, enforce ? 'refused' : 'would be refused');
    if (enforce) return EXIT.no;
  } catch (error) {
    if (enforce) throw error;
    reportError(context, error);
  }
  inform(context, 'admitted all the same, because keysign.enforce is false');
  return EXIT.success;
}
