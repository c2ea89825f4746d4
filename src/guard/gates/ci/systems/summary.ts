// A report as a job's summary in Markdown, and as JUnit XML, which GitLab shows in a merge request.
import { printable } from '../../../../encoding/escape.js';
import type { JobReport } from './report.js';

const reference = (character: string): string => `&#${character.charCodeAt(0)};`;

/** As a character reference, a mark is text to Markdown and to HTML alike, and starts no link. */
function markdown(text: string): string {
  return printable(text).replace(/[!-'*:<>@[-`{-~]|(?<=www)\./gi, reference);
}

/** The sites look for mentions, emoji and addresses in the rendered text, but not in code. */
const code = (text: string): string => `<code>${markdown(text)}</code>`;

export function markdownSummary({ headline, scope, offences, hints }: JobReport): string {
  const rows = offences.map(
    ({ id, subject, fault, remedy }) =>
      `| ${[code(id.slice(0, 12)), code(subject), code(fault), markdown(remedy)].join(' | ')} |`,
  );
  const parts = [
    `### keysign\n\n${code(headline)}`,
    scope && code(scope),
    rows.length > 0 && ['| Object | Subject | Fault | Remedy |', '| --- | --- | --- | --- |', ...rows].join('\n'),
    hints.map((hint) => `- ${code(hint)}`).join('\n'),
  ];
  return `${parts.filter(Boolean).join('\n\n')}\n`;
}

function xml(text: string): string {
  return printable(text)
    .replace(/[\ufffe\uffff]/g, '\ufffd')
    .replace(/["&'<>]/g, reference);
}

export function junitReport({ isPassed, headline, scope, offences, hints }: JobReport): string {
  const testCase = (name: string, lines: readonly string[]): string => {
    const failure = `<failure message="${xml(lines[0] ?? '')}">${lines.map(xml).join('\n')}</failure>`;
    return `  <testcase classname="keysign" name="${xml(name)}">${isPassed ? '' : failure}</testcase>\n`;
  };
  const cases = [
    testCase('signatures', [headline, ...(scope ? [scope] : []), ...hints]),
    ...offences.map(({ id, subject, fault, remedy }) => testCase(`${id.slice(0, 12)} ${subject}`, [fault, remedy])),
  ];
  const counts = `tests="${cases.length}" failures="${isPassed ? 0 : cases.length}"`;
  return `<?xml version="1.0" encoding="UTF-8"?>\n<testsuite name="keysign" ${counts}>\n${cases.join('')}</testsuite>\n`;
}
