// Opens an envelope. Its ciphertext is first copied to a file that nobody else can reach, and checked there. Only then
// is any of it decrypted for output, so unchecked plaintext is never on a disk, and the input cannot change in between.
import { about, KeysignError } from '../errors.js';
import { drain, readWith } from '../formats/enclosed/input.js';
import type { Lookup } from '../git/lookup.js';
import type { Sink } from '../host/payload.js';
import { inform } from '../host/report.js';
import { KIB } from '../limits.js';
import { Spool } from '../operations/spool.js';
import { authenticatedCipher, type ContentCipher, unauthenticatedCipher } from './ciphers.js';
import { contentKeys, type DecryptingKey, NAME_THE_CERTIFICATE } from './content-keys.js';
import { readAnyForm } from './forms.js';
import { writeOutput } from './output.js';
import { type EnvelopeFields, readEnvelope } from './read.js';

const PRIVATE_MODE = 0o600;
const BATCH_BYTES = 256 * KIB;

export interface DecryptRequest {
  readonly envelope: AsyncIterable<Uint8Array>;
  /** What messages call the envelope. */
  readonly subject: string;
  readonly key: DecryptingKey;
  /** Null for stdout. */
  readonly output: string | null;
}

/** Gathers the ciphertext into large writes, because streaming senders cut it into small pieces. */
async function readInto(sink: Sink, envelope: AsyncIterable<Uint8Array>): Promise<EnvelopeFields> {
  const batch = Buffer.allocUnsafeSlow(BATCH_BYTES);
  let length = 0;
  const fields = await drain(readWith(readWith(envelope, readAnyForm), readEnvelope), (piece) => {
    if (length + piece.length > batch.length) {
      sink.update(batch.subarray(0, length));
      length = 0;
    }
    if (piece.length >= batch.length) return void sink.update(piece);
    batch.set(piece, length);
    length += piece.length;
  });
  sink.update(batch.subarray(0, length));
  return fields;
}

/** Everything that can be checked without the key, so that a damaged envelope costs no PIN. */
async function takeIn(
  spool: Spool,
  envelope: AsyncIterable<Uint8Array>,
): Promise<EnvelopeFields & { cipher: ContentCipher }> {
  const fields = await readInto(spool, envelope);
  const { algorithm, authentication } = fields;
  const cipher = authentication
    ? authenticatedCipher(algorithm, () => spool.chunks(), authentication)
    : unauthenticatedCipher(algorithm, () => spool.chunks());
  return { ...fields, cipher };
}

/**
 * Only the content decides among the keys. Preferring one whose RSA padding was right would let a sender put a guess
 * beside a true recipient, and see which was taken.
 */
function keyThatOpens(cipher: ContentCipher, keys: readonly Buffer[], subject: string): Buffer {
  const [key, other] = keys.filter((one) => cipher.opensWith(one));
  if (!key)
    throw new KeysignError(
      'key-unusable',
      `cannot decrypt ${subject}: it is damaged, or is not for this key`,
      'name the key that it was encrypted to with --key, or get it again from its sender',
    );
  if (other)
    throw new KeysignError(
      'key-unusable',
      `cannot tell which recipient of ${subject} is this key`,
      NAME_THE_CERTIFICATE,
    );
  return key;
}

export async function decrypt(lookup: Lookup, { envelope, subject, key, output }: DecryptRequest): Promise<void> {
  const { context } = lookup;
  const spool = new Spool(context, output);
  try {
    const { recipients, authentication, cipher } = await takeIn(spool, envelope).catch((error: unknown) =>
      Promise.reject(about(subject, error)),
    );
    const { keys, isGuess } = await contentKeys(lookup, key, recipients, cipher.keyBytes);
    const contentKey = keyThatOpens(cipher, keys, subject);
    if (!authentication) {
      inform(context, `warning: ${subject} is not authenticated, so anyone could have changed its content unnoticed`);
      if (isGuess) inform(context, `warning: a wrong key may give garbage; to rule that out, ${NAME_THE_CERTIFICATE}`);
    }
    await writeOutput(context, output, cipher.decrypt(contentKey), PRIVATE_MODE);
  } finally {
    spool.close();
  }
}
