import { KeysignError } from '../../errors.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDIN } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { isFile, streamFile } from '../../host/files/reading.js';
import { concatenate, type Payload } from '../../host/payload.js';
import { warnOfProblems } from '../../host/report.js';
import { loadPersonalTrust } from '../../operations/personal-trust.js';
import { readSignature } from '../../operations/signature-file.js';
import { verifyEach } from '../../operations/verify.js';
import { withPolicyFiles } from '../../policy/named-files.js';
import type { GpgArguments } from './arguments.js';
import type { Output } from './output.js';
import { reportVerdict } from './report.js';

/** As in gpg, `--verify FILE.sig` alone means FILE. */
function dataNames(context: Context, signatureName: string, given: readonly string[]): readonly string[] {
  const implied = signatureName.replace(/\.(sig|sign|asc|p7s)$/, '');
  if (given.length > 0) return given;
  if (implied !== signatureName && isFile(resolvePath(context, implied))) return [implied];
  throw new KeysignError(
    'usage',
    'no signed data was named',
    'give the signature, then the data: --verify SIGNATURE FILE',
  );
}

export async function verify(context: Context, { operands }: GpgArguments, output: Output): Promise<number> {
  const [signatureName = '-', ...given] = operands;
  const names = dataNames(context, signatureName, given);
  if ([signatureName, ...names].filter((name) => name === '-').length > 1)
    throw new KeysignError('usage', 'stdin cannot hold both the signature and the data');
  const open = (name: string): Payload =>
    name === '-' ? context.streams.read(STDIN) : streamFile(resolvePath(context, name));
  const signature = await readSignature(open(signatureName));
  const payload = concatenate(...names.map(open));

  const lookup = { context, settings: new Settings(context) };
  const trust = await loadPersonalTrust(lookup, await withPolicyFiles(lookup));
  // git itself applies gpg.minTrustLevel to the status lines.
  const now = context.clock.now();
  const verdicts = await verifyEach(payload, signature, trust, { now, namespace: 'git' }, context.signal);
  const codes = verdicts.map((verdict) => reportVerdict(context, output, verdict));
  if (verdicts.some(({ status }) => status !== 'good')) warnOfProblems(context, trust.problems);
  return codes.includes(1) ? 1 : Math.max(...codes);
}
