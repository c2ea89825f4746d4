import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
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
import type { FullVerdict } from '../../trust/verdict.js';
import { withoutTimestamp } from '../timestamp-block.js';
import type { GpgArguments } from './arguments.js';
import type { CallersTrust } from './callers-trust.js';
import type { Output } from './output.js';
import { reportVerdict } from './report.js';

/** As in gpg, `--verify FILE.sig` alone means FILE. */
function dataNames(context: Context, signatureName: string, given: readonly string[]): readonly string[] {
  const implied = signatureName.replace(/\.(sig|sign|asc|p7s)$/, '');
  if (given.length > 0) return given;
  if (implied !== signatureName && isFile(resolvePath(context, implied))) return [implied];
  throw new KeysignError(
    'usage',
    'this is no signed OpenPGP message, and no signed data was named',
    'give the signature, then the data: --verify SIGNATURE FILE',
  );
}

async function trustFor(lookup: Lookup, args: GpgArguments): Promise<CallersTrust> {
  const files = await withPolicyFiles(lookup);
  if (args.given.some(([name]) => /homedir|keyring|weak-digest/.test(name)))
    return (await import('./callers-trust.js')).callersTrust(lookup, args, files);
  return { trust: await loadPersonalTrust(lookup, files) };
}

export async function verify(context: Context, args: GpgArguments, output: Output): Promise<number> {
  const [signatureName = '-', ...given] = args.operands;
  const { trust, withRevocations } = await trustFor({ context, settings: new Settings(context) }, args);
  // git itself applies gpg.minTrustLevel to the status lines.
  const circumstances = { now: context.clock.now(), namespace: 'git' };
  async function report(found: readonly FullVerdict[]): Promise<number[]> {
    const verdicts = (await withRevocations?.(found)) ?? found;
    const codes = verdicts.map((verdict) => reportVerdict(context, output, verdict));
    if (verdicts.some(({ status }) => status !== 'good')) warnOfProblems(context, trust.problems);
    return codes;
  }

  async function verifyDetached(): Promise<number[]> {
    const names = dataNames(context, signatureName, given);
    if ([signatureName, ...names].filter((name) => name === '-').length > 1)
      throw new KeysignError('usage', 'stdin cannot hold both the signature and the data');
    const open = (name: string): Payload =>
      name === '-' ? context.streams.read(STDIN) : streamFile(resolvePath(context, name));
    const signature = await withoutTimestamp(await readSignature(open(signatureName)));
    return report(await verifyEach(concatenate(...names.map(open)), signature, trust, circumstances, context.signal));
  }

  // A call that names data is about that data, so a message, which holds its own, never counts there.
  const ofMessage =
    given.length === 0 &&
    (await (await import('./verify-message.js')).verifyMessage({ context, trust, circumstances }, args, report));
  const codes = ofMessage || (await verifyDetached());
  return codes.includes(1) ? 1 : Math.max(...codes);
}
