// Writes OpenPGP signature packets around any signer: RFC 9580 section 5.2.3.
import { createHash, randomBytes } from 'node:crypto';
import { HASHES, type HashName } from '../../crypto/algorithms.js';
import type { KeyPacket } from '../../crypto/openpgp/key.js';
import {
  hashIdOf,
  hasNativeValue,
  SUBPACKET,
  saltLength,
  shortestDigest,
  signatureTrailer,
} from '../../crypto/openpgp/signature.js';
import { describeKey, signsWholeMessage } from '../../crypto/public-key.js';
import { chooseHash, type RawSignature, type Signer, signChecked } from '../../crypto/signer.js';
import { splitSignature } from '../../crypto/verifier.js';
import { encodeArmor } from '../../encoding/armor.js';
import { EMPTY, uint16, uint32 } from '../../encoding/bytes.js';
import { encodeLength, encodeMpi, encodePacket, PACKET } from '../../encoding/packets.js';
import { KeysignError } from '../../errors.js';
import { concatenate, feed, type Payload } from '../../host/payload.js';

export interface OpenPgpOptions {
  /** The signer's key, as its certificate has it. */
  readonly key: KeyPacket;
  readonly type: number;
  readonly created: number;
  /** More hashed subpackets, from `encodeSubpacket`. */
  readonly subpackets?: readonly Buffer[];
  /** From `hashFor`. */
  readonly hash: HashName;
  readonly signal?: AbortSignal | undefined;
}

export function encodeSubpacket(type: number, data: Buffer): Buffer {
  return Buffer.concat([encodeLength(data.length + 1), Buffer.of(type), data]);
}

const SHA2: readonly HashName[] = ['sha256', 'sha384', 'sha512'];

export function hashFor(signer: Signer, wanted?: HashName): HashName {
  const key = signer.publicKey;
  const allowed = SHA2.filter((hash) => HASHES[hash].bytes >= shortestDigest(key) && hash === (wanted ?? hash));
  if (allowed.length === 0) throw new KeysignError('usage', `${wanted} is too short a hash for ${describeKey(key)}`);
  if (signsWholeMessage(key)) return wanted ?? 'sha512';
  // Agents and devices that are given an ECDSA key expect the curve's own hash.
  const natural = key.type === 'ecdsa' && allowed[0] && signer.hashes.includes(allowed[0]) ? allowed[0] : undefined;
  return natural ?? chooseHash(signer, allowed, 'OpenPGP');
}

async function signDigest(
  signer: Signer,
  hash: HashName,
  message: Payload,
  signal?: AbortSignal,
): Promise<RawSignature> {
  const state = createHash(hash);
  await feed(message, [state], signal);
  const digest = state.digest();
  return { signature: (await signChecked(signer, null, digest, signal)).signature, digest };
}

/** One signature packet over the data, checked against the signer's public key. */
export async function signOpenPgp(data: Payload, signer: Signer, options: OpenPgpOptions): Promise<Buffer> {
  const { key, type, created, subpackets = [], hash, signal } = options;
  const { version } = key;
  const hashId = hashIdOf(hash);
  const area = (...members: Buffer[]): Buffer => {
    const content = Buffer.concat(members);
    return Buffer.concat([(version === 6 ? uint32 : uint16)(content.length), content]);
  };
  const issuer = Buffer.concat([Buffer.of(version), Buffer.from(key.fingerprint, 'hex')]);
  const signedFields = Buffer.concat([
    Buffer.of(version, type, key.algorithm, hashId),
    area(
      encodeSubpacket(SUBPACKET.issuerFingerprint, issuer),
      encodeSubpacket(SUBPACKET.created, uint32(created)),
      ...subpackets,
    ),
  ]);
  const salt = version === 6 ? randomBytes(saltLength(hash)) : EMPTY;
  const message = concatenate(salt, data, signatureTrailer(signedFields));
  // In OpenPGP, EdDSA and ML-DSA sign the digest as their message.
  const { signature, digest } = await (signsWholeMessage(signer.publicKey) ? signDigest : signChecked)(
    signer,
    hash,
    message,
    signal,
  );

  const body = Buffer.concat([
    signedFields,
    version === 4 ? area(encodeSubpacket(SUBPACKET.issuerKeyId, Buffer.from(key.keyId, 'hex'))) : area(),
    digest.subarray(0, 2),
    ...(version === 6 ? [Buffer.of(salt.length), salt] : []),
    ...(hasNativeValue(key.algorithm) ? [signature] : splitSignature(signer.publicKey, signature).map(encodeMpi)),
  ]);
  return encodePacket({ tag: PACKET.signature, body });
}

/** gpg 2.2 misreads some armor that has no CRC line, and RFC 9580 forbids the line for version 6. */
export function armorOpenPgp(label: string, data: Buffer, version: number): string {
  return encodeArmor(label, data, { checksum: version < 6 });
}
