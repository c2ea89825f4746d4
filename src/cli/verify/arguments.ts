// Turns the operands and flags of `verify` into a request: which file, which signatures and which output.
import { hintWord } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';
import { runGit } from '../../git/run.js';
import type { Context } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { statIfThere } from '../../host/files/reading.js';
import { guardChosenPath } from '../../operations/signature-file.js';
import { BUNDLE_EXTENSIONS, type NamedFile, namedFile, SIGNATURE_EXTENSIONS } from '../../operations/signed-file.js';
import type { TrustPaths } from '../../trust/load.js';

export interface VerifyFlags extends TrustPaths {
  readonly key?: readonly string[];
  readonly certificateIdentity?: string;
  readonly certificateOidcIssuer?: string;
  readonly trustedRoot?: string;
  readonly signature?: readonly string[];
  readonly sums?: string;
  readonly threshold?: number;
  readonly output?: string;
  readonly namespace: string;
  readonly at?: string;
  readonly json?: boolean;
}

export interface VerifyRequest {
  /** What is signed: the data, a message or a list. */
  readonly file: NamedFile;
  /** The files of detached signatures that are named. */
  readonly signatures: readonly NamedFile[];
  /** With `--sums`, the files to check against the list. If empty, every listed file that exists is checked. */
  readonly listed: readonly string[];
  /** Where the content goes; a null path is stdout. */
  readonly output: { readonly path: string | null } | null;
}

export function needsSignatureFile(): KeysignError {
  return new KeysignError(
    'usage',
    'the data is on stdin, so the signature must be in a file',
    'name it with --signature FILE',
  );
}

/** Catches `keysign verify HEAD`, and points to `keysign log`. It only improves an error, so git may fail here. */
async function refuseRevision(context: Context, name: string): Promise<void> {
  if (name === '-' || statIfThere(resolvePath(context, name))) return;
  const found = await runGit(context, ['rev-parse', '--quiet', '--verify', '--end-of-options', `${name}^{commit}`]);
  if (found?.status !== 0) return;
  throw new KeysignError(
    'io',
    `there is no file ${name}, and verify checks files`,
    `for the verdict on that commit or tag, run: keysign log -1 ${hintWord(context.platform, name)}`,
  );
}

/** The name of what is signed, and those of its signatures. */
function splitOperands(
  { platform }: Context,
  operands: readonly string[],
  { sums, signature = [] }: VerifyFlags,
): [string, readonly string[]] {
  const [first = '-', second, third] = operands;
  if (sums !== undefined) return [sums, signature];
  if (second === undefined) return [first, signature];
  if (third !== undefined || signature.length > 0)
    throw new KeysignError(
      'usage',
      'verify takes one file, with at most one signature before it',
      'to check several files against a signed list, give --sums LIST; for several signatures, repeat --signature',
    );
  if (![...SIGNATURE_EXTENSIONS, ...BUNDLE_EXTENSIONS].some((extension) => second === first + extension))
    return [second, [first]];
  throw new KeysignError(
    'usage',
    'the signature comes before the file',
    `run: keysign verify ${hintWord(platform, second)} ${hintWord(platform, first)}`,
  );
}

function outputOf(context: Context, name: string | undefined, inputs: readonly NamedFile[]): VerifyRequest['output'] {
  if (name === undefined) return null;
  if (name === '-') return { path: null };
  const path = resolvePath(context, name);
  if (statIfThere(path)?.isDirectory()) throw new KeysignError('io', `cannot write ${path}: it is a directory`);
  for (const input of inputs) guardChosenPath(path, input.path, 'the output');
  return { path };
}

/** Throws at once for a named file that does not exist. */
export async function parseRequest(
  context: Context,
  operands: readonly string[],
  options: VerifyFlags,
): Promise<VerifyRequest> {
  const [name, signatureNames] = splitOperands(context, operands, options);
  const listed = options.sums === undefined ? [] : operands;
  if (listed.includes('-')) throw new KeysignError('usage', '--sums checks named files, and not stdin');
  if ([name, ...signatureNames].filter((one) => one === '-').length > 1) throw needsSignatureFile();
  await refuseRevision(context, name);
  const file = namedFile(context, name);
  const signatures = signatureNames.map((one) => namedFile(context, one));
  const inputs = [file, ...signatures, ...listed.map((one) => namedFile(context, one))];
  return { file, signatures, listed, output: outputOf(context, options.output, inputs) };
}
