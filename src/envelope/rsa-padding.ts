// Takes a content key out of a decrypted RSA block: RFC 8017 sections 7.1.2 and 7.2.2.
//
// Whoever learns whether blocks are well padded can decrypt with the key (RFC 3218). So nothing here fails, and no
// branch or index depends on the block. The key's length is known beforehand, which fixes the place of every byte.
import { hkdfSync } from 'node:crypto';
import { HASHES, type HashName } from '../crypto/algorithms.js';
import { digestOf } from '../crypto/digest.js';
import { EMPTY } from '../encoding/bytes.js';
import { expand } from './recipient.js';

export interface OaepParameters {
  readonly hash: HashName;
  readonly maskHash: HashName;
  readonly label: Buffer;
}

/** 0xff for the byte 0, and 0 for any other. */
function maskIfZero(byte: number): number {
  return ((byte - 1) >> 8) & 0xff;
}

function xor(one: Buffer, other: Buffer): Buffer {
  return Buffer.from(one.map((byte, index) => byte ^ other.readUInt8(index)));
}

/**
 * `key` if every byte of `faults` is zero, and else a substitute. That is derived from the block, so only someone who
 * knows the whole block can predict it. A fresh random key would give bad padding away: the same message would then
 * end differently from one time to the next. So would one substitute for every `padding`: a sender could offer a block
 * under two of them, and learn that it fits neither from seeing that both give the same key.
 */
function keyOrSubstitute(padding: string, block: Buffer, key: Buffer, faults: readonly number[]): Buffer {
  const purpose = `keysign substitute ${key.length} ${padding}`;
  const substitute = Buffer.from(hkdfSync('sha256', block, EMPTY, purpose, key.length));
  const keep = maskIfZero(faults.reduce((all, fault) => all | fault));
  return Buffer.from(key.map((byte, index) => (byte & keep) | (substitute.readUInt8(index) & ~keep)));
}

/** The block must be 00 02, bytes that are not zero, 00, and the key. */
export function unpadPkcs1(block: Buffer, keyBytes: number): Buffer {
  const separator = block.length - keyBytes - 1;
  return keyOrSubstitute('pkcs1', block, block.subarray(separator + 1), [
    block.readUInt8(0),
    block.readUInt8(1) ^ 2,
    ...block.subarray(2, separator).map(maskIfZero),
    block.readUInt8(separator),
  ]);
}

export function hasRoomForOaep(blockBytes: number, keyBytes: number, { hash }: OaepParameters): boolean {
  return blockBytes >= 2 * HASHES[hash].bytes + 2 + keyBytes;
}

/** Once unmasked, the block must be 00, a seed, the label's digest, zeros, 01, and the key. */
export function unpadOaep(block: Buffer, keyBytes: number, { hash, maskHash, label }: OaepParameters): Buffer {
  const unmask = (masked: Buffer, seed: Buffer): Buffer => xor(masked, expand(maskHash, seed, 0, EMPTY, masked.length));
  const maskedData = block.subarray(1 + HASHES[hash].bytes);
  const data = unmask(maskedData, unmask(block.subarray(1, -maskedData.length), maskedData));
  const labelDigest = digestOf(hash, label);
  const expected = Buffer.concat([labelDigest], data.length - keyBytes);
  expected[expected.length - 1] = 1;
  const padding = `oaep ${hash} ${maskHash} ${labelDigest.toString('hex')}`;
  return keyOrSubstitute(padding, block, data.subarray(-keyBytes), [block.readUInt8(0), ...xor(expected, data)]);
}
