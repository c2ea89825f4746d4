// Writes AuthEnvelopedData (RFC 5083) in DER, with AES-256-GCM, as the content streams by.
import { createCipheriv, randomBytes } from 'node:crypto';
import { fromBigInt } from '../encoding/bytes.js';
import { der, derInteger, derOid, derSequence, TAG } from '../encoding/der.js';
import { KeysignError } from '../errors.js';
import { EXPLICIT } from '../formats/enclosed/ber.js';
import { CMS_OID } from '../formats/x509/cms.js';
import type { Context } from '../host/context.js';
import { feed } from '../host/payload.js';
import { overLimit } from '../limits.js';
import { Spool } from '../operations/spool.js';
import type { Addressee } from './addressees.js';
import { AES_256_GCM, NONCE_BYTES, TAG_BYTES } from './ciphers.js';
import { type EnvelopeForm, wrapInForm } from './forms.js';
import { encodeKeyAgreement } from './key-agreement.js';
import { encodeKeyTransport } from './key-transport.js';
import { ENCRYPTED_CONTENT, ENVELOPE_OID, FIELD_LIMIT, limitContent, limitRecipients } from './layout.js';
import { writeOutput } from './output.js';

export interface EncryptRequest {
  readonly content: AsyncIterable<Uint8Array>;
  /** Null if it is known only at the content's end, as for a pipe. */
  readonly size: number | null;
  readonly addressees: readonly Addressee[];
  readonly form: EnvelopeForm;
  /** Null for stdout. */
  readonly output: string | null;
}

function encodeRecipients(addressees: readonly Addressee[], contentKey: Buffer): Buffer {
  limitRecipients(addressees.length);
  const infos = addressees.map(({ key, id }) =>
    key.type === 'rsa' ? encodeKeyTransport(key, id, contentKey) : encodeKeyAgreement(key, id, contentKey),
  );
  const set = der(TAG.set, ...infos.sort(Buffer.compare));
  if (set.length > FIELD_LIMIT.bytes) throw overLimit('the list of recipients', FIELD_LIMIT);
  return set;
}

/** The start of a value that has `more` bytes after these parts. */
function opening(tag: number, more: number, ...parts: Buffer[]): Buffer {
  const length = Buffer.concat(parts).length + more;
  const digits = fromBigInt(BigInt(length));
  return Buffer.concat([Buffer.from(length < 0x80 ? [tag] : [tag, 0x80 + digits.length]), digits, ...parts]);
}

/** Everything before a ciphertext of `size` bytes. Only the tag comes after that. */
function encodeHead(recipients: Buffer, nonce: Buffer, size: number): Buffer {
  const parameters = derSequence(der(TAG.octetString, nonce), derInteger(Buffer.of(TAG_BYTES.most)));
  const algorithm = derSequence(derOid(AES_256_GCM.oid), parameters);
  const content = opening(TAG.sequence, size, derOid(CMS_OID.data), algorithm, opening(ENCRYPTED_CONTENT, size));
  const more = size + der(TAG.octetString, Buffer.alloc(TAG_BYTES.most)).length;
  const envelope = opening(TAG.sequence, more, derInteger(Buffer.of(0)), recipients, content);
  return opening(TAG.sequence, more, derOid(ENVELOPE_OID.authenticated), opening(EXPLICIT, more, envelope));
}

export async function encrypt(context: Context, request: EncryptRequest): Promise<void> {
  const { content, size, addressees, form, output } = request;
  limitContent(size ?? 0);
  const [contentKey, nonce] = [randomBytes(AES_256_GCM.keyBytes), randomBytes(NONCE_BYTES.least)];
  const recipients = encodeRecipients(addressees, contentKey);
  const cipher = createCipheriv(AES_256_GCM.name, contentKey, nonce);
  let length = 0;

  async function* ciphertext(): AsyncGenerator<Buffer> {
    for await (const chunk of content) {
      length += chunk.length;
      limitContent(length);
      if (length > (size ?? length)) break;
      yield cipher.update(chunk);
    }
    if (length !== (size ?? length))
      throw new KeysignError('io', "the file's size changed while it was read", 'try again, or pipe it to keysign');
    cipher.final();
  }
  async function* envelope(body: AsyncIterable<Buffer> | Iterable<Buffer>): AsyncGenerator<Buffer> {
    yield encodeHead(recipients, nonce, size ?? length);
    yield* body;
    yield der(TAG.octetString, cipher.getAuthTag());
  }

  if (size !== null) return writeOutput(context, output, wrapInForm(form, envelope(ciphertext())));
  // DER gives the length first, so the ciphertext waits in a file until that is known.
  const spool = new Spool(context, output);
  try {
    await feed(ciphertext(), [spool]);
    await writeOutput(context, output, wrapInForm(form, envelope(spool.chunks())));
  } finally {
    spool.close();
  }
}
