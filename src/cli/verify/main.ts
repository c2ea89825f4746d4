// `keysign verify`: finds a file's signatures, judges them, and only then writes out or uses what they cover.
import { hintWord } from '../../encoding/escape.js';
import { type Context, STDERR, STDIN, STDOUT } from '../../host/context.js';
import { redirectionAt } from '../../host/files/writing.js';
import { inform, warnOfProblems } from '../../host/report.js';
import { EXTENSIONS, readSignature } from '../../operations/signature-file.js';
import {
  BUNDLE_EXTENSIONS,
  bundleBeside,
  fileBeside,
  type NamedFile,
  type NearbySignatures,
  purposeOf,
  SIGNATURE_EXTENSIONS,
  signaturesBeside,
} from '../../operations/signed-file.js';
import { type Verification, type Verified, verifyDetached, verifyEnclosed } from '../../operations/verify-file.js';
import { bareVerdict, type FullVerdict } from '../../trust/verdict.js';
import { EXIT } from '../exit.js';
import { FileProgress } from '../file-progress.js';
import { needsSignatureFile, parseRequest, type VerifyFlags, type VerifyRequest } from './arguments.js';
import { HeldContent } from './content.js';
import { checkFileBeside, refuseStrayReturns, refuseUnlessInert } from './coverage.js';
import { loadVerifyInputs, type VerifyInputs } from './inputs.js';
import { VerdictPrinter } from './report.js';
import { checkListed } from './sums.js';

async function contentsOf(files: readonly NamedFile[]): Promise<Buffer[]> {
  const contents: Buffer[] = [];
  for (const file of files) contents.push(await readSignature(file.read()));
  return contents;
}

interface FoundSignatures extends NearbySignatures {
  /** A Sigstore bundle beside the file that is not among `signatures`. It counts if the file has no other signature. */
  readonly spareBundle?: NamedFile | null;
}

/**
 * Many releases have a bundle beside a signature of another kind, and whoever trusts one signer need not trust both. So
 * a bundle comes first only if an identity is named, and counts along with the others only towards a threshold.
 */
async function detachedSignatures(
  context: Context,
  { file, signatures }: VerifyRequest,
  { threshold, certificateIdentity }: VerifyFlags,
): Promise<FoundSignatures> {
  if (signatures.length > 0) return { signatures: await contentsOf(signatures), messages: [] };
  const [bundle, everywhere] = [bundleBeside(context, file), threshold !== undefined];
  if (bundle && certificateIdentity !== undefined && !everywhere)
    return { signatures: await contentsOf([bundle]), messages: [] };
  const beside = await signaturesBeside(file, { everywhere });
  if (!bundle || !everywhere || beside.signatures.length === 0) return { ...beside, spareBundle: bundle };
  return { ...beside, signatures: [...beside.signatures, ...(await contentsOf([bundle]))] };
}

/**
 * Tries the detached signatures, and then one inside the file. Null if there is neither, or if the file's name rules
 * out the second: see `purposeOf`.
 */
async function verifyFile(
  file: NamedFile,
  { signatures }: NearbySignatures,
  verification: Verification<HeldContent>,
  usesContent: boolean,
): Promise<Verified<HeldContent> | null> {
  const detached = await verifyDetached(file, signatures, verification);
  if (detached) return refuseStrayReturns(detached);
  const purpose = usesContent ? 'message' : purposeOf(file);
  const enclosed = purpose === 'used-as-it-is' ? null : await verifyEnclosed(file, verification);
  return enclosed && purpose === 'unknown' ? refuseUnlessInert(verification.context, file, enclosed) : enclosed;
}

/**
 * The verdict for a file in which `verifyFile` found nothing. If FILE.asc or the like holds a whole message, that is
 * judged as a detached signature, and the verdict says why it is none.
 */
