// What the sources share when they make a key.
import type { CurveName } from '../crypto/algorithms.js';
import type { Signer } from '../crypto/signer.js';
import { KeysignError } from '../errors.js';

export type ClassicalType = 'ed25519' | 'p256' | 'p384' | 'p521' | 'rsa';
export type KeyType = ClassicalType | 'mldsa44-ed25519';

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

/** Refuses the post-quantum type, which neither devices nor OpenPGP keys can have. */
export function classical(type: KeyType): ClassicalType {
  if (type !== 'mldsa44-ed25519') return type;
  throw new KeysignError('usage', `an ${type} key is made only in a file, and only for SSH`, 'use another --type');
}

export interface NewKeyRequest {
  /** Without one, the source chooses. */
  readonly type?: KeyType | undefined;
  readonly format: 'ssh' | 'openpgp';
  /** The OpenPGP user id, or the SSH key's comment. */
  readonly userId: string;
  readonly noPassphrase?: boolean | undefined;
}

export interface NewKey {
  readonly name: string;
  readonly signer: Signer;
}
