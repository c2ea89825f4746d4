// The one verification path. Everything that users see only renders its judgements.

import type { Format } from '../crypto/signer.js';
import { type ParsedSignature, parseSignatures } from '../formats/read.js';
import { sniffFormat } from '../formats/sniff.js';
import { feed, type Payload, Recorder } from '../host/payload.js';
import { MIB } from '../limits.js';
import { startOpenPgpCheck } from '../trust/openpgp/judge.js';
import { startSshCheck } from '../trust/ssh/judge.js';
import type { Trust } from '../trust/trust.js';
import { type Check, type Circumstances, DOES_NOT_MATCH, type Judgement, unreadable } from '../trust/verdict.js';

export type Judgements = [Judgement, ...Judgement[]];

/** Up to this size, a payload that fails is kept, to see whether only its line ends are to blame. */
const DIAGNOSED_BYTES = 16 * MIB;

/** For X.509, `trust.prepareX509` must have run. */
function startChecks(signature: ParsedSignature, trust: Trust, circumstances: Circumstances): Check[] {
  if (signature.format === 'x509') return trust.x509?.startChecks(signature.data, circumstances) ?? [];
  return [
    signature.format === 'ssh'
      ? startSshCheck(signature.sshsig, trust, circumstances)
      : startOpenPgpCheck(signature.packet, trust, circumstances),
  ];
}

function finish(check: Check, format: Format): Judgement {
  try {
    return check.finish();
  } catch (error) {
    return unreadable(error, format);
  }
}

/** Judges each signer of a signature over a payload that is in memory. */
export function judge(
  signature: ParsedSignature,
  payload: Uint8Array,
  trust: Trust,
  circumstances: Circumstances,
): Judgement[] {
  return startChecks(signature, trust, circumstances).map((check) => {
    check.update(payload);
    return finish(check, signature.format);
  });
}

/** The verdict stays `bad`: only its reason gets better. */
function blameLineEnds(judgement: Judgement, payload: Buffer, matches: (payload: Buffer) => boolean): Judgement {
  const text = payload.toString('latin1');
  const unix = text.replaceAll('\r\n', '\n');
  const variants: [string, string][] = [
    [unix, 'it was signed with LF line ends, and now has CRLF'],
    [unix.replaceAll('\n', '\r\n'), 'it was signed with CRLF line ends, and now has LF'],
    [text.replace(/\r?\n$/, ''), 'it has gained a line end at its end'],
    [text + (unix === text ? '\n' : '\r\n'), 'it has lost the line end at its end'],
  ];
  const [, change] = variants.find(([variant]) => variant !== text && matches(Buffer.from(variant, 'latin1'))) ?? [];
  return change
    ? { ...judgement, reason: `the data differs from what was signed only in its line ends: ${change}` }
    : judgement;
}

/** One judgement for each signature. The payload is read once, as a stream. */
export async function verifyParsed(
  payload: Payload,
  signatures: readonly [ParsedSignature, ...ParsedSignature[]],
  trust: Trust,
  circumstances: Circumstances,
  signal?: AbortSignal,
): Promise<Judgements> {
  for (const signature of signatures)
    if (signature.format === 'openpgp') await trust.consult(signature.packet.issuerKeyId);
  if (signatures.some(({ format }) => format === 'x509')) await trust.prepareX509();
  const started = signatures.flatMap((signature) =>
    startChecks(signature, trust, circumstances).map((check, index) => ({ signature, check, index })),
  );
  const copy = new Recorder(DIAGNOSED_BYTES);
  await feed(payload, [...started.map(({ check }) => check), copy], signal);
  return started.map(({ signature, check, index }) => {
    const judgement = finish(check, signature.format);
    if (judgement.reason !== DOES_NOT_MATCH || copy.overflowed) return judgement;
    return blameLineEnds(
      judgement,
      copy.bytes(),
      (variant) => judge(signature, variant, trust, circumstances)[index]?.status !== 'bad',
    );
  }) as Judgements;
}

/** The same for a signature file. One that cannot be read gets a verdict too. */
export async function verifyEach(
  payload: Payload,
  signatureFile: Buffer,
  trust: Trust,
  circumstances: Circumstances,
  signal?: AbortSignal,
): Promise<Judgements> {
  let signatures: [ParsedSignature, ...ParsedSignature[]];
  try {
    signatures = parseSignatures(signatureFile);
  } catch (error) {
    return [unreadable(error, sniffFormat(signatureFile))];
  }
  return verifyParsed(payload, signatures, trust, circumstances, signal);
}
