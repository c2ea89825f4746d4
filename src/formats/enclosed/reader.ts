// The interface that the readers of all forms of signed message share.
import type { FoundSignature } from '../read.js';
import type { MessageInput } from './input.js';

/** What is left of a message once its content is taken out. */
export interface Wrapping {
  /** Each is a detached signature over the content. */
  readonly signatures: readonly [FoundSignature, ...FoundSignature[]];
  /** The line end that closes a clear-signed text. It is always there, and no signature covers it. */
  readonly lastLineEnd?: string;
  /** The content is OpenPGP text, which is output without its carriage returns, as gpg does on Unix. */
  readonly dropsCarriageReturns?: boolean;
  /** True if the unsigned parts have no room for a command or an archive. Only clear-signed text can be so. */
  readonly isInert?: boolean;
  /** Notes for the verdict about the parts of the file that no signature covers. */
  readonly notCovered: readonly string[];
}

/** Marks OpenPGP signatures so that the content is hashed exactly as it is, even for a signature over text. */
export function coveringEveryByte(signatures: Wrapping['signatures']): Wrapping['signatures'] {
  const marked = (one: FoundSignature): FoundSignature =>
    'packet' in one ? { ...one, packet: { ...one.packet, coversEveryByte: true } } : one;
  const [first, ...others] = signatures;
  return [marked(first), ...others.map(marked)];
}

/** Yields the content, and throws unless the whole input is one message of its form. */
export type MessageReader = (input: MessageInput) => AsyncGenerator<Uint8Array, Wrapping>;
