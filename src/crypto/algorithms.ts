import { der, derOid, derSequence, TAG } from '../encoding/der.js';

/** Named as `node:crypto` names them. */
export type HashName = 'sha1' | 'ripemd160' | 'sha224' | 'sha256' | 'sha384' | 'sha512' | 'sha3-256' | 'sha3-512';

export const HASHES: Readonly<Record<HashName, { bytes: number; oid: string }>> = {
  sha1: { bytes: 20, oid: '2b0e03021a' },
  ripemd160: { bytes: 20, oid: '2b24030201' },
  sha224: { bytes: 28, oid: '608648016503040204' },
  sha256: { bytes: 32, oid: '608648016503040201' },
  sha384: { bytes: 48, oid: '608648016503040202' },
  sha512: { bytes: 64, oid: '608648016503040203' },
  'sha3-256': { bytes: 32, oid: '608648016503040208' },
  'sha3-512': { bytes: 64, oid: '60864801650304020a' },
};

/** What RSA PKCS#1 v1.5 pads and signs: RFC 8017 section 9.2. */
export function digestInfo(hash: HashName, digest: Buffer): Buffer {
  return derSequence(derSequence(derOid(HASHES[hash].oid), der(TAG.null)), der(TAG.octetString, digest));
}

export type CurveName =
  'P-256' | 'P-384' | 'P-521' | 'secp256k1' | 'brainpoolP256r1' | 'brainpoolP384r1' | 'brainpoolP512r1';

export interface Curve {
  readonly oid: string;
  /** The size of a coordinate, and of each half of a signature. */
  readonly bytes: number;
  /** The hash that SSH requires with it, and the weakest that OpenPGP allows. */
  readonly hash: HashName;
  /** The curve's name in SSH, if it has one. */
  readonly ssh?: string;
}

export const CURVES: Readonly<Record<CurveName, Curve>> = {
  'P-256': { oid: '2a8648ce3d030107', bytes: 32, hash: 'sha256', ssh: 'nistp256' },
  'P-384': { oid: '2b81040022', bytes: 48, hash: 'sha384', ssh: 'nistp384' },
  'P-521': { oid: '2b81040023', bytes: 66, hash: 'sha512', ssh: 'nistp521' },
  secp256k1: { oid: '2b8104000a', bytes: 32, hash: 'sha256' },
  brainpoolP256r1: { oid: '2b2403030208010107', bytes: 32, hash: 'sha256' },
  brainpoolP384r1: { oid: '2b240303020801010b', bytes: 48, hash: 'sha384' },
  brainpoolP512r1: { oid: '2b240303020801010d', bytes: 64, hash: 'sha512' },
};

export function findCurve(test: (curve: Curve) => boolean): CurveName | undefined {
  return (Object.keys(CURVES) as CurveName[]).find((name) => test(CURVES[name]));
}

export const EDWARDS = {
  ed25519: { name: 'Ed25519', oid: '2b6570', bytes: 32 },
  ed448: { name: 'Ed448', oid: '2b6571', bytes: 57 },
} as const;

/** FIPS 204's parameter sets. */
export const ML_DSA = {
  44: { oid: '608648016503040311', keyBytes: 1312, signatureBytes: 2420 },
  65: { oid: '608648016503040312', keyBytes: 1952, signatureBytes: 3309 },
  87: { oid: '608648016503040313', keyBytes: 2592, signatureBytes: 4627 },
} as const;
export type MlDsaLevel = keyof typeof ML_DSA;

/**
 * ML-DSA together with EdDSA. Each belongs to one format. In a key and in a signature, SSH puts ML-DSA's part first,
 * and OpenPGP puts it last.
 */
export const COMPOSITES = {
  'mldsa44-ed25519': { name: 'MLDSA44-Ed25519', format: 'SSH', level: 44, edwards: 'ed25519' },
  'mldsa65-ed25519': { name: 'ML-DSA-65+Ed25519', format: 'OpenPGP', level: 65, edwards: 'ed25519' },
  'mldsa87-ed448': { name: 'ML-DSA-87+Ed448', format: 'OpenPGP', level: 87, edwards: 'ed448' },
} as const;
export type CompositeType = keyof typeof COMPOSITES;
export type OpenPgpCompositeType = Exclude<CompositeType, 'mldsa44-ed25519'>;

export const KEY_OID = {
  rsa: '2a864886f70d010101',
  rsaPss: '2a864886f70d01010a',
  dsa: '2a8648ce380401',
  ecdsa: '2a8648ce3d0201',
} as const;
