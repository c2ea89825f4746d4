// Verifies a file whose signatures are detached or wrapped around it, and passes on exactly the bytes that were
// checked.
import { asBuffer } from '../encoding/bytes.js';
import { KeysignError } from '../errors.js';
import type { Form } from '../formats/enclosed/forms.js';
import { drain, MessageInput, readWith } from '../formats/enclosed/input.js';
import type { MessageReader } from '../formats/enclosed/reader.js';
import type { FoundSignature } from '../formats/read.js';
import type { Context } from '../host/context.js';
import { feed, type Sink } from '../host/payload.js';
import { MAX_SIGNATURES } from '../limits.js';
import type { Trust } from '../trust/trust.js';
import { type Circumstances, unreadable } from '../trust/verdict.js';
import { formIn, type NamedFile } from './signed-file.js';
import { Spool } from './spool.js';
import { signaturesIn, type Verdicts, verifyParsed } from './verify.js';

/** For all the signature files of one call. */
const MAX_SIGNATURES_IN_ALL = 8 * MAX_SIGNATURES;

export interface Verification<S extends Sink> {
  readonly context: Context;
  readonly trust: Trust;
  readonly circumstances: Circumstances;
  /** Gives an empty sink for the content, each time that the content is read from its start. */
  startContent(): S;
  /** Told how many bytes of a file have been read. */
  progress?(file: NamedFile, bytes: number): void;
}

export interface Verified<S> {
  readonly verdicts: Verdicts;
  /** The sink that received the bytes that the signatures were checked against. Null if there was nothing to check. */
  readonly content: S | null;
  /** For a message: see `Wrapping`. */
  readonly isInert?: boolean;
}

type OpenChunks = () => AsyncIterable<Uint8Array>;

async function* observed(
  chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
  observe: (chunk: Uint8Array) => unknown,
): AsyncGenerator<Uint8Array> {
  for await (const chunk of chunks) {
    observe(chunk);
    yield chunk;
  }
}

function sourceOf(file: NamedFile, { context, progress }: Verification<Sink>): OpenChunks {
  return () => {
    let bytes = 0;
    return observed(file.read(), ({ length }) => {
      context.signal?.throwIfAborted();
      bytes += length;
      progress?.(file, bytes);
    });
  };
}

function withoutCarriageReturns(chunk: Uint8Array): Buffer {
  return Buffer.from(asBuffer(chunk).toString('latin1').replaceAll('\r', ''), 'latin1');
}

async function check<S extends Sink>(
  payload: AsyncIterable<Uint8Array>,
  signatures: readonly [FoundSignature, ...FoundSignature[]],
  { context, trust, circumstances, startContent }: Verification<S>,
  dropsCarriageReturns = false,
): Promise<Verified<S>> {
  const content = startContent();
  const shared = observed(payload, (chunk) =>
    content.update(dropsCarriageReturns ? withoutCarriageReturns(chunk) : chunk),
  );
  return { verdicts: await verifyParsed(shared, signatures, trust, circumstances, context.signal), content };
}

/** Null if no signature file is given. */
export async function verifyDetached<S extends Sink>(
  file: NamedFile,
  signatureFiles: readonly Buffer[],
  verification: Verification<S>,
): Promise<Verified<S> | null> {
  const [first, ...others] = signatureFiles.flatMap(signaturesIn);
  if (others.length >= MAX_SIGNATURES_IN_ALL)
    throw new KeysignError('limit', `there are more than ${MAX_SIGNATURES_IN_ALL} signatures, the limit for one call`);
  return first ? check(sourceOf(file, verification)(), [first, ...others], verification) : null;
}

/**
 * Reads a message twice: a check needs its signature before the content, and a message has it after. The first pass
 * takes only the signatures. The second feeds the same bytes to the checks and to the sink, so a file that changes in
 * between gets a bad verdict.
 */
async function verifyAsRead<S extends Sink>(
  source: OpenChunks,
  reader: MessageReader,
  verification: Verification<S>,
): Promise<Verified<S>> {
  const wrapping = await drain(readWith(source(), reader));
  const { signatures, lastLineEnd, dropsCarriageReturns, isInert = false, notCovered } = wrapping;
  const { verdicts, content } = await check(readWith(source(), reader), signatures, verification, dropsCarriageReturns);
  if (lastLineEnd) content?.update(Buffer.from(lastLineEnd));
  const noted = verdicts.map((one) => ({
    ...one,
    reason: [one.reason, ...notCovered].filter(Boolean).join('; ') || null,
  }));
  return { verdicts: noted as Verdicts, content, isInert };
}

async function verifyForm<S extends Sink>(
  source: OpenChunks,
  { format, readers: [usual, ...others] }: Form,
  verification: Verification<S>,
): Promise<Verified<S>> {
  const isBad = ({ verdicts }: Verified<S>): boolean => verdicts.some(({ status }) => status === 'bad');
  try {
    let verified = await verifyAsRead(source, usual, verification);
    for (const reader of others) if (isBad(verified)) verified = await verifyAsRead(source, reader, verification);
    return verified;
  } catch (error) {
    return { verdicts: [unreadable(error, format)], content: null };
  }
}

/** Verifies a message that holds its own data. Null if the file is no such message. */
export async function verifyEnclosed<S extends Sink>(
  file: NamedFile,
  verification: Verification<S>,
): Promise<Verified<S> | null> {
  const source = sourceOf(file, verification);
  const input = new MessageInput(source());
  let copy: Spool | undefined;
  try {
    const form = await formIn(input);
    if (!form || file.size !== null) return form && (await verifyForm(source, form, verification));
    // A pipe cannot be read twice, so it is copied to disk first.
    const spool = new Spool(verification.context);
    copy = spool;
    await feed(input.stream(Infinity), [spool]);
    const again: OpenChunks = () => observed(spool.chunks(), () => verification.context.signal?.throwIfAborted());
    return await verifyForm(again, form, verification);
  } finally {
    copy?.close();
    await input.close();
  }
}
