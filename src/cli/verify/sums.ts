// The second half of `verify --sums`: once the list's signature is good, checks the files against the list.
import { about, KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { statIfThere } from '../../host/files/reading.js';
import { inform } from '../../host/report.js';
import { type FileVerdict, ListCheck } from '../../operations/sums/check.js';
import { ANY_SUM } from '../../operations/sums/hashes.js';
import { parseSums } from '../../operations/sums/list.js';
import type { SumList } from '../../operations/sums/sum.js';
import type { FileProgress } from '../file-progress.js';
import { plural } from '../findings.js';
import type { VerifyRequest } from './arguments.js';
import type { VerdictPrinter } from './report.js';

function readList(context: Context, label: string, data: Buffer): SumList['sums'] {
  let list: SumList;
  try {
    list = parseSums(data);
  } catch (error) {
    throw about(label, error);
  }
  const { sums, otherLines } = list;
  if (sums.length === 0)
    throw new KeysignError(
      'malformed',
      `${label} has no ${ANY_SUM} line`,
      'a line reads: DIGEST  NAME, or: SHA256 (NAME) = DIGEST',
    );
  if (otherLines.length > 0)
    inform(
      context,
      `warning: ${label} has ${plural(otherLines.length, 'signed line')} with no ${ANY_SUM}, from line ${otherLines[0]} on`,
    );
  return sums;
}

async function* namedFiles(check: ListCheck, files: readonly string[]): AsyncGenerator<FileVerdict> {
  for (const file of files) yield await check.named(file);
}

/** `--output` writes the list, which must not overwrite a file that has just been reported as good. */
function refuseReplacing(context: Context, output: VerifyRequest['output'], { file }: FileVerdict): void {
  const replaced = output?.path && statIfThere(output.path);
  const checked = replaced && statIfThere(resolvePath(context, file));
  if (replaced && checked && replaced.ino === checked.ino && replaced.dev === checked.dev)
    throw new KeysignError(
      'usage',
      `the output would replace ${file}, which is in the list`,
      'name another output file',
    );
}

/** Prints a verdict for each file. Returns true if there is at least one, and all are good. */
export async function checkListed(
  { context, report, progress }: { context: Context; report: VerdictPrinter; progress: FileProgress },
  { file: { name }, listed, output }: VerifyRequest,
  data: Buffer,
): Promise<boolean> {
  const label = name ?? 'the list';
  const sums = readList(context, label, data);
  const check = new ListCheck({ context, progress: progress.show }, { name, sums });
  const statuses: string[] = [];
  for await (const verdict of listed.length > 0 ? namedFiles(check, listed) : check.present()) {
    progress.clear();
    if (verdict.status === 'good') refuseReplacing(context, output, verdict);
    report.listedFile(verdict);
    statuses.push(verdict.status);
  }
  const absent = listed.length > 0 ? 0 : check.size - statuses.length;
  if (statuses.length === 0) {
    report.listedFile({
      file: label,
      status: 'unsigned',
      reason: `none of the files that it lists is there, such as "${sums[0]?.name}"`,
    });
    const hasDirectories = sums.some((sum) => sum.name.replace(/^\.\//, '').includes('/'));
    report.hints(
      [],
      [
        hasDirectories
          ? `put each file where its name leads from the directory of ${label}`
          : 'to check a file that is elsewhere, name it after the list',
      ],
    );
  } else if (absent > 0) inform(context, `${absent} of the ${check.size} files in ${label} not found, and not checked`);
  return statuses.length > 0 && statuses.every((status) => status === 'good');
}
