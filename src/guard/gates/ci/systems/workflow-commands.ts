// The lines of a job's log that an Actions runner obeys.
import { printable } from '../../../../encoding/escape.js';
import type { JobReport } from './report.js';

/** GitHub shows no more errors than this for one step. */
const MAX_ANNOTATIONS = 10;

/**
 * A runner takes `::` for a command only at the start of a line, where keysign puts no outside text. It takes the older
 * `##[` for one anywhere. The escape is also one in a JSON string.
 */
export function withoutCommands(text: string): string {
  return text.replaceAll('##[', '##\\u005b');
}

function errorCommand(title: string, lines: readonly string[]): string {
  const escaped = (text: string): string => withoutCommands(printable(text)).replaceAll('%', '%25');
  return `::error title=${escaped(title).replace(/[:,]/g, encodeURIComponent)}::${lines.map(escaped).join('%0A')}\n`;
}

export function workflowCommands({ isPassed, headline, offences, hints }: JobReport): string {
  if (isPassed) return '';
  const each = offences
    .slice(0, MAX_ANNOTATIONS - 1)
    .map(({ id, subject, fault, remedy }) =>
      errorCommand(`keysign refuses ${id.slice(0, 7)}`, [`${subject}: ${fault}`, remedy]),
    );
  return [...each, errorCommand('keysign', [headline, ...hints])].join('');
}
