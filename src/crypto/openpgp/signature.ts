// OpenPGP signature packets: RFC 9580 section 5.2, and GnuPG's version 5.
import { createHash } from 'node:crypto';
import { ByteReader, EMPTY, startsWith, upperHex } from '../../encoding/bytes.js';
import { readLength, readMpi } from '../../encoding/packets.js';
import { malformed, tryParse, unsupported, usesMd5 } from '../../errors.js';
import { CURVES, HASHES, type HashName } from '../algorithms.js';
import { digestOf } from '../digest.js';
import { describeKey, type PublicKey } from '../public-key.js';
import { type Checker, joinSignature, ON_THIS_THREAD, type SignatureCheck, signatureLength } from '../verifier.js';
import { ALGORITHM, algorithmRefusal, isPostQuantum, type KeyPacket, keyIdOf } from './key.js';

export const SIGNATURE_TYPE = {
  binary: 0x00,
  text: 0x01,
  genericCertification: 0x10,
  positiveCertification: 0x13,
  subkeyBinding: 0x18,
  primaryKeyBinding: 0x19,
  directKey: 0x1f,
  keyRevocation: 0x20,
  subkeyRevocation: 0x28,
  certificationRevocation: 0x30,
} as const;

export const SUBPACKET = {
  created: 2,
  lifetime: 3,
  exportable: 4,
  keyLifetime: 9,
  preferredCiphers: 11,
  revoker: 12,
  issuerKeyId: 16,
  preferredHashes: 21,
  primaryUserId: 25,
  keyFlags: 27,
  signerUserId: 28,
  features: 30,
  embeddedSignature: 32,
  issuerFingerprint: 33,
} as const;

/**
 * What may be marked critical: those above, and the ones that are safe to pass over. Notations (20) are not. Nor is the
 * signer's user id, as in gpg: such a signature insists on one name, and a verdict may show another.
 */
const UNDERSTOOD: ReadonlySet<number> = new Set(
  [...Object.values(SUBPACKET), 5, 6, 7, 22, 24, 26, 29, 34, 39].filter((type) => type !== SUBPACKET.signerUserId),
);

export const HASH_IDS: ReadonlyMap<number, HashName> = new Map([
  [2, 'sha1'],
  [3, 'ripemd160'],
  [8, 'sha256'],
  [9, 'sha384'],
  [10, 'sha512'],
  [11, 'sha224'],
  [12, 'sha3-256'],
  [14, 'sha3-512'],
]);
export const MD5_ID = 1;

export interface Subpacket {
  readonly type: number;
  readonly critical: boolean;
  readonly data: Buffer;
}

export interface SignaturePacket {
  readonly version: number;
  readonly type: number;
  readonly algorithm: number;
  readonly hashId: number;
  readonly created: number;
  readonly expires: number | null;
  /** The issuer is a claim that tells which key to try, and no more. */
  readonly issuerKeyId: string | null;
  readonly issuerFingerprint: string | null;
  readonly hashed: readonly Subpacket[];
  /** Anyone can change these. */
  readonly unhashed: readonly Subpacket[];
  /** The digest's first two bytes. They prove nothing, and gpg does not look at them. */
  readonly digestStart: Buffer;
  /** Hashed before the data. */
  readonly salt: Buffer;
  /** Hashed after the data. */
  readonly trailer: Buffer;
  /** The algorithm's own fields. */
  readonly value: Buffer;
}

function parseSubpackets(area: Buffer): Subpacket[] {
  const reader = new ByteReader(area, 'the OpenPGP signature');
  const subpackets: Subpacket[] = [];
  while (reader.remaining > 0) {
    const length = readLength(reader, 'subpacket');
    if (length === 0) throw malformed('the OpenPGP signature is cut short');
    const type = reader.uint8();
    subpackets.push({ type: type & 0x7f, critical: type >= 0x80, data: reader.take(length - 1) });
  }
  return subpackets;
}

/** Of several, the first counts, as in gpg. */
export function findSubpacket(subpackets: readonly Subpacket[], type: number): Buffer | undefined {
  return subpackets.find((subpacket) => subpacket.type === type)?.data;
}

