// What the sources share when they make a key.
import { COMPOSITES, type CompositeType, type CurveName } from '../crypto/algorithms.js';
import type { KeyPacket } from '../crypto/openpgp/key.js';
import type { Signer } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';

export type ClassicalType = 'ed25519' | 'p256' | 'p384' | 'p521' | 'rsa';
export type KeyType = ClassicalType | CompositeType;

export const SHAPES: Readonly<Record<ClassicalType, 'ed25519' | 'rsa' | CurveName>> = {
  ed25519: 'ed25519',
  p256: 'P-256',
  p384: 'P-384',
  p521: 'P-521',
  rsa: 'rsa',
};

/** The default for a key in a device, because every device supports it. */
export const DEVICE_KEY_TYPE: ClassicalType = 'p256';
export const RSA_BITS = 3072;

function isCompositeType(type: KeyType): type is CompositeType {
  return type in COMPOSITES;
}

/** Refuses the post-quantum types, which no device has. */
export function classical(type: KeyType): ClassicalType {
  if (!isCompositeType(type)) return type;
  const { format } = COMPOSITES[type];
  throw new KeysignError(
    'usage',
    `an ${type} key is made only in a file, and only for ${format}`,
    `give a file and --format ${format.toLowerCase()}, or use another --type`,
  );
}

export interface NewKeyRequest {
  /** Without one, the source chooses. */
  readonly type?: KeyType | undefined;
  readonly format: 'ssh' | 'openpgp';
  /** The OpenPGP user id, or the SSH key's comment. */
  readonly userId: string;
  /** The key must be able to decrypt too. A device is told so when it makes the key. */
  readonly decrypts?: boolean | undefined;
  readonly noPassphrase?: boolean | undefined;
  /** Makes a new key's OpenPGP certificate, for a source that stores it with the key. Sources cannot reach the formats. */
  readonly certify?: ((signer: Signer, key: KeyPacket) => Promise<Buffer>) | undefined;
}

export interface NewKey {
  readonly name: string;
  readonly signer: Signer;
}
