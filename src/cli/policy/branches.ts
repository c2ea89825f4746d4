// The commands that add to the branch that is checked out, or rewrite it.
import { hintWord, printable } from '../../encoding/escape.js';
import { subjectOf } from '../../history/signed-object.js';
import { type Context, STDOUT } from '../../host/context.js';
import { inform } from '../../host/report.js';
import { approve as approveBranch } from '../../team/approve.js';
import { planResign, type ResignPlan, type ResignStep, resign as resignBranch } from '../../team/resign.js';
import { plural, shorten } from '../findings.js';
import { keyArgument } from '../values.js';
import { ask, type SigningOptions, working } from './actions.js';
import { printLines } from './audit.js';

export function approve(
  context: Context,
  options: SigningOptions & { yes?: boolean; for?: string; key?: string },
): Promise<void> {
  // A tab cannot move the cursor back, and code is full of them.
  const escaped = (line: string): string => `${line.split('\t').map(printable).join('\t')}\n`;
  return working(context, options, (place) =>
    approveBranch(place, {
      ref: options.for ?? null,
      key: keyArgument(options.key),
      show: (lines) => context.streams.write(STDOUT, lines.map(escaped).join('')),
      confirm: async (question) => (options.yes ? undefined : ask(context, question)),
    }),
  );
}

function stepLine({ commit: { object }, action, takenFrom }: ResignStep): string {
  const what = `${object.id.slice(0, 7)} ${shorten(subjectOf(object.data), 60)}`;
  if (action === 'drop') return `drop ${what}  (an approval is never signed again, so ask for a new one)`;
  return `sign ${what}${takenFrom === null ? '' : `  (you take it over from its committer ${takenFrom})`}`;
}

function reportNothing(context: Context, { tip, good, pushed, main }: ResignPlan): void {
  if (good > 0) {
    inform(context, `there is nothing to sign again: ${plural(good, 'commit')} checked, all good`);
    inform(context, 'hint: to sign good commits again too, add --force');
    return;
  }
  inform(context, 'there is nothing to sign again: HEAD has no commit after the base');
  if (main && main.tip !== tip && pushed?.tip === tip)
    inform(
      context,
      `hint: to take in what you have pushed, run: keysign resign ${hintWord(context.platform, main.name)}`,
    );
}

export function resign(
  context: Context,
  base: string | undefined,
  options: SigningOptions & { dryRun?: boolean; force?: boolean; key?: string },
): Promise<void> {
  return working(context, options, async (place) => {
    const plan = await planResign(place, { base: base ?? null, force: options.force ?? false });
    const { tip, steps, pushed } = plan;
    if (steps.length === 0) return reportNothing(context, plan);
    printLines(context, steps.map(stepLine));
    const commits = plural(steps.filter(({ action }) => action === 'sign').length, 'commit');
    if (options.dryRun) return inform(context, `${commits} would be signed again`);
    const moved = await resignBranch(place, plan, keyArgument(options.key));
    inform(context, `${commits} signed again: HEAD was ${tip.slice(0, 7)}, and is now ${moved.slice(0, 7)}`);
    if (pushed && steps.some(({ commit }) => commit.object.id === pushed.tip))
      inform(context, `hint: ${pushed.name} has the old commits; to replace them, run: git push --force-with-lease`);
  });
}
