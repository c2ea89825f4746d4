// A signature may be good, and still not cover what the caller is about to use. These are the checks for that.
import { hintWord } from '../../encoding/escape.js';
import { ignoresLineEnds } from '../../formats/openpgp/detached.js';
import type { Context } from '../../host/context.js';
import { feed } from '../../host/payload.js';
import { inform } from '../../host/report.js';
import { ComparedContent } from '../../operations/compared-content.js';
import type { NamedFile } from '../../operations/signed-file.js';
import type { Verdicts } from '../../operations/verify.js';
import type { Verified } from '../../operations/verify-file.js';
import { bareVerdict } from '../../trust/verdict.js';
import type { VerifyRequest } from './arguments.js';
import type { HeldContent } from './content.js';
import type { VerdictPrinter } from './report.js';

type Checked = Verified<HeldContent>;

function toTakeOut({ platform }: Context, { name }: NamedFile): string {
  return `keysign verify --output - ${hintWord(platform, name ?? '-')}`;
}

/**
 * A detached signature over text ignores any number of carriage returns at a line's end, and `--output` would write
 * them.
 */
export function refuseStrayReturns(verified: Checked): Checked {
  if (!verified.content?.hasStrayReturns) return verified;
  const reason = 'a line ends in carriage returns that a signature over text does not cover, so they cannot be written';
  const verdicts = verified.verdicts.map((one) =>
    one.status === 'good' && one.details?.format === 'openpgp' && ignoresLineEnds(one.details.packet)
      ? { ...one, status: 'not-allowed', reason }
      : one,
  );
  return { ...verified, verdicts: verdicts as Verdicts };
}

/**
 * For a signed message whose file name does not mark it as one, so that the user may run or unpack the file itself. It
 * stays good only if its unsigned parts are harmless (`isInert`) and every signature is good: a stranger's signature
 * can hold any bytes.
 */
export function refuseUnlessInert(context: Context, file: NamedFile, verified: Checked): Checked {
  const good = verified.verdicts.filter(({ status }) => status === 'good');
  if (good.length === 0 || (verified.isInert && good.length === verified.verdicts.length)) return verified;
  const reason = `it holds a signed message, but its name does not say so, and the parts that are not signed could be run as a program; to check the content and take it out, run: ${toTakeOut(context, file)}`;
  return { verdicts: [bareVerdict('unsigned', null, reason)], content: null };
}

/**
 * FILE.asc holds a good message, and FILE lies beside it. A user who takes FILE.asc for a detached signature will
 * believe that FILE was checked, so FILE must equal the message's content. Returns whether `verify` may succeed.
 */
export async function checkFileBeside(
  { context, report }: { context: Context; report: VerdictPrinter },
  { file, output }: VerifyRequest,
  other: NamedFile,
  { content, usesContent }: { content: HeldContent; usesContent: boolean },
): Promise<boolean> {
  if (output?.path === other.path) return true;
  const theirs = new ComparedContent();
  await feed(other.read(), [theirs], context.signal);
  const likeness = content.compared?.compare(theirs);
  if (likeness === 'same') return true;
  const how = likeness === 'same-text' ? ' in its line ends, or the blanks before them' : '';
  const reason = `${file.name} is not a detached signature, and the data that it holds differs from this file${how}`;
  if (usesContent || likeness === 'same-text') {
    inform(context, `warning: ${other.name} was not verified: ${reason}`);
    return true;
  }
  report.listedFile({ file: other.name ?? '', status: 'unsigned', reason });
  report.hints([], [`to check only the data that it holds, run: ${toTakeOut(context, file)}`]);
  return false;
}