export function timeSubpacket(subpackets: readonly Subpacket[], type: number): number | undefined {
  const data = findSubpacket(subpackets, type);
  if (data && data.length !== 4) throw malformed('the OpenPGP signature has a damaged time');
  return data?.readUInt32BE();
}

/** What is hashed after the data, given the packet's fields up to the end of its hashed subpackets. */
export function signatureTrailer(signedFields: Buffer): Buffer {
  const version = signedFields.readUInt8(0);
  // Version 5 also covers a literal packet's format, name and date, which are zero for detached data.
  const literalFields = version === 5 && signedFields.readUInt8(1) <= SIGNATURE_TYPE.text ? 6 : 0;
  const mark = signedFields.length + literalFields;
  const lengthBytes = version === 5 ? 8 : 4;
  const trailer = Buffer.alloc(mark + 2 + lengthBytes);
  trailer.set(signedFields);
  trailer[mark] = version;
  trailer[mark + 1] = 0xff;
  trailer.writeUInt32BE(signedFields.length, trailer.length - 4);
  return trailer;
}

function readVersion3(reader: ByteReader, version: number): SignaturePacket {
  if (reader.uint8() !== 5) throw malformed('the OpenPGP signature is damaged');
  const trailer = reader.take(5);
  const issuerKeyId = upperHex(reader.take(8));
  const [algorithm, hashId] = [reader.uint8(), reader.uint8()];
  const digestStart = reader.take(2);
  const absent = { expires: null, issuerFingerprint: null, hashed: [], unhashed: [], salt: EMPTY };
  return {
    ...absent,
    version,
    type: trailer.readUInt8(0),
    algorithm,
    hashId,
    created: trailer.readUInt32BE(1),
    issuerKeyId,
    digestStart,
    trailer,
    value: reader.rest(),
  };
}

/** The type that a signature claims, even if the rest of it cannot be read. */
export function signatureType(body: Buffer): number | undefined {
  return body[(body[0] ?? 0) < 4 ? 2 : 1];
}

export function parseSignaturePacket(body: Buffer): SignaturePacket {
  const reader = new ByteReader(body, 'the OpenPGP signature');
  const version = reader.uint8();
  if (version === 2 || version === 3) return readVersion3(reader, version);
  if (version < 4 || version > 6) throw unsupported(`keysign does not read OpenPGP signatures of version ${version}`);
  const type = reader.uint8();
  const algorithm = reader.uint8();
  const hashId = reader.uint8();
  const readArea = (): Subpacket[] => parseSubpackets(reader.take(version === 6 ? reader.uint32() : reader.uint16()));
  const hashed = readArea();
  const trailer = signatureTrailer(reader.consumed());
  const unhashed = readArea();
  const digestStart = reader.take(2);
  const salt = version === 6 ? reader.take(reader.uint8()) : EMPTY;

  const created = timeSubpacket(hashed, SUBPACKET.created);
  if (created === undefined) throw malformed('the OpenPGP signature has no signed creation time');
  const lifetime = timeSubpacket(hashed, SUBPACKET.lifetime);
  const either = hashed.concat(unhashed);
  const fingerprint = findSubpacket(either, SUBPACKET.issuerFingerprint)?.subarray(1);
  const issuerFingerprint = fingerprint?.length === 20 || fingerprint?.length === 32 ? upperHex(fingerprint) : null;
  const keyId = findSubpacket(either, SUBPACKET.issuerKeyId);
  if (keyId && keyId.length !== 8) throw malformed('the OpenPGP signature has a damaged issuer');
  const issuerKeyId = keyId ? upperHex(keyId) : issuerFingerprint && keyIdOf(issuerFingerprint);
  const expires = lifetime ? created + lifetime : null;
  return {
    version,
    type,
    algorithm,
    hashId,
    created,
    expires,
    issuerKeyId,
    issuerFingerprint,
    hashed,
    unhashed,
    digestStart,
    salt,
    trailer,
    value: reader.rest(),
  };
}

/** A signature with such a subpacket means something that keysign cannot honour. */
export function unknownCriticalSubpacket({ hashed, unhashed }: SignaturePacket): Subpacket | undefined {
  return hashed.concat(unhashed).find(({ type, critical }) => critical && !UNDERSTOOD.has(type));
}

export function namesIssuer(signature: SignaturePacket, key: KeyPacket): boolean {
  return signature.issuerKeyId === key.keyId && (signature.issuerFingerprint ?? key.fingerprint) === key.fingerprint;
}

