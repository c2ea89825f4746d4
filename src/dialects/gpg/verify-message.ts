// Verifies clear-signed text or a signed message. The caller must not take anything else for what was signed.
import { KeysignError } from '../../errors.js';
import { type Context, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { descriptorNamedBy, writeFileAtomically } from '../../host/files/writing.js';
import { feed, type Sink } from '../../host/payload.js';
import { inform } from '../../host/report.js';
import { ComparedContent } from '../../operations/compared-content.js';
import { guardChosenPath } from '../../operations/signature-file.js';
import { fileBeside, type NamedFile, namedFile, purposeOf } from '../../operations/signed-file.js';
import { Spool } from '../../operations/spool.js';
import { type Verification, type Verified, verifyEnclosed } from '../../operations/verify-file.js';
import type { FullVerdict } from '../../trust/verdict.js';
import { descriptorOption, type GpgArguments } from './arguments.js';

const TAKE_OUT = 'to verify the data that it holds, and take that out, add: --output FILE';

/** Prints the status lines, and gives gpg's exit code for each signature. */
type Report = (verdicts: readonly FullVerdict[]) => Promise<number[]>;
type Verify = <S extends Sink>(startContent: () => S) => Promise<Verified<S> | null>;

/** With no `--output`, the caller will use the file itself, or the one beside it. */
async function refuseOtherUse(context: Context, file: NamedFile, verified: Verified<ComparedContent>): Promise<void> {
  const { verdicts, content, isInert } = verified;
  if (!content) return;
  const purpose = purposeOf(file);
  const isHarmless = purpose === 'unknown' && isInert && verdicts.length === 1;
  if (purpose !== 'message' && !isHarmless)
    throw new KeysignError(
      'usage',
      `${file.name} holds a signed message, but its name does not say so, and its unsigned parts could be run or unpacked`,
      TAKE_OUT,
    );
  const other = fileBeside(context, file);
  if (!other || verdicts.every(({ status }) => status === 'bad')) return;
  const theirs = new ComparedContent();
  await feed(other.read(), [theirs], context.signal);
  const likeness = content.compare(theirs);
  const reason = `${other.name} was not verified: ${file.name} is not a detached signature, and holds other data`;
  if (likeness === 'different') throw new KeysignError('usage', reason, TAKE_OUT);
  if (likeness === 'same-text')
    inform(context, `warning: ${reason}, if only in its line ends or the blanks before them`);
}

/** Writes the data if a signature on it passes, and only once that is known. `path` is null for stdout. */
async function verifyAndWrite(
  context: Context,
  path: string | null,
  verify: Verify,
  report: Report,
): Promise<number[] | null> {
  const spools: Spool[] = [];
  try {
    const verified = await verify(() => {
      const spool = new Spool(context, path);
      spools.push(spool);
      return spool;
    });
    if (!verified) return null;
    const codes = await report(verified.verdicts);
    if (!codes.includes(0) || !verified.content) return codes;
    if (path) writeFileAtomically(path, verified.content.chunks());
    else for (const chunk of verified.content.chunks()) context.streams.write(STDOUT, chunk);
    return codes;
  } finally {
    for (const spool of spools) spool.close();
  }
}

/** The exit code for each signature. Null if the input is no message, and so may be a detached signature. */
export async function verifyMessage(
  verification: Omit<Verification<Sink>, 'startContent'>,
  args: GpgArguments,
  report: Report,
): Promise<number[] | null> {
  const { context } = verification;
  const [name] = args.operands;
  const output = args.options.get('output');
  // The agent holds a call's input and output in memory, and a message may be large.
  if (output !== undefined || name === undefined || name === '-') context.resident?.handBack();
  const file = namedFile(context, name);
  const verify: Verify = async (startContent) => {
    const verified = await verifyEnclosed(file, { ...verification, startContent });
    if (!verified?.verdicts.some(({ format }) => format === 'x509')) return verified;
    throw new KeysignError('usage', 'the message is not an OpenPGP one', 'to verify it, run: keysign verify FILE');
  };
  if (output === undefined) {
    const verified = await verify(() => new ComparedContent());
    if (verified) await refuseOtherUse(context, file, verified);
    return verified && report(verified.verdicts);
  }
  const path = output === '-' ? null : resolvePath(context, output);
  if (path) guardChosenPath(path, file.path, 'the data');
  if ((output === '-' || descriptorNamedBy(output) === STDOUT) && descriptorOption(args, 'status-fd') === STDOUT)
    throw new KeysignError(
      'usage',
      'the data and the status lines cannot share stdout, as the data could pass for such lines',
      'give --status-fd=2, or name a file in --output',
    );
  return verifyAndWrite(context, path, verify, report);
}