async function withoutSignature(
  file: NamedFile,
  { messages }: NearbySignatures,
  verification: Verification<HeldContent>,
): Promise<Verified<HeldContent>> {
  const { name } = file;
  if (name === null) throw needsSignatureFile();
  const misplaced = messages.filter((one) =>
    Object.values(EXTENSIONS).some((extension) => one.name.endsWith(extension)),
  );
  const refused = await verifyDetached(
    file,
    misplaced.map(({ start }) => start),
    verification,
  );
  const reason = [...SIGNATURE_EXTENSIONS, ...BUNDLE_EXTENSIONS].some((extension) => name.endsWith(extension))
    ? 'it has no signature of its own: name the file that it signs'
    : `there is no detached signature in ${name}.sig, .asc, .p7s, .gpg, .sign or .sigstore.json`;
  return refused ?? { verdicts: [bareVerdict('unsigned', null, reason)], content: null };
}

function hintsOnFinding(
  { platform }: Context,
  { messages: [message] }: NearbySignatures,
  { sums }: VerifyFlags,
): string[] {
  if (!message) return ['if the signature is elsewhere, name it with --signature'];
  const word = hintWord(platform, message.name);
  return [
    `${message.name} holds data of its own; to check that, run: keysign verify ${sums === undefined ? `--output - ${word}` : `--sums ${word}`}`,
  ];
}

function bundleHint({ name }: NamedFile): string {
  return `the bundle ${name} was not checked; to check that instead, name it with --signature`;
}

async function passes(
  { trust, anchors, circumstances: { now, signedAt = now } }: VerifyInputs,
  verdicts: readonly FullVerdict[],
  { report, name, threshold }: { report: VerdictPrinter; name: string | null; threshold: number | undefined },
): Promise<boolean> {
  if (threshold === undefined) return verdicts.every(({ status }) => status === 'good');
  const { countSigners } = await import('../../operations/threshold.js');
  const count = await countSigners(verdicts, trust, signedAt, anchors);
  report.threshold(name, count, threshold);
  return count.signers >= threshold && !count.isSpoilt;
}

export async function verify(context: Context, operands: readonly string[], options: VerifyFlags): Promise<number> {
  const request = await parseRequest(context, operands, options);
  const { file, output } = request;
  const beside = await detachedSignatures(context, request, options);
  if (file.path === null && beside.signatures.length === 0 && context.streams.isTerminal(STDIN))
    throw needsSignatureFile();
  const inputs = await loadVerifyInputs(context, options);
  const isToStdout = output && (output.path === null || redirectionAt(output.path) === STDOUT);
  const report = new VerdictPrinter(context, isToStdout ? STDERR : STDOUT, options.json ?? false);
  const progress = new FileProgress(context);
  const held: HeldContent[] = [];
  const isList = options.sums !== undefined;
  /** True if the user takes the content from keysign. If false, they will use a file on disk as it is. */
  const usesContent = output !== null || isList;
  const other = beside.signatures.length === 0 ? fileBeside(context, file) : null;
  function startContent(): HeldContent {
    const content = new HeldContent(context, output, { isList, isCompared: other !== null });
    held.push(content);
    return content;
  }

  try {
    const verification = { ...inputs, startContent, progress: progress.show };
    const usual = await verifyFile(file, beside, verification, usesContent);
    const spare = beside.spareBundle ? [beside.spareBundle] : [];
    const verified = usual ?? (await verifyDetached(file, await contentsOf(spare), verification));
    const { verdicts, content } = verified ?? (await withoutSignature(file, beside, verification));
    progress.clear();
    warnOfProblems(context, inputs.trust.problems);
    report.signatures(file.name, verdicts);
    for (const message of verified ? beside.messages : [])
      inform(context, `${message.name} holds data of its own, and was not checked`);
    if (!(await passes(inputs, verdicts, { report, name: file.name, threshold: options.threshold })) || !content) {
      report.hints(
        verdicts,
        verified ? (usual ? spare : []).map(bundleHint) : hintsOnFinding(context, beside, options),
        inputs.isByPolicy,
      );
      return EXIT.no;
    }
    if (other && !(await checkFileBeside({ context, report }, request, other, { content, usesContent })))
      return EXIT.no;
    const list = content.list(file.name ?? 'the list');
    if (list && !(await checkListed({ context, report, progress }, request, list))) return EXIT.no;
    content.release();
    return EXIT.success;
  } finally {
    progress.clear();
    for (const content of held) content.close();
  }
}