/** The shortest digest that may go with a key: RFC 9580 sections 5.2.3.2 to 5.2.3.5, and draft-ietf-openpgp-pqc. */
export function shortestDigest(key: PublicKey): number {
  if (key.type === 'ecdsa') return HASHES[CURVES[key.curve].hash].bytes;
  if (key.type === 'dsa') return key.q.length;
  if (key.type === 'rsa') return 20;
  return key.type === 'ed448' ? 64 : 32;
}

export function saltLength(hash: HashName): number {
  return Math.max(16, HASHES[hash].bytes / 2);
}

export function hasNativeValue(algorithm: number): boolean {
  return algorithm === ALGORITHM.ed25519 || algorithm === ALGORITHM.ed448 || isPostQuantum(algorithm);
}

function rawValue(signature: SignaturePacket, key: PublicKey): Buffer {
  const reader = new ByteReader(signature.value, 'the OpenPGP signature');
  const raw = hasNativeValue(signature.algorithm)
    ? reader.take(signatureLength(key))
    : joinSignature(key, key.type === 'rsa' ? [readMpi(reader)] : [readMpi(reader), readMpi(reader)]);
  reader.end();
  return raw;
}

/** Starts the mathematical check of a signature over the data that follows. Throws if the two cannot go together. */
export function startSignatureCheck<Later = never>(
  signature: SignaturePacket,
  packet: KeyPacket,
  { createVerifier }: Pick<Checker<Later>, 'createVerifier'> = ON_THIS_THREAD,
): SignatureCheck<Later> {
  const key = packet.publicKey;
  if (!key)
    throw unsupported(
      algorithmRefusal(packet.algorithm) ??
        `keysign cannot verify with key ${packet.keyId}, of OpenPGP algorithm ${packet.algorithm}`,
    );
  const hash = HASH_IDS.get(signature.hashId);
  if (signature.hashId === MD5_ID) throw usesMd5();
  if (!hash) throw unsupported(`keysign does not know OpenPGP hash ${signature.hashId}`);
  if (signature.algorithm !== packet.algorithm || Math.max(signature.version, 4) !== packet.version) {
    throw malformed(`the signature's version or algorithm is not that of key ${packet.keyId}`);
  }
  // gpg sets no such bound for its own form of EdDSA.
  if (HASHES[hash].bytes < shortestDigest(key) && packet.algorithm !== ALGORITHM.eddsaLegacy)
    throw unsupported(`${hash} is too short a hash for ${describeKey(key)}`);
  if (signature.version === 6 && signature.salt.length !== saltLength(hash))
    throw malformed("the signature's salt has the wrong length");
  const raw = rawValue(signature, key);
  const verifier = createVerifier(key, hash);
  // A version 6 signature whose two digest bytes are wrong must be refused: RFC 9580 section 5.2.4.
  const digest = signature.version === 6 ? createHash(hash) : null;
  const update = (chunk: Uint8Array): void => {
    verifier.update(chunk);
    digest?.update(chunk);
  };
  update(signature.salt);
  return {
    update,
    matches() {
      update(signature.trailer);
      return (!digest || startsWith(digest.digest(), signature.digestStart)) && verifier.matches(raw);
    },
  };
}

/** Whether the signature's two digest bytes fit these parts, which is cheap to tell. Null for an unknown hash. */
export function seemsToBeOver(signature: SignaturePacket, parts: readonly Buffer[]): boolean | null {
  const hash = HASH_IDS.get(signature.hashId);
  return hash ? startsWith(digestOf(hash, signature.salt, ...parts, signature.trailer), signature.digestStart) : null;
}

/** Whether `key` made this signature over these parts of a certificate; null if that cannot be checked. */
export function isSignatureOver(signature: SignaturePacket, key: KeyPacket, parts: readonly Buffer[]): boolean | null {
  const check = tryParse(() => startSignatureCheck(signature, key));
  for (const part of parts) check?.update(part);
  return check?.matches() ?? null;
}

/** Zero for a hash that OpenPGP has no number for. */
export function hashIdOf(hash: HashName | undefined): number {
  return [...HASH_IDS].find(([, name]) => name === hash)?.[0] ?? 0;
}
