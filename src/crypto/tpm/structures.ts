// TPM 2.0 data structures: part 2 of the TPM 2.0 Library specification.

import { ByteReader, EMPTY, padInteger, stripZeros, uint16, uint32 } from '../../encoding/bytes.js';
import { unsupported } from '../../errors.js';
import { CURVES, type CurveName, type HashName } from '../algorithms.js';
import { digestOf } from '../digest.js';
import { ecdsaKey, type PublicKey, rsaKey } from '../public-key.js';

export const ALG = {
  rsa: 0x01,
  aes: 0x06,
  keyedHash: 0x08,
  sha256: 0x0b,
  null: 0x10,
  rsassa: 0x14,
  rsaes: 0x15,
  ecdsa: 0x18,
  ecdh: 0x19,
  ecdaa: 0x1a,
  ecc: 0x23,
  cfb: 0x43,
} as const;
export const HANDLE = {
  owner: 0x40000001,
  null: 0x40000007,
  password: 0x40000009,
  endorsement: 0x4000000b,
  platform: 0x4000000c,
} as const;
export const ATTRIBUTE = {
  fixedTpm: 0x2,
  fixedParent: 0x10,
  madeInTpm: 0x20,
  userWithAuth: 0x40,
  adminWithPolicy: 0x80,
  noDa: 0x400,
  restricted: 0x10000,
  decrypt: 0x20000,
  sign: 0x40000,
} as const;

export const TPM_HASHES: ReadonlyMap<number, HashName> = new Map([
  [0x04, 'sha1'],
  [ALG.sha256, 'sha256'],
  [0x0c, 'sha384'],
  [0x0d, 'sha512'],
]);
export const TPM_CURVES: ReadonlyMap<number, CurveName> = new Map([
  [3, 'P-256'],
  [4, 'P-384'],
  [5, 'P-521'],
]);

export function idOf<T>(table: ReadonlyMap<number, T>, name: T): number {
  return [...table].find(([, candidate]) => candidate === name)?.[0] ?? ALG.null;
}

export function isPersistent(handle: number): boolean {
  return handle >>> 24 === 0x81;
}

export function handleName(handle: number): string {
  return `0x${handle.toString(16).padStart(8, '0')}`;
}

export class TpmReader extends ByteReader {
  /** A TPM2B's content. */
  sized(): Buffer {
    return this.take(this.uint16());
  }
}

/** A TPM2B. */
export function sized(...parts: Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  return Buffer.concat([uint16(content.length), content]);
}

export function words(...values: number[]): Buffer {
  return Buffer.concat(values.map(uint16));
}

/** A TPMT_PUBLIC. */
export interface PublicArea {
  readonly bytes: Buffer;
  readonly type: number;
  readonly nameHash: HashName;
  /** The object's TPM name: the hash's id and the digest of this public area. */
  readonly name: Buffer;
  readonly attributes: number;
  /** The digest that a policy session must reach. */
  readonly policyDigest: Buffer;
  /** The only signing scheme that the key allows; null if it allows any. */
  readonly scheme: { readonly algorithm: number; readonly hash: HashName | undefined } | null;
  /** Null for sealed data and symmetric keys. */
  readonly key: PublicKey | null;
}

function readScheme(reader: TpmReader): PublicArea['scheme'] {
  const algorithm = reader.uint16();
  if (algorithm === ALG.null) return null;
  const hash = algorithm === ALG.rsaes ? undefined : TPM_HASHES.get(reader.uint16());
  if (algorithm === ALG.ecdaa) reader.uint16();
  return { algorithm, hash };
}

function readKey(type: number, reader: TpmReader): PublicKey {
  if (type === ALG.rsa) {
    reader.uint16();
    const exponent = stripZeros(uint32(reader.uint32() || 65537));
    return rsaKey(stripZeros(reader.sized()), exponent);
  }
  const curve = TPM_CURVES.get(reader.uint16());
  if (!curve) throw unsupported('the TPM key is on a curve that keysign does not know');
  readScheme(reader);
  const coordinates = [reader.sized(), reader.sized()].map((value) => padInteger(value, CURVES[curve].bytes));
  return ecdsaKey(curve, Buffer.concat([Buffer.of(4), ...coordinates]));
}

export function parsePublicArea(bytes: Buffer): PublicArea {
  const reader = new TpmReader(bytes, "the TPM key's public part");
  const [type, nameHashId, attributes] = [reader.uint16(), reader.uint16(), reader.uint32()];
  const nameHash = TPM_HASHES.get(nameHashId);
  if (!nameHash) throw unsupported('the TPM key is named with a hash that keysign does not know');
  const common = {
    bytes,
    type,
    nameHash,
    name: Buffer.concat([uint16(nameHashId), digestOf(nameHash, bytes)]),
    attributes,
    policyDigest: reader.sized(),
  };
  if (type !== ALG.rsa && type !== ALG.ecc) return { ...common, scheme: null, key: null };
  // Skip the key size and the mode of a storage key's cipher.
  if (reader.uint16() !== ALG.null) reader.take(4);
  const scheme = readScheme(reader);
  const key = readKey(type, reader);
  reader.end();
  return { ...common, scheme, key };
}

export type KeyShape = 'rsa' | CurveName;
export const AES_128_CFB: Buffer = words(ALG.aes, 128, ALG.cfb);

/** A public area for the TPM to fill in. Its unique field is empty, as the TSS2 key file's specification has it. */
export function template(shape: KeyShape, attributes: number): Buffer {
  const cipher = attributes & ATTRIBUTE.restricted ? AES_128_CFB : words(ALG.null);
  const rest =
    shape === 'rsa' ? [words(2048), uint32(0), sized()] : [words(idOf(TPM_CURVES, shape), ALG.null), sized(), sized()];
  return Buffer.concat([
    words(shape === 'rsa' ? ALG.rsa : ALG.ecc, ALG.sha256),
    uint32(attributes),
    sized(EMPTY),
    cipher,
    words(ALG.null),
    ...rest,
  ]);
}

export const OWN_KEY: number =
  ATTRIBUTE.fixedTpm | ATTRIBUTE.fixedParent | ATTRIBUTE.madeInTpm | ATTRIBUTE.userWithAuth;
export const STORAGE_KEY: number = OWN_KEY | ATTRIBUTE.noDa | ATTRIBUTE.restricted | ATTRIBUTE.decrypt;
/** The parent of a key file of the old type. */
export const OLD_STORAGE_KEY: number = STORAGE_KEY & ~(ATTRIBUTE.fixedTpm | ATTRIBUTE.fixedParent);

/** openssl_tpm2_engine makes RSA keys that may only decrypt, and signs by decrypting a padded digest. */
export function signsByDecrypting({ type, attributes, scheme }: PublicArea): boolean {
  const uses = attributes & (ATTRIBUTE.sign | ATTRIBUTE.decrypt | ATTRIBUTE.restricted);
  return type === ALG.rsa && uses === ATTRIBUTE.decrypt && scheme === null;
}
