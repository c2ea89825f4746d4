// The one verification path. Every command, dialect and library call gets its verdicts from here.

import type { VerifiedFormat } from '../crypto/signer.js';
import { isUnreadable } from '../errors.js';
import { type FoundSignature, parseSignatures } from '../formats/read.js';
import { sniffFormat } from '../formats/sniff.js';
import { feed, type Payload, Recorder } from '../host/payload.js';
import { MIB } from '../limits.js';
import type { Trust } from '../trust/trust.js';
import {
  type Check,
  type Circumstances,
  type FullVerdict,
  type Prepared,
  settled,
  unreadable,
} from '../trust/verdict.js';

export type Verdicts = [FullVerdict, ...FullVerdict[]];

/** Up to this size, a payload that fails is kept, to see whether only its line ends are to blame. */
const DIAGNOSED_BYTES = 16 * MIB;

function finish(check: Check, format: VerifiedFormat | null): FullVerdict {
  try {
    return check.finish();
  } catch (error) {
    return unreadable(error, format);
  }
}

/** Judges each signer of a signature over a payload that is in memory. */
export function judge(
  prepared: Prepared,
  format: VerifiedFormat | null,
  payload: Uint8Array,
  circumstances: Circumstances,
): FullVerdict[] {
  const verdicts: FullVerdict[] = [];
  for (const check of prepared(circumstances)) {
    check.update(payload);
    verdicts.push(finish(check, format));
  }
  return verdicts;
}

/** If the signature matches the payload with other line ends, says so in the reason. The verdict stays `bad`. */
function blameLineEnds(verdict: FullVerdict, payload: Buffer, matches: (payload: Buffer) => boolean): FullVerdict {
  const text = payload.toString('latin1');
  const unix = text.replaceAll('\r\n', '\n');
  const variants: [string, string][] = [
    [unix, 'it was signed with LF line ends, and now has CRLF'],
    [unix.replaceAll('\n', '\r\n'), 'it was signed with CRLF line ends, and now has LF'],
    [text.replace(/\r?\n$/, ''), 'it has gained a line end at its end'],
    [`${text}\n`, 'it has lost the line end at its end'],
    [`${text}\r\n`, 'it has lost the line end at its end'],
  ];
  const [, change] = variants.find(([variant]) => variant !== text && matches(Buffer.from(variant, 'latin1'))) ?? [];
  return change
    ? {
        ...verdict,
        cause: undefined,
        reason: `the data differs from what was signed only in its line ends: ${change}`,
      }
    : verdict;
}

/** One verdict for each signature. The payload is read once, as a stream. */
export async function verifyParsed(
  payload: Payload,
  signatures: readonly [FoundSignature, ...FoundSignature[]],
  trust: Trust,
  circumstances: Circumstances,
  signal?: AbortSignal,
): Promise<Verdicts> {
  const started: { prepared: Prepared; format: VerifiedFormat | null; check: Check; index: number }[] = [];
  for (const signature of signatures) {
    const { format } = signature;
    const prepared: Prepared =
      'error' in signature ? () => [settled(unreadable(signature.error, format))] : await trust.prepare(signature);
    started.push(...prepared(circumstances).map((check, index) => ({ prepared, format, check, index })));
  }
  const copy = new Recorder(DIAGNOSED_BYTES);
  await feed(payload, [...started.map(({ check }) => check), copy], signal);
  return started.map(({ prepared, format, check, index }) => {
    const verdict = finish(check, format);
    if (verdict.cause !== 'mismatch' || copy.overflowed) return verdict;
    const alone: Prepared = (given) => prepared(given).slice(index, index + 1);
    return blameLineEnds(
      verdict,
      copy.bytes(),
      (variant) => judge(alone, format, variant, circumstances)[0]?.status !== 'bad',
    );
  }) as Verdicts;
}

/**
 * The signatures in a file. One that cannot be read comes back as an entry with an `error`, which gets a verdict too.
 */
export function signaturesIn(signatureFile: Buffer): [FoundSignature, ...FoundSignature[]] {
  try {
    return parseSignatures(signatureFile);
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return [{ format: sniffFormat(signatureFile), error }];
  }
}

/** One verdict for each signature in a file of detached ones. */
export async function verifyEach(
  payload: Payload,
  signatureFile: Buffer,
  trust: Trust,
  circumstances: Circumstances,
  signal?: AbortSignal,
): Promise<Verdicts> {
  const signatures = signaturesIn(signatureFile);
  const [first, second] = signatures;
  if ('error' in first && !second) return [unreadable(first.error, first.format)];
  return verifyParsed(payload, signatures, trust, circumstances, signal);
}
