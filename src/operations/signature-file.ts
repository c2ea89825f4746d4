// Reading and writing signature files, with checks that a signature never overwrites something of value.
import { chmodSync } from 'node:fs';
import type { Format } from '../crypto/signer.js';
import { PACKET, parsePackets, startsWithPacket } from '../encoding/packets.js';
import { KEY_MARKS } from '../encoding/text.js';
import { hasCode, KeysignError, tryParse } from '../errors.js';
import { BEGIN_CLEARTEXT } from '../formats/openpgp/cleartext.js';
import { signatureLimit, sniffFormat } from '../formats/sniff.js';
import type { Context } from '../host/context.js';
import { readFileWithin, statIfThere } from '../host/files/reading.js';
import { writeFileAtomically } from '../host/files/writing.js';
import { chunksOf, type Payload } from '../host/payload.js';
import { KEY_FILE_LIMIT, KIB, SIGNATURE_LIMIT } from '../limits.js';

export const EXTENSIONS: Readonly<Record<Format, string>> = { ssh: '.sig', openpgp: '.asc', x509: '.p7s' };

/** Stops just past the size limit. The parser then rejects the data, so it gets a verdict and is no I/O error. */
export async function readSignature(source: Payload): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunksOf(source)) {
    chunks.push(Buffer.from(chunk));
    size += chunk.length;
    if (size > SIGNATURE_LIMIT.bytes && size > signatureLimit(Buffer.concat(chunks, KIB)).bytes) break;
  }
  return Buffer.concat(chunks);
}

function contentAt(path: string): Buffer | 'large' | null {
  if (!statIfThere(path)?.isFile()) return null;
  try {
    return readFileWithin(path, KEY_FILE_LIMIT);
  } catch (error) {
    if (hasCode(error, 'limit')) return 'large';
    throw error;
  }
}

/**
 * Throws unless a path that keysign chose, such as FILE.asc, is free or holds an older signature: `key.asc` beside
 * `key` could be anything. Clear-signed text may be replaced only by clear-signed text.
 */
export function guardDerivedPath(path: string, isClear = false): void {
  const content = contentAt(path);
  if (content === null || content.length === 0) return;
  if (isClear && content !== 'large' && content.indexOf(BEGIN_CLEARTEXT) === 0) return;
  if (content !== 'large' && sniffFormat(content) && !content.includes('BEGIN PGP MESSAGE')) return;
  throw new KeysignError(
    'io',
    `${path} exists and is not a signature, so it was left alone`,
    'move it away, or remove it',
  );
}

/**
 * How a private key's DER starts, in hex. PKCS#1, SEC 1, PKCS#8 and PKCS#12 have a version first, and encrypted PKCS#8
 * has a password scheme of PKCS#5 or PKCS#12.
 */
const DER_KEY = /^30([0-7].|80|81..|82....|83......)(02010[013]|30(..){1,2}06..2a864886f70d010[5c])/;

function holdsPrivateKey(content: Buffer): boolean {
  if (KEY_MARKS.some((mark) => content.includes(mark)) || DER_KEY.test(content.toString('hex', 0, 20))) return true;
  return startsWithPacket(content, [PACKET.secretKey]) && tryParse(() => parsePackets(content)) !== null;
}

/** Throws if a path that the user chose holds the signed data or a private key. Anything else may be replaced. */
export function guardChosenPath(
  path: string,
  payloadPath: string | null,
  what = 'the signature',
  payloadName = 'the data that is signed',
): void {
  const [output, input] = [statIfThere(path), payloadPath === null ? null : statIfThere(payloadPath)];
  const isPayload = output?.isFile() && output.ino === input?.ino && output.dev === input.dev;
  const content = contentAt(path);
  const isKey = Buffer.isBuffer(content) && holdsPrivateKey(content);
  if (isPayload || isKey)
    throw new KeysignError(
      'usage',
      `${what} would replace ${isPayload ? payloadName : 'a private key'}: ${path}`,
      'name another output file',
    );
}

/** Applies the caller's umask, even when the agent writes the file for them. */
export function writeSignature({ resident }: Context, path: string, data: Uint8Array | string): void {
  const mode = resident?.umask === undefined ? undefined : (statIfThere(path)?.mode ?? 0o666) & 0o777 & ~resident.umask;
  writeFileAtomically(path, data, mode);
  if (mode !== undefined && mode & 0o022) chmodSync(path, mode);
}
