// Refused refs, each with its offenders, and then the ways out.
import type { Decision, Refusal } from '../guard/judge.js';
import type { Context } from '../host/context.js';
import { inform } from '../host/report.js';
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

export function reportRefusals(context: Context, { refusals, refused, hints }: Decision, verb: string): void {
  let room: number | undefined;
  for (const refusal of refusals) {
    inform(context, `${refusal.ref} ${verb}: ${headline(refusal)}`);
    const objects = refusal.offenders.filter(({ object }) => object.type !== 'ref');
    room = listOffenders(context, objects, room);
  }
  if (refused.size > refusals.length) inform(context, `and ${plural(refused.size - refusals.length, 'more ref')}`);
  for (const hint of hints) inform(context, `hint: ${hint}`);
}
