// The ciphers of an envelope's content: AES-GCM (RFC 5084), and AES and Triple DES in CBC mode (RFC 3565, RFC 3370).
import { type CipherGCMTypes, createDecipheriv, type Decipher } from 'node:crypto';
import { type DerValue, derChildren, derNumber, derOctets, derOidOf } from '../encoding/der.js';
import { malformed, unsupported } from '../errors.js';

/** Each call reads the ciphertext from its start. */
export type Ciphertext = () => Iterable<Buffer>;

export interface ContentCipher {
  readonly keyBytes: number;
  /** Whether the content decrypts under this key. For CBC that means only that its padding is right. */
  opensWith(key: Buffer): boolean;
  /** For a key that opens it. */
  decrypt(key: Buffer): Iterable<Buffer>;
}

export interface Authentication {
  readonly tag: Buffer;
  /** What the tag covers besides the content. */
  readonly associated: Buffer;
}

interface Cipher {
  readonly oid: string;
  readonly name: string;
  readonly keyBytes: number;
}

export const AES_256_GCM = { oid: '60864801650304012e', name: 'aes-256-gcm', keyBytes: 32 } as const;
const GCM: readonly (Cipher & { readonly name: CipherGCMTypes })[] = [
  { oid: '608648016503040106', name: 'aes-128-gcm', keyBytes: 16 },
  { oid: '60864801650304011a', name: 'aes-192-gcm', keyBytes: 24 },
  AES_256_GCM,
];
const CBC: readonly (Cipher & { readonly blockBytes: number })[] = [
  { oid: '608648016503040102', name: 'aes-128-cbc', keyBytes: 16, blockBytes: 16 },
  { oid: '608648016503040116', name: 'aes-192-cbc', keyBytes: 24, blockBytes: 16 },
  { oid: '60864801650304012a', name: 'aes-256-cbc', keyBytes: 32, blockBytes: 16 },
  { oid: '2a864886f70d0307', name: 'des-ede3-cbc', keyBytes: 24, blockBytes: 8 },
];

export const TAG_BYTES = { least: 12, most: 16 } as const;
export const NONCE_BYTES = { least: 12, most: 64 } as const;

function* through(decipher: Decipher, ciphertext: Iterable<Buffer>): Generator<Buffer> {
  for (const chunk of ciphertext) yield decipher.update(chunk);
  yield decipher.final();
}

function endsWell(decipher: Decipher, ciphertext: Iterable<Buffer>): boolean {
  for (const chunk of ciphertext) decipher.update(chunk);
  try {
    decipher.final();
    return true;
  } catch {
    return false;
  }
}

export function authenticatedCipher(
  algorithm: DerValue,
  ciphertext: Ciphertext,
  { tag, associated }: Authentication,
): ContentCipher {
  const [oid, parameters] = derChildren(algorithm);
  const cipher = GCM.find((one) => one.oid === derOidOf(oid));
  if (!cipher) throw unsupported('the envelope claims to be authenticated, and its cipher is not AES-GCM');
  const [nonceValue, statedBytes] = derChildren(parameters);
  const nonce = derOctets(nonceValue);
  if (nonce.length < NONCE_BYTES.least || nonce.length > NONCE_BYTES.most)
    throw unsupported(`the envelope's nonce is not ${NONCE_BYTES.least} to ${NONCE_BYTES.most} bytes long`);
  const least = Math.max(TAG_BYTES.least, statedBytes ? derNumber(statedBytes) : 0);
  if (tag.length < least || tag.length > TAG_BYTES.most)
    throw malformed(`the envelope's tag has ${tag.length} bytes, which is too ${tag.length < least ? 'few' : 'many'}`);
  const start = (key: Buffer): Decipher =>
    createDecipheriv(cipher.name, key, nonce, { authTagLength: tag.length }).setAuthTag(tag).setAAD(associated);
  return {
    keyBytes: cipher.keyBytes,
    opensWith: (key) => endsWell(start(key), ciphertext()),
    decrypt: (key) => through(start(key), ciphertext()),
  };
}

export function unauthenticatedCipher(algorithm: DerValue, ciphertext: Ciphertext): ContentCipher {
  const [oid, parameters] = derChildren(algorithm);
  const cipher = CBC.find((one) => one.oid === derOidOf(oid));
  if (!cipher)
    throw unsupported(
      'the envelope has no tag, and its cipher is not AES or Triple DES in CBC mode',
      'ask the sender to use AES-256-GCM; for OpenSSL, that is: openssl cms -encrypt -aes-256-gcm',
    );
  const { name, keyBytes, blockBytes } = cipher;
  const iv = derOctets(parameters);
  // The padding is in the last block, and the one before is all that it takes to decrypt that.
  let [tail, length] = [iv, 0];
  for (const chunk of ciphertext()) {
    tail = Buffer.concat([tail, chunk.subarray(-2 * blockBytes)]).subarray(-2 * blockBytes);
    length += chunk.length;
  }
  if (iv.length !== blockBytes || length === 0 || length % blockBytes !== 0)
    throw malformed("the envelope's content or IV is not made of whole blocks");
  return {
    keyBytes,
    opensWith: (key) =>
      endsWell(createDecipheriv(name, key, tail.subarray(0, blockBytes)), [tail.subarray(blockBytes)]),
    decrypt: (key) => through(createDecipheriv(name, key, iv), ciphertext()),
  };
}
