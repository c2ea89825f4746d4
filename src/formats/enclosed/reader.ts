// What the reader of each form is, and what it gives.
import type { FoundSignature } from '../read.js';
import type { MessageInput } from './input.js';

/** What is left of a message once its content is taken out. */
export interface Wrapping {
  /** Each is a detached signature over the content. */
  readonly signatures: readonly [FoundSignature, ...FoundSignature[]];
  /** The line end that closes a clear-signed text. It is always there, and no signature covers it. */
  readonly lastLineEnd?: string;
  /** The content is OpenPGP text, which is handed on without its carriage returns, as gpg writes it on Unix. */
  readonly dropsCarriageReturns?: boolean;
  /** What is not signed leaves no room for a command or an archive. Only clear-signed text can be like that. */
  readonly isInert?: boolean;
  /** Says what else the file holds, which no signature covers. */
  readonly notCovered: readonly string[];
}

/** The same OpenPGP signatures, for content that is hashed as it stands. */
export function coveringEveryByte(signatures: Wrapping['signatures']): Wrapping['signatures'] {
  const marked = (one: FoundSignature): FoundSignature =>
    'packet' in one ? { ...one, packet: { ...one.packet, coversEveryByte: true } } : one;
  const [first, ...others] = signatures;
  return [marked(first), ...others.map(marked)];
}

/** Yields the content, and throws unless the whole input is one message of its form. */
export type MessageReader = (input: MessageInput) => AsyncGenerator<Uint8Array, Wrapping>;
